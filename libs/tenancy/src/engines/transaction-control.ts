// Tells what a statement does to its transaction, from its first words. Sessions and connections
// both ask here, so that they agree on where a transaction begins and ends.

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

/** The first words of all such statements, in any engine's dialect. */
export const CONTROL_WORDS: ReadonlySet<string> = new Set(
  'begin start commit end abort rollback prepare savepoint save release set pragma'.split(' '),
);

/** @param words The statement's first three, in lower case. */
export function transactionControlOf(
  words: (string | undefined)[],
): TransactionControl | undefined {
  const [first, second, third] = words;
  switch (first) {
    case 'begin':
      // MariaDB's BEGIN NOT ATOMIC opens a block of statements.
      return second === 'not' ? undefined : 'begin';
    case 'start':
      return second === 'transaction' ? 'begin' : undefined;
    case 'commit':
    case 'end':
      return 'commit';
    case 'abort':
      return 'rollback';
    case 'rollback':
      return second === 'to' || third === 'to' ? 'rollbackTo' : 'rollback';
    case 'prepare':
      return second === 'transaction' ? 'prepare' : undefined;
    case 'savepoint':
    case 'save':
      return 'savepoint';
    case 'release':
      return 'release';
    case 'set':
      return second === 'transaction' ? 'setTransaction' : undefined;
    case 'pragma':
      return second === 'read_uncommitted' ? 'setTransaction' : undefined;
    default:
      return undefined;
  }
}

export function endsTransaction(control: TransactionControl | undefined): boolean {
  return control === 'commit' || control === 'rollback' || control === 'prepare';
}
