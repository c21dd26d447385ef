import {
  type TenancyDataSourceOptions,
  TenantContext,
  TenantDataSources,
  TenantMigrator,
} from 'nestjs-typeorm-tenancy';
import { DataSource, type MigrationInterface, type QueryRunner } from 'typeorm';
import type { Cluster } from '../scripts/servers';
import { ENTITIES, Purchase, USED_ENTITIES } from './app/tenant-entities';
import { AppProcess } from './harness/app-process';
import { backendMegabytes } from './harness/backends';
import { median, printTable, timed, withSpread } from './harness/figures';
import {
  callFor,
  emptyFixture,
  fill,
  type Fixture,
  openLibrary,
  purchasesOf,
} from './harness/fixture';
import { applyLoad } from './harness/load';
import { CONNECTIONS, overHttp, ratios, takeTurns } from './harness/rounds';

/** Only the tables that requests read: 10,000 schemas of 50 would take an hour to make. */
class Tables1700000000000 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    await runner.query(
      'CREATE TABLE customer (id int PRIMARY KEY, "tenantId" varchar(64), name varchar(64))',
    );
    await runner.query(
      'CREATE TABLE purchase (id int PRIMARY KEY, "tenantId" varchar(64), item varchar(64), amount int, "customerId" int)',
    );
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query('DROP TABLE purchase, customer');
  }
}

const MIGRATED = { entities: [], migrations: [Tables1700000000000], migrationsRun: true };

type Row = [string, string];

async function migrationTime(cluster: Cluster): Promise<Row[]> {
  const seconds: number[] = [];
  // The first run only warms up.
  for (const [run, count] of [100, 100, 1_000].entries()) {
    const { tenants, source } = await emptyFixture(cluster, 'schema', `migrate${run}_`, count);
    const app = await openLibrary(tenants, { ...source, migrations: MIGRATED.migrations });
    seconds.push(
      await timed(async () => {
        const results = await app.get(TenantMigrator).run();
        if (results.filter(({ status }) => status === 'migrated').length !== count)
          throw new Error('A migration failed');
      }),
    );
    await app.close();
  }
  const [, few = NaN, many = NaN] = seconds;
  return [
    [
      'Migrating 1,000 schemas against 100',
      `${(many / few).toFixed(1)} times (${many.toFixed(1)} s, ${few.toFixed(2)} s)`,
    ],
  ];
}

function heapUsed(): number {
  for (let pass = 0; pass < 3; pass++) globalThis.gc?.();
  return process.memoryUsage().heapUsed;
}

/** All that the library holds for a tenant that has been served: record, placement, pinned data source and repository. */
async function heapPerTenant({ tenants, source }: Fixture): Promise<Row[]> {
  const heapWith = async (ids: string[]) => {
    const before = heapUsed();
    const app = await openLibrary(ids, { ...source, entities: ENTITIES });
    for (const id of ids) {
      await app
        .get(TenantContext)
        .run(id, () => app.get(DataSource).getRepository(Purchase).count());
      (await app.get(TenantDataSources).get(id)).getRepository(Purchase);
    }
    const used = heapUsed() - before;
    await app.close();
    return used;
  };
  await heapWith(tenants.slice(0, 500));
  // Both counted runs follow a small one, whose remains are freed during them alike.
  await heapWith(tenants.slice(0, 10));
  const few = await heapWith(tenants.slice(0, 10));
  const bytes = ((await heapWith(tenants)) - few) / (tenants.length - 10);
  return [['Heap per idle schema tenant, 50 entities', `${(bytes / 1024).toFixed(1)} KB`]];
}

async function everyTenant(app: AppProcess, fixture: Fixture, passes: number): Promise<number> {
  const calls = fixture.tenants.map((_, n) =>
    callFor(fixture, 'point read', n * purchasesOf(fixture) + 1),
  );
  let sent = 0;
  const next = () => (sent < passes * calls.length ? calls[sent++ % calls.length] : undefined);
  return (await applyLoad(app.port, next, { connections: CONNECTIONS, durationMs: 600_000 }))
    .requests;
}

async function manyAgainstFew(cluster: Cluster, many: Fixture): Promise<Row[]> {
  const { isolation } = many.source;
  const few = { ...many, tenants: many.tenants.slice(0, 10) };
  const start = async (fixture: Fixture) =>
    overHttp(await AppProcess.start({ ...fixture, recipe: 'library' }), fixture, 'point read');
  const contenders = [await start(few), await start(many)] as const;
  const served = await everyTenant(contenders[1].app, many, 1);
  const [ofFew, ofMany] = await takeTurns(cluster, contenders);
  await Promise.all(contenders.map(({ app }) => app.stop()));
  const rate = median((ofMany ?? []).map(({ perSecond }) => perSecond)).toFixed(0);
  const rows: Row[] = [
    [
      `10,000 ${isolation} tenants through one pool`,
      `${served.toLocaleString('en')} served, none failed`,
    ],
    [
      `Throughput at 10,000 ${isolation} tenants against 10`,
      `${withSpread(ratios(ofMany, ofFew))}, ${rate} requests/s`,
    ],
  ];
  if (isolation !== 'schema') return rows;
  for (const maxSchemas of [undefined, 1_000_000]) {
    const app = await AppProcess.start({
      ...many,
      recipe: 'library',
      source: { ...many.source, poolSize: 1, pool: { maxSchemas } } as TenancyDataSourceOptions,
    });
    await everyTenant(app, many, 0.999);
    const bound = maxSchemas ? 'with no maxSchemas' : 'by default';
    rows.push([
      `Server memory of a connection after 10,000 schemas, ${bound}`,
      `${(await backendMegabytes(cluster, many.url)).toFixed(0)} MB`,
    ]);
    await app.stop();
  }
  return rows;
}

async function underBudget(cluster: Cluster): Promise<Row[]> {
  const fixture = await fill(await emptyFixture(cluster, 'database', 'budget', 300), 1, MIGRATED);
  // The server refuses a connection too many, which would fail a request.
  await cluster.primary.query(`ALTER ROLE ${new URL(fixture.url).username} CONNECTION LIMIT 50`);
  const app = await AppProcess.start({ ...fixture, recipe: 'library', connectionBudget: 50 });
  let served = 0;
  const seconds = await timed(async () => (served = await everyTenant(app, fixture, 3)));
  await app.stop();
  return [
    [
      '300 database tenants in turn, under a budget of 50',
      `${served} served, none failed, ${(served / seconds).toFixed(0)} requests/s`,
    ],
  ];
}

export async function scale(cluster: Cluster): Promise<void> {
  const rows = await migrationTime(cluster);
  const rowTenants = await emptyFixture(cluster, 'row', 'rows', 10_000);
  rows.push(
    ...(await manyAgainstFew(
      cluster,
      await fill(rowTenants, 1, { entities: USED_ENTITIES, synchronize: true }),
    )),
  );
  const schemas = await fill(await emptyFixture(cluster, 'schema', 'schemas', 10_000), 1, MIGRATED);
  rows.push(
    ...(await manyAgainstFew(cluster, schemas)),
    ...(await heapPerTenant(schemas)),
    ...(await underBudget(cluster)),
  );
  printTable(`Scale, Node ${process.versions.node}`, [['Measure', 'Result'], ...rows]);
}
