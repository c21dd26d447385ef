// Asks each database once for the search path that its roles have, and applies it to placements.
// Every admin session waits for this, and so does the first statement that has a path in its binding.

import { LRUCache } from 'lru-cache';
import { outsideContext } from '../context/context';
import type { SearchPath, Sql } from '../engines/administration';
import type { Endpoint } from '../engines/endpoint';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { withDirectSession } from './direct-session';
import { askRole, sqlAs } from './roles';

const known = new WeakMap<NamedDataSource, LRUCache<string, Promise<SearchPath>>>();

function ask(pinned: Pinned, endpoint: Endpoint, other: Endpoint): Promise<SearchPath> {
  const { source } = pinned;
  const { layout, options, dataSource, isolated } = source;
  const shared = isolated ? [...layout.shared].map(({ tableName }) => tableName) : [];
  const tables = dataSource.entityMetadatas.map(({ tableName }) => tableName);
  const question = {
    otherLogin: other.options.username,
    // The admin role may be out of reach on purpose.
    otherRole: () => askRole(pinned, other).catch(() => undefined),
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

/** An answer that callers share. One that fails is forgotten. */
function remembered(
  source: NamedDataSource,
  key: string,
  find: () => Promise<SearchPath>,
): Promise<SearchPath> {
  const paths = known.get(source) ?? new LRUCache({ max: 1_000 });
  known.set(source, paths);
  const asked = paths.get(key) ?? outsideContext(find);
  paths.set(key, asked);
  return asked.catch((error: unknown) => {
    if (paths.peek(key) === asked) paths.delete(key);
    throw error;
  });
}

/**
 * Gives a placement its database's search path and, unless its schema is stated, that path's schema.
 * @param asAdmin The admin role answers if the runtime role cannot. That role may not exist yet, or
 * its pooler may be out of a migration job's reach.
 */
export async function followSearchPath(pinned: Pinned, { asAdmin = false } = {}): Promise<void> {
  const { source, placement } = pinned;
  const { primary, admin } = placement;
  if (!source.engine.administration.readSearchPath) return;
  const ofRuntimeRole = () => remembered(source, primary.key, () => askAsRuntimeRole(pinned));
  const ofEitherRole = async () => {
    // A tenant's database may not exist yet. A pooler that finds so turns the app away for a while.
    if (placement.isolation === 'database' && primary.server !== admin.server)
      await sqlAs(pinned, admin)('SELECT 1');
    return ofRuntimeRole().catch((error: unknown) => {
      const isOutage = primary.server === admin.server && !source.engine.refusedByServer?.(error);
      if (isOutage) throw error;
      return ask(pinned, admin, primary);
    });
  };
  const path = await (asAdmin
    ? remembered(source, `${admin.key} ${primary.key}`, ofEitherRole)
    : ofRuntimeRole());
  source.followSearchPath(pinned, path);
}
