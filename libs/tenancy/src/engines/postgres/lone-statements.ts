// Statements that PostgreSQL refuses beside others in a transaction: VACUUM, CONCURRENTLY, and a
// procedure that commits. Their binding is set for the database session and reset after them, all
// before one Sync message. A pooler keeps the backend until that Sync, so no one else sees it.

import { MAY_COMMIT_INSIDE, POSTGRES } from '../dialect';
import type { ExtraStatements } from './extra-statements';
import type { BindingStatements } from './binding';
import { ADMIN_SETTING } from './names';

const ALWAYS = ['vacuum', 'cluster', 'reindex', 'discard', 'call'];
const DDL = ['create', 'alter', 'drop'];
const LONE_DDL = /^\s*\w+\s+(?:database|tablespace|subscription|system)\b|\bconcurrently\b/i;
const MAY_COMMIT = /\b(?:commit|rollback|call)\b/i;

/** Ends the transaction that earlier messages have opened. A bare COMMIT would log a warning. */
const END_IMPLICIT = [{ text: 'BEGIN' }, { text: 'COMMIT' }];

/** Whether a text is one statement that may have to run alone. Running any other so is harmless. */
export function runsAlone(text: string): boolean {
  const word = POSTGRES.firstWord(text);
  if (word === 'do' ? !MAY_COMMIT.test(text) : !ALWAYS.includes(word) && !DDL.includes(word))
    return false;
  const [[code = '', ...more] = []] = POSTGRES.readings(text);
  return more.length === 0 && (!DDL.includes(word) || LONE_DDL.test(code));
}

/** What to send around such a statement. */
export function aroundLoneStatement(
  statement: string,
  binding: BindingStatements,
  pooled: boolean,
): ExtraStatements {
  // DDL reads past the policies anyway, so only a procedure gets the setting that opens them.
  const isProcedure = MAY_COMMIT_INSIDE.includes(POSTGRES.firstWord(statement));
  const set = binding.commands
    .filter((_, index) => isProcedure || binding.names[index] !== ADMIN_SETTING)
    .map(({ text }) => ({ text: text.replace('SET LOCAL', 'SET') }));
  return {
    before: [...binding.check(false), ...set, ...END_IMPLICIT],
    after: [...END_IMPLICIT, ...binding.names.map((name) => ({ text: `RESET ${name}` }))],
    asText: false,
    holdsSync: pooled,
  };
}
