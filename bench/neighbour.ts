import type { PoolOptions } from 'nestjs-typeorm-tenancy';
import type { Cluster } from '../scripts/servers';
import { USED_ENTITIES } from './app/tenant-entities';
import { AppProcess } from './harness/app-process';
import { median, printTable, withSpread } from './harness/figures';
import { callsOf, emptyFixture, fill } from './harness/fixture';
import { applyLoad } from './harness/load';

const ROUNDS = 11;
const QUIET = { connections: 2, durationMs: 800 };
const FLOOD = { connections: 30, durationMs: 800 };

/** One tenant's p99 while another keeps 30 statements of 200 ms in the pool that they share. */
export async function neighbour(cluster: Cluster): Promise<void> {
  const fixture = await fill(await emptyFixture(cluster, 'schema', 'neighbour', 2), 100, {
    entities: USED_ENTITIES,
    synchronize: true,
  });
  const [quiet = '', noisy = ''] = fixture.tenants;
  const read = callsOf({ ...fixture, tenants: [quiet] }, 'point read');
  const slow = () =>
    ({ method: 'GET', path: '/slow', tenant: noisy, expected: 'pg_sleep' }) as const;
  const settings: [string, PoolOptions][] = [
    ['Defaults', {}],
    ['No cap (`maxPerTenant: 10`)', { maxPerTenant: 10 }],
  ];
  const rows: string[][] = [];
  for (const [name, pool] of settings) {
    const app = await AppProcess.start({
      ...fixture,
      recipe: 'library',
      source: { ...fixture.source, pool },
    });
    await applyLoad(app.port, read, { connections: 16, durationMs: 6_000 });
    const rounds: [alone: number, flooded: number][] = [];
    for (let round = 0; round < ROUNDS; round++) {
      const alone = await applyLoad(app.port, read, QUIET);
      const [, flooded] = await Promise.all([
        applyLoad(app.port, slow, FLOOD),
        applyLoad(app.port, read, QUIET),
      ]);
      rounds.push([alone.p99Ms, flooded.p99Ms]);
    }
    await app.stop();
    const p99 = (side: 0 | 1) => median(rounds.map((round) => round[side])).toFixed(1);
    rows.push([
      name,
      p99(0),
      p99(1),
      withSpread(rounds.map(([alone, flooded]) => flooded / alone)),
    ]);
  }
  printTable('A noisy neighbour, pool of 10', [
    ['Pool', 'p99 alone, ms', 'p99 in the flood, ms', 'Ratio'],
    ...rows,
  ]);
}
