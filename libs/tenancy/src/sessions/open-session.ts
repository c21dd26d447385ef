import type { ReplicationMode } from 'typeorm';
import { type Context, currentContext } from '../context/context';
import type { PinnedDataSource } from '../typeorm/routed-data-source';
import { ConnectionSession } from './connection-session';
import { JoinedSession } from './joined-session';
import type { Session } from './session';
import { Transaction } from './transaction';

/** The mode that select builders ask for under `splitReads`. */
export const BY_STATEMENT = 'by-statement' as ReplicationMode;

/** What `@ReadOnly()` and `@UseDataSource('primary')` have asked for. */
export type ContextRole = Pick<Context, 'readOnly' | 'primary'>;

/** What was made under a decorator keeps it, and also takes on those that it is used under. */
export function combineRoles(
  a: ContextRole | undefined,
  b: ContextRole | undefined,
): ContextRole | undefined {
  if (!a || !b) return a ?? b;
  return { readOnly: a.readOnly || b.readOnly, primary: a.primary || b.primary };
}

/** The one place where the route decides a statement's transaction, role and right to write. */
export function openSession(
  pinned: PinnedDataSource,
  mode: ReplicationMode,
  role: ContextRole | undefined,
): Session {
  const context = currentContext();
  const readOnly = mode === 'slave' || role?.readOnly === true;
  const transaction = Transaction.in(context);
  if (transaction?.covers(pinned)) return new JoinedSession(transaction, pinned, readOnly);

  const mayUseReplica = !role?.primary;
  if (readOnly) return new ConnectionSession(pinned, { context, readOnly, replica: mayUseReplica });
  if (transaction) {
    return new ConnectionSession(pinned, {
      context,
      readOnly: true,
      replica: false,
      besideTransactionOn: transaction.source,
    });
  }
  const split = mode === BY_STATEMENT && mayUseReplica && pinned.placement.replicas.length > 0;
  return new ConnectionSession(pinned, {
    context,
    readOnly: split,
    replica: split,
    optional: split || undefined,
  });
}
