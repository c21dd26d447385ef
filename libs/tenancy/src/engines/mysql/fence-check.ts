// The checks of a fence that a connection sends ahead of a statement, where the statement would not meet
// the fence by itself.

import { driverErrorOf } from '../engine';
import { type Fence, MOVED, PAUSED, REFUSALS } from '../fence';
import { MYSQL } from '../dialect';
import { LOCK_IS_HELD, SHARED_LOCK } from './locking';
import { SHARED_ROW } from './names';
import { FENCE_FUNCTION } from './row-fence';

/** Runs a query, and resolves to its one value. */
type Ask = (query: string) => Promise<string>;

const NO_SUCH_ROUTINE = 1305;

/**
 * During the move of a tenant's own database. It holds a TRUNCATE back, which fires no trigger, and
 * keeps a statement from waiting for the RENAME that ends the move. Resolves to whether it has checked.
 */
export async function checkOwnFence(
  ask: Ask,
  { name, lock }: Fence,
  sql: string,
): Promise<boolean> {
  if (MYSQL.isAboutLastStatement(sql)) return false;
  const state = `IF(IS_USED_LOCK(${lock}) IS NOT NULL, '${PAUSED}', IF(closed, '${MOVED}', ''))`;
  const sqlState = await ask(
    `SELECT ${state} FROM ${name} WHERE id = ${SHARED_ROW} ${SHARED_LOCK} NOWAIT`,
  )
    // The table is missing before the move has made it, and after.
    .catch((error: unknown) =>
      LOCK_IS_HELD.includes(driverErrorOf(error).errno ?? 0) ? PAUSED : '',
    );
  if (sqlState !== PAUSED && sqlState !== MOVED) return true;
  throw Object.assign(new Error(REFUSALS[sqlState]), { sqlState, isUnsent: true });
}

/** For a row tenant's statement that names a sequence, which has no view to check the fence. */
export async function checkRowFence(ask: Ask): Promise<void> {
  await ask(`SELECT ${FENCE_FUNCTION}()`).catch((error: unknown) => {
    // The function is missing until the first tenant moves.
    if (driverErrorOf(error).errno !== NO_SUCH_ROUTINE) throw error;
  });
}
