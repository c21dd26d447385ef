import type { Cluster } from '../../scripts/servers';
import type { AppProcess } from './app-process';
import { backendMicroseconds } from './backends';
import { applyLoad, type Call, type Load } from './load';

export interface Contender {
  app: AppProcess;
  /** Of the database, for its role. */
  url: string;
  next: () => Call;
}

/** CPU times are in microseconds per request. */
export interface Round extends Load {
  appCpu: number;
  databaseCpu: number;
}

export const CONNECTIONS = 16;
const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 30);
const ROUND_MS = 300;
const WARM_UP_REQUESTS = 15_000;

/**
 * Many short rounds in which all take turns, each round starting with the next contender. Noise that
 * lasts a few seconds then hits all alike, and a ratio is taken within one round.
 */
export async function takeTurns(
  cluster: Cluster,
  contenders: readonly Contender[],
): Promise<Round[][]> {
  for (const { app, next } of contenders) {
    let left = WARM_UP_REQUESTS;
    await applyLoad(app.port, () => (left-- > 0 ? next() : undefined), {
      connections: CONNECTIONS,
      durationMs: 60_000,
    });
  }
  const results = contenders.map((): Round[] => []);
  for (let round = 0; round < ROUNDS; round++) {
    for (let turn = 0; turn < contenders.length; turn++) {
      const index = (round + turn) % contenders.length;
      const { app, url, next } = contenders[index] as Contender;
      const databaseBefore = await backendMicroseconds(cluster, url);
      const appBefore = await app.cpuMicroseconds();
      const load = await applyLoad(app.port, next, {
        connections: CONNECTIONS,
        durationMs: ROUND_MS,
      });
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
