// Asks a server whether it is up, for health checks and `doctor`. It needs no tenant and
// reads no table. It uses the monitor pool, since the app's may be busy while the server is well.

import { Logger } from '@nestjs/common';
import { outsideContext } from '../context/context';
import { answerWithin } from '../deadline';
import type { Endpoint } from '../engines/endpoint';
import { describeError, TenancyError } from '../errors';
import type { Placements } from '../placement/placements';
import type { TenancyDataSourceOptions } from '../placement/source-options';
import { withSource } from './failures';
import type { SessionSource } from './pinned-data-source';

export const PING_TIMEOUT_MS = 3_000;

/** What a ping needs of a data source. */
export interface PingedSource extends SessionSource {
  readonly options: TenancyDataSourceOptions;
  readonly placements: Placements;
}

/** Rejects with the driver's error, or if the endpoint does not answer in time. */
export function ping(source: PingedSource, endpoint: Endpoint, timeoutMs: number): Promise<void> {
  const ask = async (): Promise<void> => {
    const { endpoints } = source.placements;
    const apart = endpoints.variant(endpoint, 'monitor', endpoint.options.database);
    const pool = source.pool(apart, 'monitor');
    const pooled = await pool.acquire('');
    let discard = true;
    try {
      await answerWithin(pooled.connection.ping(), timeoutMs);
      // An idle connection to each tenant's database would only crowd the server.
      discard = endpoint.tenant !== undefined;
    } finally {
      pool.release(pooled, { discard });
    }
  };
  return answerWithin(ask(), timeoutMs);
}

/** Rejects with `DATA_SOURCE_UNAVAILABLE` if the data source's own primary does not answer. */
export async function pingSource(source: PingedSource, timeoutMs = PING_TIMEOUT_MS): Promise<void> {
  const { primary } = source.placements.sourcePlacement;
  if (primary.inProcess) return;
  try {
    await outsideContext(() => ping(source, primary, timeoutMs));
  } catch (cause) {
    // Under database isolation, the data source needs no database of its own.
    if (source.options.isolation === 'database' && source.engine.classify(cause) === 'noDatabase')
      return;
    // The cause is logged here, because a health check reports only "down".
    const down = `The data source "${source.name}" is down`;
    new Logger('Tenancy').warn(`${down}: ${describeError(cause)}`);
    const error = new TenancyError('DATA_SOURCE_UNAVAILABLE', `${down}. Try again shortly.`, {
      cause,
    });
    throw withSource(error, source.name);
  }
}
