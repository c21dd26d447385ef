// The check of migrations' results must not stop a fleet that has a past: reverts, failed runs,
// changes by hand, and tables that others made.
import { type MigrationResult, SharedEntity, TenantColumn } from 'nestjs-typeorm-tenancy';
import { Column, Entity, JoinColumn, ManyToOne, PrimaryColumn } from 'typeorm';
import { AddStars, CreateNotes, migration, Note, placementOf } from '../provisioning/schema';
import { newWorld } from '../provisioning/world';
import { describeEachEngine, sharedCluster } from '../support/servers';
import { newScene } from '../transfer/scene';
import { trustCreators } from '../transfer/world';

const BASE = [CreateNotes, AddStars];
const outcomes = (results: MigrationResult[]) =>
  results.map(({ status, error }) => error ?? status);

describeEachEngine('migrations in a fleet with a past', (engine) => {
  const isPostgres = engine === 'postgres';
  afterAll(() => trustCreators(sharedCluster(engine), false));

  async function fleet() {
    const world = await newWorld(engine, 'schema');
    const { a, b } = world;
    const older = await world.start([a, b], { migrations: BASE });
    return {
      ...world,
      older,
      newer: (later: typeof BASE, given: object = {}) =>
        world.start([a, b], { migrations: [...BASE, ...later], migrationsRun: false, ...given }),
    };
  }

  it('signs tenants up after a revert that left something behind', async () => {
    const { a, id, older, newer } = await fleet();
    const { migrator } = await newer([migration(3, 'CREATE TABLE extra (id int)')]);
    await migrator.run({ tenants: [a] });
    expect(outcomes(await migrator.revert())).toEqual(['reverted', 'current']);

    expect(outcomes(await older.migrator.run())).toEqual(['current', 'current']);
    await older.manager.create({ id: id('c') });
  });

  it('asks nobody for what a failed migration has left', async () => {
    const { a, b, id, older, newer } = await fleet();
    const given = { migrationsTransactionMode: 'none' };
    const Broken = migration(3, ['CREATE TABLE extra (id int)', 'SELECT nothing']);
    await (await newer([Broken], given)).migrator.run({ tenants: [a] });

    expect(outcomes(await older.migrator.run())).toEqual(['current', 'current']);
    await older.manager.create({ id: id('c') });
    const Rewritten = migration(3, 'CREATE TABLE other (id int)');
    expect(await (await newer([Rewritten], { ...given, migrationsRun: true })).read(b)).toEqual([]);
  });

  it('still compares a migration that ran before a failed one', async () => {
    const { a, newer } = await fleet();
    const given = { migrationsTransactionMode: 'each' };
    const Uneven = migration(3, async (runner) => {
      if ((await placementOf(runner)).includes(a)) await runner.query('ALTER TABLE note ADD x int');
    });
    await (await newer([Uneven, migration(4, 'SELECT nothing')], given)).migrator.run();
    const { migrator } = await newer([Uneven, migration(4, 'SELECT 1')], given);
    expect(outcomes(await migrator.run())).toEqual(['migrated', expect.stringContaining('"x"')]);
  });

  it('passes once the odd tenant has been made like the others by hand', async () => {
    const { a, b, id, newer, inPlacement } = await fleet();
    const Uneven = migration(3, async (runner) => {
      if ((await placementOf(runner)).includes(a)) await runner.query('ALTER TABLE note ADD x int');
    });
    const app = await newer([Uneven]);
    expect(outcomes(await app.migrator.run())[1]).toContain('lacks the column "x"');
    await inPlacement(`tenant_${a}`, 'ALTER TABLE $note DROP COLUMN x');

    expect(outcomes(await app.migrator.run())).toEqual(['current', 'current']);
    await app.manager.create({ id: id('c') });
    expect(await (await newer([Uneven], { migrationsRun: true })).read(b)).toEqual([]);
  });

  it.each([
    [
      'a wider column is renamed',
      `ALTER TABLE $note ${isPostgres ? 'ALTER stars TYPE bigint' : 'MODIFY stars bigint NOT NULL'}`,
      ['SELECT 1', 'ALTER TABLE note RENAME COLUMN stars TO rating'],
    ],
    [
      'the twin of an index is dropped',
      'CREATE INDEX by_hand ON $note (stars)',
      [
        'CREATE INDEX by_stars ON note (stars)',
        `DROP INDEX by_stars${isPostgres ? '' : ' ON note'}`,
      ],
    ],
  ])('serves all after a change by hand in one, when %s', async (_what, byHand, steps) => {
    const { a, b, newer, inPlacement } = await fleet();
    await inPlacement(`tenant_${a}`, byHand);
    const later = steps.map((step, at) => migration(3 + at, step));
    await newer(later.slice(0, 1), { migrationsRun: true });
    const app = await newer(later, { migrationsRun: true });
    for (const each of [a, b]) expect(await app.read(each)).toEqual([]);
  });

  it.each([
    ['key', 'DROP CONSTRAINT once', 'ADD CONSTRAINT once UNIQUE (stars, text)'],
    ['column', 'DROP COLUMN mood', 'ADD mood bigint'],
  ])(
    'finds that only one tenant got back a %s from before the record',
    async (_what, drop, add) => {
      const { a, b, newer, inPlacement } = await fleet();
      for (const each of [a, b])
        await inPlacement(
          `tenant_${each}`,
          'ALTER TABLE $note ADD mood int, ADD CONSTRAINT once UNIQUE (stars)',
        );
      const Replace = migration(3, async (runner) => {
        await runner.query(`ALTER TABLE note ${drop}`);
        if ((await placementOf(runner)).includes(b)) await runner.query(`ALTER TABLE note ${add}`);
      });
      const { migrator } = await newer([Replace]);
      expect(outcomes(await migrator.run())).toEqual([
        expect.stringContaining('It lacks'),
        'migrated',
      ]);
    },
  );

  if (isPostgres)
    it('keeps the server from compiling the queries on its catalog', async () => {
      const { a, box, sql, start } = await newWorld(engine, 'schema');
      await sql(`ALTER DATABASE ${box.database} SET jit = on`);
      let shown: unknown;
      const Show = migration(2, async (runner) => (shown = await runner.query('SHOW jit')));
      await start([a], { migrations: [CreateNotes, Show] });
      expect(shown).toEqual([{ jit: 'off' }]);
    });

  it("lets TypeORM's table be written as before", async () => {
    const { a, sql, older } = await fleet();
    await sql(`INSERT INTO tenant_${a}.migrations VALUES (9, 5, 'Faked0000000000005')`);
    expect(outcomes(await older.migrator.run())).toEqual(['current', 'current']);
  });

  if (isPostgres)
    it("migrates as an admin that may not alter TypeORM's table", async () => {
      const { a, box, cluster, sql, start } = await newWorld(engine, 'schema');
      const { user } = box.role;
      const [home, url] = [`tenant_${a}`, cluster.primary.url({ ...box, ...box.role })];
      await sql(`CREATE SCHEMA ${home}`);
      await sql(
        `CREATE TABLE ${home}.migrations (id serial PRIMARY KEY, timestamp bigint NOT NULL, name varchar(255) NOT NULL)`,
      );
      await sql(
        `GRANT ALL ON SCHEMA ${home} TO ${user}; GRANT SELECT, INSERT ON ${home}.migrations TO ${user};
           GRANT USAGE ON ${home}.migrations_id_seq TO ${user}`,
      );
      const app = await start([a], { adminUrl: url, migrationsRun: false });
      expect(outcomes(await app.migrator.run())).toEqual(['migrated']);
      expect(await app.read(a)).toEqual([]);
    });

  // MySQL refuses such entities at boot.
  if (isPostgres)
    it("takes no tenant's entity for a copy of a shared one in another schema", async () => {
      const { a, id, sql, start } = await newWorld(engine, 'schema');
      const office = id('office');
      @SharedEntity()
      @Entity({ name: 'note', schema: office })
      class OfficeNote {
        @PrimaryColumn() id: number;
      }
      await sql(`CREATE SCHEMA ${office}`);
      await sql(`CREATE TABLE ${office}.note (id int PRIMARY KEY)`);
      const app = await start([a], { entities: [Note, OfficeNote], migrationsRun: false });
      expect(outcomes(await app.migrator.run())).toEqual(['migrated']);
    });

  it('refuses to move a tenant into a schema that would have a copy of a shared table', async () => {
    @SharedEntity()
    @Entity('country')
    class Country {
      @PrimaryColumn({ length: 2 }) code: string;
    }
    const scene = await newScene(engine, {
      isolation: 'row',
      ddl: ['CREATE TABLE IF NOT EXISTS country (code varchar(2) PRIMARY KEY)'],
      source: { entities: [Note, Country] },
    });
    await scene.write(scene.id);
    await expect(scene.move('schema')).rejects.toThrow('It has a copy of "country"');
    expect(await scene.read(scene.id)).toEqual([scene.id]);
  });

  describe('of row tenants', () => {
    @Entity('state')
    class State {
      @PrimaryColumn() id: number;
      @TenantColumn({ length: 64 }) tenant: string;
      @Column({ length: 9 }) code: string;
    }
    @Entity('task')
    class Task {
      @PrimaryColumn() id: number;
      @TenantColumn({ length: 64 }) tenant: string;
      @ManyToOne(() => State, { createForeignKeyConstraints: false })
      @JoinColumn({ name: 'code', referencedColumnName: 'code' })
      state: State;
    }
    const TABLES = ['state', 'task'].map(
      (name) =>
        `CREATE TABLE IF NOT EXISTS ${name} (id int PRIMARY KEY, tenant varchar(64) NOT NULL, code varchar(9))`,
    );
    const given = { entities: [State, Task], migrationsRun: false };

    it('takes a code that each tenant has for no reference between them', async () => {
      const { a, b, start } = await newWorld(engine, 'row');
      const migrations = [
        migration(1, TABLES),
        migration(
          2,
          ['state', 'task'].map(
            (name) => `INSERT INTO ${name} VALUES (1, '${a}', 'new'), (2, '${b}', 'new')`,
          ),
        ),
      ];
      const app = await start([a, b], { ...given, migrations });
      expect(outcomes(await app.migrator.run())).toEqual(['migrated', 'migrated']);

      migrations.push(migration(3, 'DELETE FROM state WHERE id = 2'));
      const next = await start([a, b], { ...given, migrations });
      expect(outcomes(await next.migrator.run())[0]).toContain('1 by the relation of "task"');
    });

    it('blames neither a first migration nor a rename for an older reference', async () => {
      const { a, b, sql, start } = await newWorld(engine, 'row');
      for (const statement of TABLES) await sql(statement);
      await sql(`INSERT INTO state VALUES (1, '${a}', 'new')`);
      await sql(`INSERT INTO task VALUES (1, '${b}', NULL)`);
      await sql('ALTER TABLE task ADD previous int DEFAULT 1');
      const key = (name: string) =>
        `ALTER TABLE task ADD CONSTRAINT ${name} FOREIGN KEY (previous) REFERENCES state (id)`;
      await sql(key('old_key'));
      const migrations = [];
      for (const steps of [TABLES, ['ALTER TABLE task DROP CONSTRAINT old_key', key('new_key')]]) {
        migrations.push(migration(migrations.length + 1, steps));
        const app = await start([a], { ...given, migrations: [...migrations] });
        expect(outcomes(await app.migrator.run())).toEqual(['migrated']);
      }
    });

    it('starts, and serves the others, if only they have missed a change', async () => {
      const { a, b, start } = await newWorld(engine, 'row');
      const Uneven = migration(3, async (runner) => {
        if ((await placementOf(runner)).includes(b))
          await runner.query('ALTER TABLE note ADD x int');
      });
      const tenants = [
        { id: a },
        { id: b, dataSources: { default: { isolation: 'schema' as const } } },
      ];
      await start([], { migrations: BASE }, { tenants });
      for (let boots = 0; boots < 2; boots++) {
        const app = await start([], { migrations: [...BASE, Uneven] }, { tenants });
        expect(await app.read(b)).toEqual([]);
        await expect(app.read(a)).rejects.toThrow('DATA_SOURCE_UNAVAILABLE');
      }
    });

    it('lets them alone have an index on the tenant column', async () => {
      const { a, b, start } = await newWorld(engine, 'row');
      const ForRows = migration(2, async (runner) => {
        if (!(await placementOf(runner)).includes(b))
          await runner.query('CREATE INDEX by_tenant ON task (tenant)');
      });
      const app = await start(
        [],
        { ...given, migrations: [migration(1, TABLES), ForRows] },
        { tenants: [{ id: a }, { id: b, dataSources: { default: { isolation: 'schema' } } }] },
      );
      expect(outcomes(await app.migrator.run())).toEqual(['migrated', 'migrated']);
    });
  });
});
