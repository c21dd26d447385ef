// Runs the library's own DDL on tables that are in use. A statement that waits for a table's lock
// holds up everyone behind it, so each wait is short and is tried again after a pause.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Sql } from '../administration';
import { driverErrorOf } from '../engine';

// MySQL takes no shorter wait.
const WAIT_SECONDS = 1;
const PAUSE_MS = 1_000;
const TIMED_OUT_OR_DEADLOCKED = [1205, 1213];

/** Ends a SELECT that locks its rows for reading. */
export const SHARED_LOCK = '/*!80000 FOR SHARE */ /*M! LOCK IN SHARE MODE */';
/** The errors of a locking read with NOWAIT. */
export const LOCK_IS_HELD = [1205, 3572];

/**
 * Sends DDL, and leaves the connection usable if it fails. DDL commits an open transaction before it
 * runs. The connection takes that for a rollback, and refuses all else until it is sent one.
 */
export async function sendDdl<T>(sql: Sql, send: () => Promise<T>): Promise<T> {
  try {
    return await send();
  } catch (error) {
    await sql('DO 0')
      .catch(() => sql('ROLLBACK'))
      .catch(() => undefined);
    throw error;
  }
}

/** A connection that may be able to send DDL without ever waiting for its lock. */
export type DdlSql = Sql & {
  /** Resolves to false if the lock was never free. */
  withoutWaiting?(statement: string): Promise<boolean>;
};

export function changeTable(sql: DdlSql, table: string, statement: string): Promise<void> {
  return whenUnlocked(sql, `The table "${table}"`, statement, 30);
}

/** @param subject What the statement locks, as the start of an error's message. */
export async function whenUnlocked(
  sql: DdlSql,
  subject: string,
  statement: string,
  seconds: number,
): Promise<void> {
  if (await sql.withoutWaiting?.(statement)) return;
  await sql(`SET @tenancy_wait = @@lock_wait_timeout, lock_wait_timeout = ${WAIT_SECONDS}`);
  try {
    for (let waited = 0; waited < seconds; waited += WAIT_SECONDS + PAUSE_MS / 1000) {
      try {
        return void (await sendDdl(sql, () => sql(statement)));
      } catch (error) {
        if (!TIMED_OUT_OR_DEADLOCKED.includes(driverErrorOf(error).errno ?? 0)) throw error;
      }
      await sleep(PAUSE_MS);
    }
  } finally {
    await sql('SET lock_wait_timeout = @tenancy_wait');
  }
  throw new Error(
    `${subject} stayed locked by another transaction for ${seconds} s. End that transaction, and try again`,
  );
}
