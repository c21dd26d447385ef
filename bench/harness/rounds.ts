import type { Cluster } from '../../scripts/servers';
import type { AppProcess } from './app-process';
import { backendMicroseconds } from './backends';
import { callsOf, type Fixture, purchasesOf, type Workload } from './fixture';
import { applyLoad, type Load } from './load';

export interface Contender {
  app: AppProcess;
  /** Of the database, for its role. */
  url: string;
  /** Loads the app until the time is up, or `count` requests are made. */
  load: (durationMs: number, count?: number) => Promise<Load>;
}

/** CPU times are in microseconds per request. */
export interface Round extends Load {
  appCpu: number;
  databaseCpu: number;
}

export const CONNECTIONS = 16;
const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 60);
const ROUND_MS = 300;
const WARM_UP_REQUESTS = 15_000;

export function overHttp(app: AppProcess, fixture: Fixture, workload: Workload): Contender {
  const next = callsOf(fixture, workload);
  const load: Contender['load'] = (durationMs, left = Infinity) =>
    applyLoad(app.port, () => (left-- > 0 ? next() : undefined), {
      connections: CONNECTIONS,
      durationMs,
    });
  return { app, url: fixture.url, load };
}

export function withoutHttp(app: AppProcess, fixture: Fixture): Contender {
  const reads = { tenants: fixture.tenants, purchases: purchasesOf(fixture), loops: CONNECTIONS };
  return {
    app,
    url: fixture.url,
    load: (durationMs, count) => app.read({ ...reads, durationMs, count }),
  };
}

/**
 * Many short rounds in which all take turns, each round starting with the next contender. Noise that
 * lasts a few seconds then hits all alike, and a ratio is taken within one round.
 */
export async function takeTurns(
  cluster: Cluster,
  contenders: readonly Contender[],
): Promise<Round[][]> {
  for (const { load } of contenders) await load(60_000, WARM_UP_REQUESTS);
  const results = contenders.map((): Round[] => []);
  for (let round = 0; round < ROUNDS; round++) {
    for (let turn = 0; turn < contenders.length; turn++) {
      const index = (round + turn) % contenders.length;
      const { app, url, load: apply } = contenders[index] as Contender;
      const databaseBefore = await backendMicroseconds(cluster, url);
      const appBefore = await app.cpuMicroseconds();
      const load = await apply(ROUND_MS);
      results[index]?.push({
        ...load,
        appCpu: ((await app.cpuMicroseconds()) - appBefore) / load.requests,
        databaseCpu: ((await backendMicroseconds(cluster, url)) - databaseBefore) / load.requests,
      });
    }
  }
  return results;
}

export function ratios(rounds: Round[] = [], baseline: Round[] = []): number[] {
  return rounds.map(({ perSecond }, round) => perSecond / (baseline[round]?.perSecond ?? NaN));
}
