import { answerWithin } from '../../deadline';
import type { Endpoint } from '../../engines/endpoint';
import type { NamedDataSource } from '../../sources/named-data-source';

/**
 * Pings a server through the monitor pool, since the app's may be busy while the server is well.
 */
export function ping(
  source: NamedDataSource,
  endpoint: Endpoint,
  timeoutMs: number,
): Promise<void> {
  const ask = async (): Promise<void> => {
    const apart = source.placements.endpoints.variant(
      endpoint,
      'monitor',
      endpoint.options.database,
    );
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
