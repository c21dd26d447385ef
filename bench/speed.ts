import { writeFile } from 'node:fs/promises';
import type { Isolation } from 'nestjs-typeorm-tenancy';
import { type Cluster, startCluster } from '../scripts/servers';
import { findMysql } from '../scripts/servers/mysql';
import type { AppConfig } from './app/config';
import { AppProcess } from './harness/app-process';
import { chart } from './harness/chart';
import { median, printTable, withSpread } from './harness/figures';
import { emptyFixture, fill, type Fixture, type Workload, WORKLOADS } from './harness/fixture';
import {
  type Contender,
  overHttp,
  ratios,
  type Round,
  takeTurns,
  withoutHttp,
} from './harness/rounds';

const TENANTS = 10;
const CUSTOMERS = 100;
const ISOLATIONS: Isolation[] = ['database', 'schema', 'row'];

interface Variant {
  name: string;
  fixture: Fixture;
  config: AppConfig;
}

async function variantsOn(cluster: Cluster): Promise<Variant[]> {
  const filled = async (isolation: Isolation, prefix: string, tenants: number, customers: number) =>
    fill(await emptyFixture(cluster, isolation, prefix, tenants), customers, { synchronize: true });
  const single = await filled('database', 'single', 1, CUSTOMERS);
  const plainUrl = Object.assign(new URL(single.url), { pathname: '/tenant_single0' }).href;
  const plain = (name: string, recipe: AppConfig['recipe']) => ({
    name,
    fixture: single,
    config: { ...single, recipe, url: plainUrl },
  });
  const hasRecipes = cluster.type === 'postgres';
  const variants: Variant[] = [plain('plain TypeORM, one tenant', 'plain')];
  if (hasRecipes) variants.push(plain('plain, with an empty context', 'empty-context'));
  for (const isolation of ISOLATIONS) {
    const fixture = await filled(isolation, isolation, TENANTS, CUSTOMERS);
    const add = (name: string, config: Partial<AppConfig>) =>
      variants.push({ name, fixture, config: { ...fixture, recipe: 'library', ...config } });
    if (hasRecipes && isolation === 'database') {
      add('request scope', { recipe: 'request-scope' });
      add('durable providers', { recipe: 'durable' });
      add('nestjs-cls proxy provider', { recipe: 'cls-proxy' });
    }
    add(`this library, ${isolation}`, {});
    if (hasRecipes && isolation === 'schema')
      add('this library, schema, not prepared', {
        source: { ...fixture.source, preparedStatements: 0 },
      });
  }
  const only = new RegExp(process.env.BENCH_ONLY ?? '');
  return variants.filter(({ name }, index) => index === 0 || only.test(name));
}

/** Gives the planner statistics, and leaves the server no work of its own for the rounds. */
async function settle({ type, primary }: Cluster): Promise<void> {
  if (type !== 'postgres') {
    const tables = await primary.query<{ name: string }>(
      "SELECT CONCAT(table_schema, '.', table_name) AS name FROM information_schema.tables WHERE table_name IN ('customer', 'purchase') AND table_type = 'BASE TABLE'",
    );
    await primary.query(`ANALYZE TABLE ${tables.map(({ name }) => name).join(', ')}`);
    return;
  }
  const databases = await primary.query<{ database: string }>(
    'SELECT datname AS database FROM pg_database WHERE NOT datistemplate',
  );
  for (const login of databases) await primary.query('ANALYZE', [], login);
  await primary.query('CHECKPOINT');
}

/** Prints one table, whose first contender is the baseline. Resolves to the ratios of each. */
async function compare(
  cluster: Cluster,
  title: string,
  named: [string, Contender][],
): Promise<number[][]> {
  if (!new RegExp(process.env.BENCH_TABLES ?? '').test(title)) return [];
  const results = await takeTurns(
    cluster,
    named.map(([, contender]) => contender),
  );
  const relative = results.map((rounds) => ratios(rounds, results[0]));
  const rows = results.map((rounds, index) => {
    const of = (key: keyof Round) => median(rounds.map((round) => round[key]));
    return [
      named[index]?.[0] ?? '',
      withSpread(relative[index] ?? []),
      of('perSecond').toFixed(0),
      of('p99Ms').toFixed(1),
      of('appCpu').toFixed(0),
      of('databaseCpu').toFixed(0),
    ];
  });
  printTable(`${title}, ${cluster.type}, Node ${process.versions.node}`, [
    ['Variant', 'Ratio to plain', 'Requests/s', 'p99, ms', 'App CPU, µs', 'Database CPU, µs'],
    ...rows,
  ]);
  return relative;
}

/** The same app and requests, under each way of reaching a tenant's data. */
export async function speed(cluster: Cluster): Promise<void> {
  const variants = await variantsOn(cluster);
  await settle(cluster);
  const running = await Promise.all(
    variants.map(async (variant) => ({ ...variant, app: await AppProcess.start(variant.config) })),
  );
  const workloads = Object.keys(WORKLOADS) as Workload[];
  const tables: number[][][] = [];
  for (const workload of workloads) {
    tables.push(
      await compare(
        cluster,
        workload,
        running.map(({ name, app, fixture }) => [name, overHttp(app, fixture, workload)]),
      ),
    );
  }
  // The other recipes take their tenant from a request.
  const direct = running.filter(({ config }) => ['plain', 'library'].includes(config.recipe));
  await compare(
    cluster,
    'without HTTP',
    direct.map(({ name, app, fixture }) => [name, withoutHttp(app, fixture)]),
  );
  await Promise.all(running.map(({ app }) => app.stop()));

  if (!process.env.BENCH_CHART || cluster.type !== 'postgres') return;
  const series = running.map(({ name, config }, index) => ({
    name,
    ours: config.recipe === 'library',
    ratios: tables.map((table) => table[index] ?? []),
  }));
  const title = `Throughput relative to plain single-tenant TypeORM (dashed), Node ${process.versions.node}`;
  await writeFile(process.env.BENCH_CHART, chart(title, workloads, series.slice(1)));
}

/** The same on MySQL, without the other recipes. */
export async function mysql(): Promise<void> {
  if (!findMysql()) return console.log('\nMySQL is not installed, and is left out.');
  const cluster = await startCluster('mysql', { replicas: 0 });
  await speed(cluster).finally(() => cluster.stop());
}
