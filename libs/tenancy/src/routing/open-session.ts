import type { ReplicationMode } from 'typeorm';
import { currentRoute } from '../context/route';
import { ConnectionSession } from './connection-session';
import { JoinedSession } from './joined-session';
import type { PinnedDataSource } from './routed-data-source';
import type { Session } from './session';
import { Transaction } from './transaction';

/** The mode that select builders ask for under `splitReads`. */
export const BY_STATEMENT = 'by-statement' as ReplicationMode;

/** The one place where the route decides a statement's transaction, role and right to write. */
export function openSession(view: PinnedDataSource, mode: ReplicationMode): Session {
  const route = currentRoute();
  const readOnly = mode === 'slave' || route?.readOnly === true;
  const transaction = route?.transaction instanceof Transaction ? route.transaction : undefined;
  if (transaction?.covers(view)) return new JoinedSession(transaction, view, readOnly);

  const mayUseReplica = !route?.primary;
  if (readOnly) return new ConnectionSession(view, { route, readOnly, replica: mayUseReplica });
  if (transaction) {
    return new ConnectionSession(view, {
      route,
      readOnly: true,
      replica: false,
      besideTransactionOn: transaction.source,
    });
  }
  const split = mode === BY_STATEMENT && mayUseReplica && view.place.replicas.length > 0;
  return new ConnectionSession(view, {
    route,
    readOnly: split,
    replica: split,
    optional: split || undefined,
  });
}
