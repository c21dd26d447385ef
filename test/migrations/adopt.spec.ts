import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import {
  type Isolation,
  type TenancyDataSourceOptions,
  type TenancyOptions,
  TenantColumn,
  tenantTable,
} from 'nestjs-typeorm-tenancy';
import {
  Column,
  DataSource,
  type DataSourceOptions,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  PrimaryGeneratedColumn,
  Unique,
} from 'typeorm';
import { adopt } from '../../libs/tenancy/src/cli/adopt';
import { doctor } from '../../libs/tenancy/src/cli/doctor';
import { generate } from '../../libs/tenancy/src/cli/generate';
import { migration } from '../provisioning/schema';
import { KEY } from '../provisioning/world';
import { ISOLATIONS } from '../support/app';
import { command } from '../support/command';
import { describeEachEngine, type Engine } from '../support/servers';
import { statementLog } from '../support/statement-log';
import { errorsOf, shop } from './shop';

function entitiesOf(rows: boolean) {
  @Entity('team')
  class Team {
    @PrimaryGeneratedColumn() id!: number;
  }
  @Entity('member')
  @Unique(rows ? ['tenantId', 'email'] : ['email'])
  @Unique([...(rows ? ['tenantId'] : []), 'leads', 'email'])
  class Member {
    @PrimaryGeneratedColumn() id!: number;
    @Column({ length: 100 }) email!: string;
    @ManyToOne(() => Team) leads?: Team;
    @ManyToMany(() => Team, { cascade: true }) @JoinTable() teams!: Team[];
  }
  for (const { prototype } of rows ? [Team, Member] : [])
    TenantColumn({ type: 'varchar', length: 64 })(prototype, 'tenantId');
  return [Team, Member];
}

const folder = mkdtempSync(join(tmpdir(), 'tenancy-adopt-'));
afterAll(() => rmSync(folder, { recursive: true }));

/** A plain TypeORM app with a history and a member, and its first release with the library. */
async function existingApp(engine: Engine, isolation: Isolation, more: string[] = []) {
  const world = await shop(engine, isolation);
  const options = {
    type: engine,
    url: world.adminUrl,
    entities: entitiesOf(false),
  } as DataSourceOptions;
  const asOldApp = async <T>(work: (db: DataSource) => Promise<T>, more = {}) => {
    const db = await new DataSource({ ...options, ...more }).initialize();
    return work(db).finally(() => db.destroy());
  };
  const { upQueries } = await asOldApp((db) => db.driver.createSchemaBuilder().log());
  const history = migration(1, [
    ...upQueries.map(({ query }) => query.replaceAll(`\`${world.database}\`.`, '')),
    ...more,
  ]);
  await asOldApp(
    async (db) => {
      await db.runMigrations();
      await db.manager.save('member', { email: 'ann@example.com', teams: [{}] });
    },
    { migrations: [history] },
  );
  const path = join(folder, world.a, 'add-tenants.js');
  const written = () => readdirSync(join(path, '..')).map((file) => join(path, '..', file));
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- the command has just written it
  const load = (file: string) => Object.values(require(file) as object) as never[];
  const given = (more?: TenancyDataSourceOptions) => ({
    entities: entitiesOf(isolation === 'row'),
    migrations: [history],
    ...more,
  });

  const listed = (source?: TenancyDataSourceOptions, tenants: object[] = [{ id: world.a }]) =>
    ({ tenants, dataSources: { default: world.source(given(source)) } }) as TenancyOptions;
  return { ...world, history, path, written, load, given, listed, asOldApp };
}

describeEachEngine('tenancy adopt', (engine) => {
  it.each(ISOLATIONS)(
    'takes an app with data to two tenants, under %s isolation',
    async (isolation) => {
      const world = await existingApp(engine, isolation);
      const { a, b, cluster, database, history, path, release } = world;
      if (world.owner) await world.root(`ALTER ROLE ${world.owner.user} CREATEROLE`);
      const { statements, logger } = statementLog();
      const password = "pa'ss\\wörd-$&";
      // Under row isolation the runtime role does not exist yet.
      const url = cluster.primary.url({
        database,
        ...(isolation === 'row' ? { user: `app_${a}`, password } : world.role),
      });
      const registry = {
        type: engine,
        entities: [],
        url: cluster.primary.url({ database: await cluster.createDatabase('registry') }),
      };
      const seeded: string[] = [];
      const app = (more?: TenancyDataSourceOptions): TenancyOptions => ({
        tenants: tenantTable({ dataSource: 'registry', keys: [KEY] }),
        seed: ({ id }) => seeded.push(id),
        dataSources: { registry, default: world.source(world.given({ url, logger, ...more })) },
      });

      const dryRun = await command(adopt, a, { dryRun: true }, app());
      expect(dryRun).toMatchObject({
        exitCode: 0,
        data: { adopted: false, obstacles: [], warnings: [] },
      });
      expect(
        statements.filter((sql) => /^(ALTER|CREATE|DROP|DO|GRANT|UPDATE|INSERT)\b/.test(sql)),
      ).toEqual([]);
      const done = await command(adopt, a, { migration: path }, app());
      expect(done.data).toMatchObject({
        adopted: true,
        changes: (dryRun.data as { changes: [] }).changes,
      });
      expect(done.text + statements.join()).not.toMatch(/wörd|SCRAM/);

      const migrations = [
        history,
        ...(isolation === 'row' ? world.written().flatMap(world.load) : []),
      ];
      expect((await command(adopt, a, {}, app({ migrations }))).data).toMatchObject({
        adopted: true,
        file: null,
      });
      expect(await command(generate, '', { check: true }, app({ migrations }))).toMatchObject({
        exitCode: 0,
        data: { up: [] },
      });
      const { db, as, manager } = await release(undefined, app({ migrations }));
      await manager.create({ id: b });
      await as(b, () => db.manager.save('member', { email: 'ann@example.com' }));
      const members = (id: string) =>
        as(id, () => db.manager.find('member', { relations: { teams: true } }));
      expect(await members(a)).toMatchObject([{ email: 'ann@example.com', teams: [{ id: 1 }] }]);
      expect(await members(b)).toMatchObject([{ teams: [] }]);
      expect(seeded).toEqual([b]);
    },
  );

  it('goes back from row isolation with one tenant, and refuses to with two', async () => {
    const { a, b, history, path, written, load, given, listed, release, asOldApp, root } =
      await existingApp(engine, 'row');
    await expect(command(adopt, a, {}, listed())).rejects.toThrow('--migration');
    const { text } = await command(adopt, a, { migration: path }, listed());
    expect(text).toContain("holds none of the app's migrations");
    await expect(command(generate, path, {}, listed())).rejects.toThrow('Build it again');
    const source = given({ migrations: [history, ...written().flatMap(load)] });
    const both = await release(source);
    if (engine === 'postgres') {
      const extra = { options: `-c tenancy.tenant_id=${a}` };
      await asOldApp((db) => db.manager.update('member', 1, { email: 'anne@example.com' }), {
        extra,
      });
      expect(await both.query(a, 'SELECT email FROM member')).toEqual([
        { email: 'anne@example.com' },
      ]);
    }
    expect(errorsOf(await both.migrator.revert())[0]).toMatch(/would mix the rows/);
    await both.query(b, "INSERT INTO member (email) VALUES ('bob@example.com')");
    const one = await release(source, { tenants: [{ id: a }] });
    expect(errorsOf(await one.migrator.revert())[0]).toMatch(
      new RegExp(`would mix the rows.*${b}`),
    );

    await both.manager.remove(b, { drop: true });
    expect(await one.migrator.revert()).toMatchObject([{ status: 'reverted' }]);
    await asOldApp(async (db) => {
      await db.manager.save('member', { email: 'cy@example.com', teams: [{}] });
      expect(await db.manager.find('member', { relations: { teams: true } })).toHaveLength(2);
      expect((await db.driver.createSchemaBuilder().log()).upQueries).toEqual([]);
      await db.query('TRUNCATE member_teams_team');
    });
    expect(
      await root(
        "SELECT 1 FROM information_schema.triggers WHERE event_object_table = 'member' AND " +
          (engine === 'postgres' ? 'true' : 'trigger_schema = DATABASE()'),
      ),
    ).toEqual([]);

    // The same command in production, where the migration is pending.
    expect((await command(adopt, a, {}, listed(source))).data).toMatchObject({
      adopted: true,
      file: null,
    });
    expect(await one.query(a, 'SELECT id FROM member')).toHaveLength(2);
  });

  if (engine === 'postgres') {
    it('has doctor name an extension that is missing, with the fix', async () => {
      const { listed } = await existingApp(engine, 'row');
      const { text } = await command(doctor, '', {}, listed({ extensions: ['pageinspect'] }));
      expect(text).toMatch(/failed +extensions .*CREATE EXTENSION "pageinspect"/);
    });
  }

  it("makes the rows that old migrations seed in a new tenant's schema or database its own", async () => {
    const seed = "INSERT INTO member (email) VALUES ('admin@example.com')";
    const { a, id, history, path, written, load, given, listed, release } = await existingApp(
      engine,
      'row',
      [seed],
    );
    await command(adopt, a, { migration: path }, listed());
    const column = engine === 'postgres' ? '"tenantId"' : 'tenantId';
    const later = migration(999_999_999_999, `INSERT INTO team (${column}) VALUES ('${a}')`);
    const { manager, query } = await release(
      given({ migrations: [history, ...written().flatMap(load), later] }),
      {
        tenants: [{ id: a }],
      },
    );
    for (const isolation of ['schema', 'database'] as const) {
      const own = id(isolation);
      await manager.create({ id: own, dataSources: { default: { isolation } } });
      for (const table of ['member', 'team'])
        expect(await query(own, `SELECT ${column} FROM ${table}`)).toEqual([{ tenantId: own }]);
      await expect(query(own, seed)).rejects.toThrow(/duplicate/i);
    }
  });

  if (engine !== 'postgres') {
    it("names the app's objects that would not work, and then keeps the others in reach", async () => {
      const { a, path, listed, root, written, load, history, given, release } = await existingApp(
        engine,
        'row',
        [
          'CREATE TABLE currency (code char(3) PRIMARY KEY)',
          'CREATE TABLE leftover (id int)',
          'CREATE VIEW old_ids AS SELECT id FROM leftover',
          'CREATE VIEW emails AS SELECT email FROM member LEFT JOIN currency ON TRUE',
        ],
      );
      await root(
        'CREATE TRIGGER counting BEFORE INSERT ON team FOR EACH ROW SET @x = (SELECT count(*) FROM member)',
      );
      await root('CREATE PROCEDURE add_team() INSERT INTO team VALUES (NULL)');
      await root('CREATE EVENT purging ON SCHEDULE EVERY 1 YEAR DISABLE DO DELETE FROM member');
      const { data, exitCode } = await command(adopt, a, { migration: path }, listed());
      const names = (data as { obstacles: string[] }).obstacles.map(
        (line) => /"(\w+)"/.exec(line)?.[1],
      );
      expect([exitCode, ...names.sort()].join(' ')).toBe(
        '1 add_team counting currency emails leftover old_ids purging',
      );
      expect(await root("SHOW COLUMNS FROM member LIKE 'tenantId'")).toEqual([]);

      await root('DROP TRIGGER counting; DROP PROCEDURE add_team');
      const lookupTables = ['currency'];
      const flags = { migration: path, ignore: 'leftover,old_ids,purging' };
      expect((await command(adopt, a, flags, listed({ lookupTables }))).exitCode).toBe(0);
      const source = given({ lookupTables, migrations: [history, ...written().flatMap(load)] });
      const { query } = await release(source);
      expect(await query(a, 'SELECT * FROM emails')).toEqual([{ email: 'ann@example.com' }]);
      expect((await command(doctor, '', {}, listed(source))).text).toContain(
        'cannot use the view "old_ids"',
      );
    });

    it('reports no success if the result does not work', async () => {
      const { a, path, listed, root, database } = await existingApp(engine, 'row');
      await root(`CREATE DATABASE ${database}_rows; CREATE TABLE gone (id int)`);
      await root(
        `CREATE VIEW broken AS SELECT 1 AS id; CREATE VIEW ${database}_rows.broken AS SELECT id FROM gone; DROP TABLE gone`,
      );
      await expect(command(adopt, a, { migration: path }, listed())).rejects.toThrow(
        /do not work[^]*`broken` fails/,
      );
    });
  }

  if (engine === 'mysql') {
    it('creates no account that could not log in', async () => {
      const { a, path, listed, root, cluster, database } = await existingApp(engine, 'row');
      const [url] = cluster.primary
        .url({ database, user: `app_${a}`, password: 'secret' })
        .split('?');
      const { text, exitCode } = await command(adopt, a, { migration: path }, listed({ url }));
      expect([exitCode, text]).toEqual([
        1,
        expect.stringMatching(/caching_sha2_password.*sslMode/),
      ]);
      expect(await root(`SELECT 1 FROM mysql.user WHERE User = 'app_${a}'`)).toEqual([]);
    });
  }

  it('warns of rows with no tenant, and gives them to the first', async () => {
    const { a, path, listed, given, release, asAdmin } = await existingApp(engine, 'row');
    const column = engine === 'postgres' ? '"tenantId"' : 'tenantId';
    await asAdmin(`ALTER TABLE member ADD ${column} varchar(64)`);
    await asAdmin(`ALTER TABLE team ADD ${column} varchar(64) NOT NULL DEFAULT '${a}'`);
    const app = await release(given({ migrationsRun: true }));
    expect(app.logs.filter((line) => line.includes('rows with no tenant'))).toEqual([
      expect.stringContaining('"member"'),
    ]);
    await command(adopt, a, { migration: path }, listed());
    expect(await app.query(a, 'SELECT id FROM member')).toHaveLength(1);
  });

  it('says what stands in the way, and changes nothing', async () => {
    const { a, adminUrl, cluster, database, path, listed, root } = await existingApp(engine, 'row');
    const obstacles = async (app: TenancyOptions) => {
      const { exitCode, text } = await command(adopt, a, { migration: path }, app);
      expect(exitCode).toBe(1);
      return text;
    };
    expect(await obstacles(listed({ url: cluster.primary.url({ database }) }))).toMatch(
      /runtime role will not do.*CREATE (ROLE|USER)/,
    );
    expect(await obstacles(listed({}, []))).toContain(`or add: {"id":"${a}"}`);
    const own = engine === 'postgres' ? 'public' : database;
    expect(
      await obstacles(listed({ isolation: 'schema', url: adminUrl, entities: entitiesOf(false) })),
    ).toContain(`{"schema":"${own}"}`);
    if (engine === 'postgres') {
      const url = cluster.primary.url({ database, user: `new_${a}` });
      expect(await obstacles(listed({ url }))).toContain(`superuser run: CREATE ROLE "new_${a}"`);
    }
    await root('DELETE FROM migrations');
    expect(await obstacles(listed())).toContain('--fake');
    expect(await root('SELECT * FROM member')).toEqual([
      { id: 1, email: 'ann@example.com', leadsId: null },
    ]);
  });
});
