// Runs the library's own DDL on tables that are in use. A statement that waits for a table's lock
// holds up everyone behind it, so each wait is short and is tried again after a pause.

import type { Sql } from '../administration';
import { literal } from './quoting';

// Shorter than the server's default deadlock_timeout, so that this side gives way and no request.
const WAIT = '200ms';
// With this, an attempt takes a second.
const PAUSE_SECONDS = 0.8;

export function changeTable(sql: Sql, table: string, statements: string[]): Promise<void> {
  return whenUnlocked(sql, `The table "${table}"`, statements, 30);
}

/**
 * Runs all of the statements or none, inside a transaction or outside one.
 * @param subject What they lock, as the start of an error's message.
 */
export async function whenUnlocked(
  sql: Sql,
  subject: string,
  statements: string[],
  seconds: number,
): Promise<void> {
  if (statements.length === 0) return;
  const busy = `${subject} stayed locked by another transaction for ${seconds} s. End that transaction, and try again`;
  const block = `DECLARE earlier text := current_setting('lock_timeout');
    BEGIN
      FOR attempt IN 1..${seconds} LOOP
        BEGIN
          PERFORM set_config('lock_timeout', '${WAIT}', true);
          ${statements.map((statement) => `EXECUTE ${literal(statement)};`).join('\n')}
          PERFORM set_config('lock_timeout', earlier, true);
          RETURN;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN PERFORM pg_sleep(${PAUSE_SECONDS});
        END;
      END LOOP;
      RAISE lock_not_available USING MESSAGE = ${literal(busy)};
    END`;
  await sql(anonymousBlock(block));
}

/** A statement that does nothing if it fails, and leaves its transaction usable. */
export function unlessItFails(statement: string, errors = 'OTHERS'): string {
  return anonymousBlock(`BEGIN EXECUTE ${literal(statement)}; EXCEPTION WHEN ${errors} THEN END`);
}

export function anonymousBlock(body: string): string {
  let tag = '$tenancy$';
  for (let count = 1; body.includes(tag); count++) tag = `$tenancy${count}$`;
  return `DO ${tag}${body}${tag}`;
}
