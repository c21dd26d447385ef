import { writeFile } from 'node:fs/promises';
import type { Isolation } from 'nestjs-typeorm-tenancy';
import type { Cluster } from '../scripts/servers';
import type { AppConfig } from './app/config';
import { AppProcess } from './harness/app-process';
import { chart } from './harness/chart';
import { median, printTable, withSpread } from './harness/figures';
import {
  callsOf,
  emptyFixture,
  fill,
  type Fixture,
  type Workload,
  WORKLOADS,
} from './harness/fixture';
import { ratios, type Round, takeTurns } from './harness/rounds';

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
  const variants: Variant[] = [
    {
      name: 'plain TypeORM, one tenant',
      fixture: single,
      config: { ...single, recipe: 'plain', url: plainUrl },
    },
    {
      name: 'plain, with an empty context',
      fixture: single,
      config: { ...single, recipe: 'empty-context', url: plainUrl },
    },
  ];
  for (const isolation of ISOLATIONS) {
    const fixture = await filled(isolation, isolation, TENANTS, CUSTOMERS);
    const add = (name: string, config: Partial<AppConfig>) =>
      variants.push({ name, fixture, config: { ...fixture, recipe: 'library', ...config } });
    if (isolation === 'database') {
      add('request scope', { recipe: 'request-scope' });
      add('durable providers', { recipe: 'durable' });
      add('nestjs-cls proxy provider', { recipe: 'cls-proxy' });
    }
    add(`this library, ${isolation}`, {});
    add(`this library, ${isolation}, prepared`, {
      source: { ...fixture.source, preparedStatements: 200 },
    });
  }
  const only = new RegExp(process.env.BENCH_ONLY ?? '');
  return variants.filter(({ name }, index) => index === 0 || only.test(name));
}

/** The same app and requests, under each way of reaching a tenant's data. */
export async function speed(cluster: Cluster): Promise<void> {
  const variants = await variantsOn(cluster);
  const databases = await cluster.primary.query<{ database: string }>(
    'SELECT datname AS database FROM pg_database WHERE NOT datistemplate',
  );
  for (const login of databases) await cluster.primary.query('ANALYZE', [], login);
  await cluster.primary.query('CHECKPOINT');
  const running = await Promise.all(
    variants.map(async (variant) => ({ ...variant, app: await AppProcess.start(variant.config) })),
  );
  const series = running.map(({ name, config }) => ({
    name,
    ours: config.recipe === 'library',
    ratios: [] as number[][],
  }));
  const workloads = Object.keys(WORKLOADS) as Workload[];
  for (const workload of workloads) {
    const results = await takeTurns(
      cluster,
      running.map(({ app, fixture }) => ({
        app,
        url: fixture.url,
        next: callsOf(fixture, workload),
      })),
    );
    const rows = results.map((rounds, index) => {
      const relative = ratios(rounds, results[0]);
      series[index]?.ratios.push(relative);
      const of = (key: keyof Round) => median(rounds.map((round) => round[key]));
      return [
        series[index]?.name ?? '',
        withSpread(relative),
        of('perSecond').toFixed(0),
        of('p99Ms').toFixed(1),
        of('appCpu').toFixed(0),
        of('databaseCpu').toFixed(0),
      ];
    });
    printTable(`${workload}, Node ${process.versions.node}`, [
      ['Variant', 'Ratio to plain', 'Requests/s', 'p99, ms', 'App CPU, µs', 'Database CPU, µs'],
      ...rows,
    ]);
  }
  await Promise.all(running.map(({ app }) => app.stop()));
  const title = `Throughput relative to plain single-tenant TypeORM (dashed), Node ${process.versions.node}`;
  if (process.env.BENCH_CHART)
    await writeFile(process.env.BENCH_CHART, chart(title, workloads, series.slice(1)));
}
