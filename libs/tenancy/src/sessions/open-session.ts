// Chooses the session of a new query runner: which transaction it joins, or else its mode.
// `RoutedDataSource.createQueryRunner` calls it once the tenant and the data source are fixed.
// The runner keeps this choice, as it keeps its tenant, in whatever context it is used later.

import type { ReplicationMode } from 'typeorm';
import { currentContext } from '../context/context';
import { ConnectionSession } from './connection-session';
import { JoinedSession } from './joined-session';
import type { PinnedDataSource } from './pinned-data-source';
import type { Session } from './session';
import { type ContextRole, modeFor } from './session-mode';
import { Transaction } from './transaction';

/** The replication mode that select builders ask for under `splitReads`. */
export const BY_STATEMENT = 'by-statement' as ReplicationMode;

export function openSession(
  pinned: PinnedDataSource,
  replication: ReplicationMode,
  role: ContextRole | undefined,
): Session {
  const context = currentContext();
  const readOnly = replication === 'slave' || role?.readOnly === true;
  const primary = role?.primary === true;
  const transaction = Transaction.in(context);
  if (transaction?.covers(pinned)) return new JoinedSession(transaction, pinned, readOnly);

  let mode = modeFor({ readOnly, primary });
  if (mode === 'readWrite') {
    const splits = replication === BY_STATEMENT && !primary && pinned.placement.replicas.length > 0;
    if (transaction) mode = 'besideTransaction';
    else if (splits) mode = 'splitRead';
  }
  return new ConnectionSession(pinned, mode, context);
}
