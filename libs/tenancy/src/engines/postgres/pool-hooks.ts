// The hooks of pg's own pool, given in `extra`: `Client`, `onConnect` and `verify`. Each runs once
// for a connection, in pg's order. The SQL by which they set it up is kept, and is sent again after
// each reset, which would undo it.

import type * as pg from 'pg';
import { POSTGRES } from '../dialect';
import type { QueryConfig } from './postgres-wire';
import { literal } from './quoting';

const START_UP =
  /^(?:client_encoding|application_name|TimeZone|DateStyle|IntervalStyle|standard_conforming_strings)$/;

export interface PoolHooks {
  Client?: unknown;
  onConnect?: (client: pg.Client) => unknown;
  verify?: (client: pg.Client, done: (error?: Error) => void) => void;
}

/** Whether a class is pg's JavaScript client or extends it, unlike the native one. */
export function isJavaScriptClient(Client: unknown): Client is typeof pg.Client {
  return typeof Client === 'function' && '_handleReadyForQuery' in Object(Client.prototype);
}

function mayLeaveState(text: string): boolean {
  return POSTGRES.leavesState(text) || (!POSTGRES.isWrite(text) && POSTGRES.mayWrite(text, true));
}

/**
 * A pooler applies a client's start-up parameters with SET, so a reset undoes them. Call this before
 * connecting. It returns a function that gives the statement which sets them again.
 */
export function recordStartUp(client: pg.Client): () => QueryConfig {
  const settings: string[] = [];
  const record = ({ parameterName = '', parameterValue = '' }: Record<string, string>): void => {
    if (START_UP.test(parameterName))
      settings.push(`pg_catalog.set_config('${parameterName}', ${literal(parameterValue)}, false)`);
  };
  client.connection.on('parameterStatus', record);
  client.once('connect', () => client.connection.off('parameterStatus', record));
  return () => ({ text: `SELECT ${settings.join(', ')}` });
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
    if (text && mayLeaveState(text))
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
