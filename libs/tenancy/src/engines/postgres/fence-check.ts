// The check of a fence on PostgreSQL, which travels with the binding. A row tenant has moved if a
// type with its name exists. Unlike a row, that shows in the oldest snapshot too. A transaction
// also takes a shared advisory lock, which a move's pause waits for.

import { createHash } from 'node:crypto';
import type { Placement } from '../endpoint';
import { type Fence, MOVED, PAUSED, REFUSALS } from '../fence';
import { identifier } from './quoting';

export const MOVED_PREFIX = 'tenancy_moved_';

/** The name of a tenant's type, which is also that of its lock. It can never change. */
export function fenceName({ schema, tenantId = '' }: Placement): string {
  const hash = createHash('sha256').update(tenantId.toLowerCase()).digest('hex').slice(0, 32);
  return `${identifier(schema)}.${MOVED_PREFIX}${hash}`;
}

/** A schema or database refuses by itself, and needs the check only to be paused in good order. */
export function fenceOf(placement: Placement): Fence | undefined {
  const moving = placement.move !== undefined;
  return moving || placement.isolation === 'row'
    ? { name: fenceName(placement), moving }
    : undefined;
}

export function lockKey(name: string): string {
  return `pg_catalog.hashtextextended(${name}, 0)`;
}

/**
 * An expression that gives `paused`, the type's name, or NULL if the tenant may go on.
 * @param name An expression for the fence's name.
 */
export function fenceState(name: string, locks: boolean): string {
  const type = `pg_catalog.to_regclass(${name})::text`;
  if (!locks) return type;
  // Opening any table makes the server catch up with catalog changes from before the lock.
  return `CASE WHEN NOT pg_catalog.pg_try_advisory_xact_lock_shared(${lockKey(name)}) THEN 'paused' WHEN pg_catalog.pg_relation_is_updatable('pg_catalog.pg_am', false) IS NOT NULL THEN ${type} END`;
}

/** An expression that fails unless the tenant may go on. Plain SQL can raise only by a cast. */
export function fenceCheck(name: string, locks: boolean): string {
  return `(${fenceState(name, locks)})::int`;
}

/** Gives the error of a failed check the code and the message of a refusal. */
export function rewordRefusal(error: Error & { code?: string }): void {
  if (error.code !== '22P02') return;
  const code = error.message.includes(MOVED_PREFIX) ? MOVED : PAUSED;
  Object.assign(error, { code, message: REFUSALS[code] });
}
