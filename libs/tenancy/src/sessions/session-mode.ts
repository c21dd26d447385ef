// Which server a session's statements go to, and whether they may write. The database enforces a
// read-only mode on the primary too, so code behaves the same with and without a replica.

import type { Context } from '../context/context';

export type SessionMode =
  /** Reads and writes, on the primary. */
  | 'readWrite'
  /** `@ReadOnly()`: on a replica if one is fit, else on the primary. */
  | 'replicaRead'
  /** `@ReadOnly()` under `@UseDataSource('primary')`. */
  | 'primaryRead'
  /** `splitReads` chose a replica, not the app. What the replica refuses moves to `readWrite`. */
  | 'splitRead'
  /** Inside a transaction on another data source, with which a write could not roll back. */
  | 'besideTransaction';

/** What `@ReadOnly()` and `@UseDataSource('primary')` have asked for. */
export type ContextRole = Pick<Context, 'readOnly' | 'primary'>;

/** A builder or runner keeps the role that it was made under, and adds the one it is used under. */
export function combineRoles(
  a: ContextRole | undefined,
  b: ContextRole | undefined,
): ContextRole | undefined {
  if (!a || !b) return a ?? b;
  return { readOnly: a.readOnly || b.readOnly, primary: a.primary || b.primary };
}

export function modeFor({ readOnly, primary }: ContextRole): SessionMode {
  if (!readOnly) return 'readWrite';
  return primary ? 'primaryRead' : 'replicaRead';
}

export function prefersReplica(mode: SessionMode): boolean {
  return mode === 'replicaRead' || mode === 'splitRead';
}
