import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import {
  type Isolation,
  type TenancyDataSourceOptions,
  type TenancyOptions,
  TenantColumn,
  TenantDataSources,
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
  ViewColumn,
  ViewEntity,
} from 'typeorm';
import { adopt } from '../../libs/tenancy/src/cli/adopt';
import { doctor } from '../../libs/tenancy/src/cli/doctor';
import { errorsOf } from '../migrations/shop';
import { migration } from '../provisioning/schema';
import { KEY, start } from '../provisioning/world';
import { codeOf } from '../support/app';
import { command } from '../support/command';
import type { Cluster, Role } from '../support/servers';
import { hosted } from './hosted';

/** Tables with capitals in their names, before and after the library, and in a later release. */
function entitiesOf({ rows = false, later = false }) {
  @Entity('Team')
  class Team {
    @PrimaryGeneratedColumn() id!: number;
  }
  @Entity('TeamMember')
  @Unique(rows ? ['tenantId', 'name'] : ['name'])
  class Member {
    @PrimaryGeneratedColumn() id!: number;
    @Column({ length: 100 }) name!: string;
    @ManyToOne(() => Team) leads?: Team;
    @ManyToMany(() => Team, { cascade: true }) @JoinTable({ name: 'Seat' }) teams!: Team[];
  }
  @ViewEntity('Roster', {
    expression: (db) => db.createQueryBuilder().select('m.name', 'name').from(Member, 'm'),
  })
  class Roster {
    @ViewColumn() name!: string;
  }
  for (const { prototype } of rows ? [Team, Member] : [])
    TenantColumn({ type: 'varchar', length: 64 })(prototype, 'tenantId');
  if (later) Column({ type: 'int', default: 5 })(Member.prototype, 'stars');
  return later ? [Team, Member, Roster] : [Team, Member];
}

/** Leaves the tables of a plain TypeORM app with one member. Resolves to its migration. */
async function plainApp(options: DataSourceOptions, database: string) {
  const db = await new DataSource({ ...options, entities: entitiesOf({}) }).initialize();
  const { upQueries } = await db.driver.createSchemaBuilder().log();
  const history = migration(
    1,
    upQueries.map(({ query }) => query.replaceAll(`\`${database}\`.`, '')),
  );
  db.migrations.push(new history());
  await db.runMigrations();
  await db.manager.save('TeamMember', { name: 'Ann', teams: [{}] });
  await db.destroy();
  return history;
}

async function adoptWithMigration(id: string, options: TenancyOptions) {
  const folder = mkdtempSync(join(tmpdir(), 'tenancy-managed-'));
  try {
    const { data } = await command(adopt, id, { migration: join(folder, 'tenants.js') }, options);
    expect(data).toMatchObject({ adopted: true, obstacles: [] });
    expect(JSON.stringify(data)).not.toMatch(/CREATE (ROLE|USER)|lacks a right/);
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- the command has just written it
    const load = (file: string) => Object.values(require(file) as object) as never[];
    return readdirSync(folder).flatMap((file) => load(join(folder, file)));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/**
 * Adopts an app, and then creates, migrates, examines, suspends and drops tenants, with no superuser.
 * @param login The URL by which a role reaches the database.
 */
export async function wholeLife(
  cluster: Cluster,
  isolation: Isolation,
  login: (role: Role, url: string) => string | Promise<string> = (_role, url) => url,
): Promise<void> {
  const { a, b, admin, app, database, source, sql, urlOf } = await hosted(cluster);
  const { type } = source;
  const rows = isolation === 'row';
  // MySQL lets plain TypeORM in without TLS only once it has cached the password.
  await sql('SELECT 1', admin);
  const history = await plainApp({ type, url: source.adminUrl }, database);
  const reporter = await cluster.createRole('reporter');
  const [url, adminUrl, reportingUrl] = await Promise.all(
    [app, admin, reporter].map(async (role) => login(role, urlOf(role))),
  );
  const registry = {
    type,
    entities: [],
    url: cluster.primary.url({ database: await cluster.createDatabase('registry') }),
  };
  const migrations = [history];
  const release = (later = false, more?: TenancyDataSourceOptions): TenancyOptions => ({
    tenants: tenantTable({ dataSource: 'registry', keys: [KEY] }),
    dataSources: {
      registry,
      default: {
        ...{ type, url, adminUrl, isolation, ...(rows && { reportingUrl }) },
        entities: entitiesOf({ rows, later }),
        migrations: [...migrations],
        ...more,
      } as TenancyDataSourceOptions,
    },
  });
  migrations.push(...(await adoptWithMigration(a, release())));

  const first = await start(release(false, { migrationsRun: true }));
  await first.manager.create({ id: b });
  await first.as(b, () => first.db.manager.save('TeamMember', { name: 'Bob', teams: [{}] }));
  if (rows) {
    const intrusion = { name: 'Eve', leads: { id: 1 } };
    await expect(
      first.as(b, () => first.db.manager.insert('TeamMember', intrusion)),
    ).rejects.toThrow(/own tenant/);
    const all = first.app
      .get(TenantDataSources)
      .acrossTenants('a test', (db) => db.count('TeamMember'));
    expect(await all).toBe(2);
  }
  expect(await first.migrator.diff({ tenant: b })).toEqual({ up: [], down: [] });

  const draft = await start(release(true));
  const { up, down } = await draft.migrator.diff({ tenant: a });
  expect(up.join()).toMatch(/TeamMember. ADD .stars/);
  expect(up.join().toLowerCase()).not.toContain(database.toLowerCase());
  await draft.close();
  migrations.push(migration(9e11, up, down));
  const { db, as, manager, migrator, logs } = await start(release(true));
  expect(errorsOf(await migrator.run())).toEqual([]);
  for (const tenant of [a, b])
    expect(await migrator.diff({ tenant })).toEqual({ up: [], down: [] });
  const members = (id: string) =>
    as(id, () => db.manager.find('TeamMember', { relations: { teams: true } }));
  expect(await members(a)).toMatchObject([{ name: 'Ann', stars: 5, teams: [{}] }]);
  expect(await members(b)).toMatchObject([{ name: 'Bob', stars: 5, teams: [{}] }]);
  expect(await as(b, () => db.manager.find('Roster'))).toEqual([{ name: 'Bob' }]);
  const { findings } = (await command(doctor, '', {}, release(true))).data as {
    findings: { status: string }[];
  };
  expect(findings.filter(({ status }) => status !== 'ok')).toEqual([]);

  expect(errorsOf(await migrator.revert())).toEqual([]);
  expect(await first.as(b, () => first.db.manager.find('TeamMember'))).toMatchObject([
    { name: 'Bob' },
  ]);
  await manager.suspend(b);
  expect(await codeOf(() => members(b))).toBe('TENANT_SUSPENDED');
  await manager.remove(b, { drop: true });
  // This is refused if any of the tenant's data is left.
  await manager.create({ id: b });
  expect(await as(b, () => db.manager.count('Team'))).toBe(0);
  expect(await as(a, () => db.manager.count('Team'))).toBe(1);
  expect([...first.logs, ...logs].filter((line) => /Could not|cannot/.test(line))).toEqual([]);
}
