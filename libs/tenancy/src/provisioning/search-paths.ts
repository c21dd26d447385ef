// Asks each database once for the search path that its roles have, and applies it to placements.
// Every admin session waits for this, and so does the first statement that has a path in its binding.

import { LRUCache } from 'lru-cache';
import { outsideContext } from '../context/context';
import type { SearchPath, Sql } from '../engines/administration';
import type { Endpoint } from '../engines/endpoint';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { withDirectSession } from './direct-session';

const known = new WeakMap<NamedDataSource, LRUCache<string, Promise<SearchPath>>>();

function ask(pinned: Pinned, endpoint: Endpoint, otherRole: Endpoint): Promise<SearchPath> {
  const { source } = pinned;
  const { layout, options, dataSource, isolated } = source;
  const shared = isolated ? [...layout.shared].map(({ tableName }) => tableName) : [];
  const tables = dataSource.entityMetadatas.map(({ tableName }) => tableName);
  const question = {
    otherRole: otherRole.options.username,
    tables: [...tables, options.migrationsTableName ?? 'migrations'],
    sharedTables: shared,
  };
  return withDirectSession(pinned, { endpoint, role: 'admin' }, async (_sql, runner) => {
    // The driver's own client, because the app's logger and subscribers have no use for this query.
    const client = (await runner.connect()) as {
      query(text: string, values?: unknown[]): Promise<{ rows: never[] }>;
    };
    const sql: Sql = async (text, values) => (await client.query(text, values)).rows;
    return source.engine.administration.readSearchPath?.(sql, question) as Promise<SearchPath>;
  });
}

/** Asks as the runtime role. A replica answers while the primary is down. */
async function askAsRuntimeRole(pinned: Pinned): Promise<SearchPath> {
  const { source, placement } = pinned;
  const askAt = (endpoint: Endpoint) => {
    const apart = source.placements.endpoints.variant(endpoint, 'admin', endpoint.options.database);
    return ask(pinned, apart, placement.admin);
  };
  return askAt(placement.primary).catch((error: unknown) =>
    Promise.any(placement.replicas.map(({ endpoint }) => askAt(endpoint))).catch(() => {
      throw error;
    }),
  );
}

/**
 * Gives a placement its database's search path and, unless its schema is stated, that path's schema.
 * @param asAdmin The admin role answers if the runtime role cannot. That role may not exist yet.
 */
export async function followSearchPath(pinned: Pinned, { asAdmin = false } = {}): Promise<void> {
  const { source, placement } = pinned;
  if (!source.engine.administration.readSearchPath) return;
  const paths = known.get(source) ?? new LRUCache({ max: 1_000 });
  known.set(source, paths);
  const { key } = placement.primary;
  const asked = paths.get(key) ?? outsideContext(() => askAsRuntimeRole(pinned));
  paths.set(key, asked);
  const path = await asked.catch((error: unknown) => {
    if (paths.peek(key) === asked) paths.delete(key);
    if (!asAdmin || source.engine.refusedByServer?.(error) !== true) throw error;
    return ask(pinned, placement.admin, placement.primary);
  });
  source.followSearchPath(pinned, path);
}
