// The hooks of pg's own pool, given in `extra`: `Client`, `onConnect` and `verify`. Each runs once
// for a connection, in pg's order. The SQL by which they set it up is kept, and is sent again after
// each DISCARD ALL, which would undo it.

import type * as pg from 'pg';
import { POSTGRES } from '../dialect';
import type { QueryConfig } from './postgres-wire';

export interface PoolHooks {
  Client?: unknown;
  onConnect?: (client: pg.Client) => unknown;
  verify?: (client: pg.Client, done: (error?: Error) => void) => void;
}

/** Whether a class is pg's JavaScript client or extends it, unlike the native one. */
export function isJavaScriptClient(Client: unknown): Client is typeof pg.Client {
  return typeof Client === 'function' && '_handleReadyForQuery' in Object(Client.prototype);
}

function calledBack(start: (done: (error?: Error | null) => void) => unknown): Promise<void> {
  return new Promise((resolve, reject) => {
    Promise.resolve(start((error) => (error ? reject(error) : resolve()))).catch(reject);
  });
}

/** Connects and runs the hooks. Resolves to the statements that left state on the connection. */
export async function connectWithHooks(
  client: pg.Client,
  { Client, onConnect, verify }: PoolHooks,
): Promise<QueryConfig[]> {
  const setUp: QueryConfig[] = [];
  if (!Client && !onConnect && !verify) return client.connect().then(() => setUp);
  const query = client.query.bind(client) as (...args: unknown[]) => unknown;
  const recording = (...args: [string | QueryConfig, unknown?]): unknown => {
    const [config, given] = args;
    const { text, values } = typeof config === 'string' ? { text: config, values: [] } : config;
    if (text && POSTGRES.leavesState(text))
      setUp.push({ text, values: Array.isArray(given) ? (given as unknown[]) : values });
    return query(...args);
  };
  Object.assign(client, { query: recording });
  try {
    // A subclass may know only the callback, which is what pg's pool gives it.
    await calledBack((done) => client.connect(done));
    await onConnect?.(client);
    if (verify) await calledBack((done) => verify(client, done));
  } finally {
    Object.assign(client, { query });
  }
  return setUp;
}
