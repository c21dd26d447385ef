// One run of a job that instances share, as the shared state holds it. Tenants are handed out in the
// order of their keys. An instance claims a few for a time, and renews its claim while it works. The
// tenants of a claim that lapses are handed out again.

export interface JobRun {
  readonly id: string;
  readonly startedAt: number;
  /** The last key that was handed out. */
  readonly cursor: string;
  /** No tenant comes after the cursor. */
  readonly isAtEnd: boolean;
  /** The keys of claims that have lapsed. */
  readonly returned: readonly string[];
  /** By the id of the call that has it. */
  readonly claims: Readonly<Record<string, { keys: readonly string[]; until: number }>>;
}

/** What one call brings to a change of the run. */
export interface Claimant {
  readonly id: string;
  readonly leaseMs: number;
  /** How many tenants it wants to have. */
  readonly capacity: number;
  /** The tenants that it has started, and whether each has ended. */
  readonly started: ReadonlyMap<string, boolean>;
  /** Keys in ascending order. It knows of no gap between the cursor and them. */
  readonly upcoming: readonly string[];
  /** No tenant comes after `upcoming`. */
  readonly hasSeenAll: boolean;
}

export function newRun(id: string, now: number): JobRun {
  return { id, startedAt: now, cursor: '', isAtEnd: false, returned: [], claims: {} };
}

export function isOver({ isAtEnd, returned, claims }: JobRun): boolean {
  return isAtEnd && returned.length === 0 && Object.keys(claims).length === 0;
}

/** Whether some instance is working on the run. */
export function isLive({ claims }: JobRun, now: number): boolean {
  return Object.values(claims).some(({ until }) => until > now);
}

/** Gives up the claimant's ended tenants, and claims more. If nothing changes, it is the same run. */
export function withClaim(run: JobRun, claimant: Claimant, now: number): JobRun {
  const { id, leaseMs, capacity, started, upcoming, hasSeenAll } = claimant;
  const others = Object.entries(run.claims).filter(([holder]) => holder !== id);
  const lapsed = others.filter(([, { until }]) => until <= now);
  const free = [...run.returned, ...lapsed.flatMap(([, { keys }]) => keys)];
  const own = run.claims[id];
  // A claimant that was only slow takes back what no one else has taken.
  const keys = [...(own?.keys ?? []), ...free.filter((key) => started.has(key))].filter(
    (key) => started.get(key) !== true,
  );
  const returned = free.filter((key) => !started.has(key));
  keys.push(...returned.splice(0, Math.max(0, capacity - keys.length)));
  const next = run.isAtEnd ? [] : upcoming.filter((key) => key > run.cursor);
  const taken = next.splice(0, Math.max(0, capacity - keys.length));
  keys.push(...taken);
  const isAtEnd = run.isAtEnd || (hasSeenAll && next.length === 0);

  const isFresh = !own || own.until - now > (leaseMs * 2) / 3;
  const isSame =
    String(keys) === String(own?.keys ?? []) && String(returned) === String(run.returned);
  if (isSame && isFresh && isAtEnd === run.isAtEnd && lapsed.length === 0) return run;
  const claims = Object.fromEntries(others.filter(([, { until }]) => until > now));
  if (keys.length > 0) claims[id] = { keys, until: now + leaseMs };
  return { ...run, cursor: taken.at(-1) ?? run.cursor, isAtEnd, returned, claims };
}
