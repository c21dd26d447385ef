import { TenantMigrator } from 'nestjs-typeorm-tenancy';
import { CreateNotes, Note } from '../provisioning/schema';
import { start } from '../provisioning/world';
import { ISOLATIONS } from '../support/app';
import { OLD_SERVERS } from '../support/requirements';
import {
  describeWith,
  freePort,
  type OwnedCluster,
  sharedCluster,
  startCluster,
  startPgBouncer,
} from '../support/servers';
import { hosted } from './hosted';
import { startRenamingPooler } from './renaming-pooler';
import { wholeLife } from './whole-life';

const notes = { entities: [Note], migrations: [CreateNotes], migrationsRun: true };

describeWith('postgres', "PostgreSQL with no superuser, behind a pooler's login names", () => {
  let pooler: Awaited<ReturnType<typeof startRenamingPooler>>;

  beforeAll(async () => {
    pooler = await startRenamingPooler(sharedCluster('postgres').primary);
  });
  afterAll(() => pooler.stop());

  it.each(ISOLATIONS)("serves a tenant's whole life under %s isolation", (isolation) =>
    wholeLife(sharedCluster('postgres'), isolation, (_role, url) => pooler.via(url)),
  );

  it("finds the tables on the admin role's search path", async () => {
    const { a, admin, source, sql } = await hosted(sharedCluster('postgres'));
    await sql(
      `CREATE SCHEMA shop AUTHORIZATION ${admin.user}; ALTER ROLE ${admin.user} SET search_path = shop`,
    );
    await sql('CREATE TABLE note ("tenantId" text, text text)', admin);
    await sql(`INSERT INTO shop.note VALUES ('${a}', 'kept')`);
    const adminUrl = pooler.via(source.adminUrl);
    const { read } = await start({
      tenants: [{ id: a }],
      dataSources: { default: { ...source, ...notes, migrations: [], adminUrl, isolation: 'row' } },
    });
    expect(await read(a)).toEqual(['kept']);
  });

  it('grants from a migration job that cannot reach the pooler', async () => {
    const { a, app, source, sql } = await hosted(sharedCluster('postgres'));
    const url = source.url.replace(/:\d+\//, `:${await freePort()}/`);
    const job = await start({
      tenants: [{ id: a }],
      dataSources: {
        default: { ...source, ...notes, migrationsRun: false, url, isolation: 'schema' },
      },
    });
    expect(await job.app.get(TenantMigrator).run()).toMatchObject([{ status: 'migrated' }]);
    expect(await sql(`TABLE tenant_${a}.note`, app)).toEqual([]);
    expect(job.logs.join()).toContain('is taken from its URL');
  });
});

describeWith(['postgres', 'pgbouncer'], 'PostgreSQL with no superuser, behind PgBouncer', () => {
  it("serves a new tenant's database at once", async () => {
    const cluster = sharedCluster('postgres');
    const { a, app, database, source } = await hosted(cluster);
    const pgbouncer = await startPgBouncer(cluster.primary);
    try {
      const url = pgbouncer.url({ database, ...app });
      const { manager, read, write } = await start({
        tenants: [],
        dataSources: { default: { ...source, ...notes, url, isolation: 'database' } },
      });
      await manager.create({ id: a });
      await write(a);
      expect(await read(a)).toEqual([a]);
    } finally {
      await pgbouncer.remove();
    }
  });
});

describeWith('oldServers', 'PostgreSQL 14 with no superuser', () => {
  let cluster: OwnedCluster;

  beforeAll(async () => {
    cluster = await startCluster('postgres', { replicas: 0, installation: OLD_SERVERS.postgres });
  });
  afterAll(() => cluster.stop());

  it.each(['database', 'schema'] as const)(
    "serves a tenant's whole life under %s isolation",
    (isolation) => wholeLife(cluster, isolation),
  );
});
