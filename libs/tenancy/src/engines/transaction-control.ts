// Tells what a statement does to its transaction, from its first words. Sessions and connections
// both ask here, so that they agree on where a transaction begins and ends.

import { firstWord, fromFirstWord } from './statements';

/** `commit`, `rollback` and `prepare` end the whole transaction; the last four stay inside it. */
export type TransactionControl =
  | 'begin'
  | 'commit'
  | 'rollback'
  | 'prepare'
  | 'savepoint'
  | 'release'
  | 'rollbackTo'
  | 'setTransaction';

/** Classifies the first statement of `sql`, in any engine's dialect. */
export function transactionControlOf(sql: string): TransactionControl | undefined {
  switch (firstWord(sql)) {
    case 'begin':
      // MariaDB's BEGIN NOT ATOMIC opens a block of statements.
      return wordAt(sql, 1) === 'not' ? undefined : 'begin';
    case 'start':
      return wordAt(sql, 1) === 'transaction' ? 'begin' : undefined;
    case 'commit':
    case 'end':
      return 'commit';
    case 'abort':
      return 'rollback';
    case 'rollback':
      return wordAt(sql, 1) === 'to' || wordAt(sql, 2) === 'to' ? 'rollbackTo' : 'rollback';
    case 'prepare':
      return wordAt(sql, 1) === 'transaction' ? 'prepare' : undefined;
    case 'savepoint':
    case 'save':
      return 'savepoint';
    case 'release':
      return 'release';
    case 'set':
      return wordAt(sql, 1) === 'transaction' ? 'setTransaction' : undefined;
    case 'pragma':
      return wordAt(sql, 1) === 'read_uncommitted' ? 'setTransaction' : undefined;
    default:
      return undefined;
  }
}

export function endsTransaction(control: TransactionControl | undefined): boolean {
  return control === 'commit' || control === 'rollback' || control === 'prepare';
}

/** Whether `sql` is this one keyword and nothing else, as TypeORM sends it. */
export function isPlain(keyword: 'commit' | 'rollback', sql: string): boolean {
  return firstWord(sql) === keyword && fromFirstWord(sql).trimEnd().length === keyword.length;
}

/** The word at `index`, in lower case and past any comments. Empty once other text intervenes. */
function wordAt(sql: string, index: number): string {
  const word = firstWord(sql);
  return index === 0 ? word : wordAt(fromFirstWord(sql).slice(word.length), index - 1);
}
