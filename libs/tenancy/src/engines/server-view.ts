// What a connection can tell of the server at its other end. Failover, the watchdog and the replica
// monitor ask here. Every question works with an ordinary role's rights.

/** A server's part in replication. What the server will not tell is absent. */
export interface ServerStatus {
  /** Differs between servers, and may change when one restarts. */
  readonly id: string;
  readonly writable: boolean;
  /** Whether it applies another server's log. */
  readonly replaying?: boolean;
  /** The same for a primary and all its copies. */
  readonly system?: string;
  /** Grows with each promotion in a `system`. On a replica it may be out of date for minutes. */
  readonly timeline?: number;
  /** Other servers take writes beside it, as in Galera or Citus. */
  readonly hasPeers: boolean;
}

/** Transactions on a primary, with the outcome of each. No other history has the same. */
export type HistoryProof = ReadonlyMap<string, boolean>;

export interface ServerView {
  /** As in `ServerStatus`, when the connection was opened. */
  readonly id: string;
  /** As in `ServerStatus`, as last seen on this connection. */
  readonly writable: boolean;
  /** The server's number for this connection. Absent behind a pooler, which hides it. */
  readonly backend: number | undefined;
  /** As in `ServerStatus`, on a server that has peers. */
  readonly system?: string;
  status(): Promise<ServerStatus>;
  /** The backends of this login that are working on a statement. */
  busyBackends(): Promise<number[]>;
  /** On a primary: writes a few empty transactions to its log. */
  writeProof?(): Promise<HistoryProof>;
  /** On a replica: whether it has replayed those transactions. */
  hasProof?(proof: HistoryProof): Promise<boolean>;
}
