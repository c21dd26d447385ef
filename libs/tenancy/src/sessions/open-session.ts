import type { ReplicationMode } from 'typeorm';
import { currentRoute, type Route } from '../context/context';
import { ConnectionSession } from './connection-session';
import { JoinedSession } from './joined-session';
import type { PinnedDataSource } from '../typeorm/routed-data-source';
import type { Session } from './session';
import { Transaction } from './transaction';

/** The mode that select builders ask for under `splitReads`. */
export const BY_STATEMENT = 'by-statement' as ReplicationMode;

/** What `@ReadOnly()` and `@UseDataSource('primary')` have asked for. */
export type RouteRole = Pick<Route, 'readOnly' | 'primary'>;

/** What was made under a decorator keeps it, and also takes on those that it is used under. */
export function combineRoles(
  a: RouteRole | undefined,
  b: RouteRole | undefined,
): RouteRole | undefined {
  if (!a || !b) return a ?? b;
  return { readOnly: a.readOnly || b.readOnly, primary: a.primary || b.primary };
}

/** The one place where the route decides a statement's transaction, role and right to write. */
export function openSession(
  view: PinnedDataSource,
  mode: ReplicationMode,
  role: RouteRole | undefined,
): Session {
  const route = currentRoute();
  const readOnly = mode === 'slave' || role?.readOnly === true;
  const transaction = route?.transaction instanceof Transaction ? route.transaction : undefined;
  if (transaction?.covers(view)) return new JoinedSession(transaction, view, readOnly);

  const mayUseReplica = !role?.primary;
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
