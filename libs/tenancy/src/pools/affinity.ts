// Chooses which of a pool's connections a tenant gets. The server keeps caches and plans for each
// connection, so the best is one that has served the tenant before. Any other works as well: this
// is about speed, and never about isolation.

/** How long a statement waits for the busy connection that knows its schema. */
export const AFFINITY_WAIT_MS = 20;
/** A connection is crowded once it has this share of `maxSchemas`. Until then, no statement waits. */
const CROWDED = 1 / 4;

/** Who a connection is wanted for. */
export interface Claimant {
  /** Empty for work with no tenant. */
  readonly tenantKey: string;
  /** The search path, if the binding sets one. */
  readonly schema?: string;
}

/** What a connection has served. */
export interface History {
  /** The tenant that is using it, or that used it last. */
  tenantKey: string;
  /** The search paths that it has served. */
  readonly schemas: Set<string>;
  /** When it was last taken from the pool. */
  takenAt: number;
}

/**
 * The best of the idle connections: one that last served the tenant, else one that knows its schema,
 * else the last. Among crowded ones, a new schema goes to the emptiest.
 */
export function bestOf<T extends History>(
  idle: readonly T[],
  { tenantKey, schema }: Claimant,
  maxSchemas: number,
): T | undefined {
  const last = idle.at(-1);
  if (idle.length < 2 || !tenantKey) return last;
  const own = idle.findLast((each) => each.tenantKey === tenantKey);
  if (own || !schema) return own ?? last;
  const warm = idle.findLast(({ schemas }) => schemas.has(schema));
  if (warm || !last || !isCrowded(last, maxSchemas)) return warm ?? last;
  return idle.reduce((a, b) => (a.schemas.size < b.schemas.size ? a : b));
}

/**
 * Whether to pass up `offered`, for a busy connection that knows the schema and should be free soon.
 * Otherwise every connection would collect all schemas, and be replaced again and again.
 */
export function hasBetterSoon(
  offered: History,
  all: Iterable<History>,
  { schema }: Claimant,
  maxSchemas: number,
): boolean {
  if (!schema || !isCrowded(offered, maxSchemas) || offered.schemas.has(schema)) return false;
  const since = Date.now() - AFFINITY_WAIT_MS;
  for (const { schemas, takenAt } of all) if (takenAt > since && schemas.has(schema)) return true;
  return false;
}

function isCrowded({ schemas }: History, maxSchemas: number): boolean {
  return schemas.size >= maxSchemas * CROWDED;
}
