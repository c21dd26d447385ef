// A session is one query runner's use of leases. `openSession` gives each runner one of two kinds:
// a `ConnectionSession`, with a lease of its own, or a `JoinedSession`, which uses a transaction's.
// A session serves one pinned data source for its whole life.

import type { Readable } from 'node:stream';
import type { QueryRunner } from 'typeorm';
import type { LeaseTerms } from './lease';

/** One of TypeORM's transaction isolation levels, such as `'SERIALIZABLE'`. */
export type IsolationLevel = NonNullable<Parameters<QueryRunner['startTransaction']>[0]>;

export interface Statement {
  readonly sql: string;
  readonly parameters: unknown[] | undefined;
  /** True for SQL from TypeORM's builders, which ask for a structured result. False for raw SQL. */
  readonly structured: boolean;
  /** It only keeps the query cache's table, so it is no write of the request. */
  readonly isForCache?: boolean;
  /** Gives the statement to send, if that depends on the placement, which a move may change. */
  readonly forLease?: (terms: LeaseTerms) => Statement;
}

/** Each method takes the runner that the app holds, which is the one that subscribers are given. */
export interface Session {
  readonly readOnly: boolean;
  readonly inTransaction: boolean;
  /** The session's own connection has failed. */
  readonly lost?: boolean;
  /** TRUNCATE would commit a transaction that this runner has only joined. */
  readonly mustNotCommit: boolean;
  query(runner: QueryRunner, statement: Statement): Promise<unknown>;
  stream(runner: QueryRunner, statement: Statement): Promise<Readable>;
  /** Resolves to the driver's client, for `QueryRunner.connect()`. */
  connect(runner: QueryRunner): Promise<unknown>;
  /** Starts a transaction, or a savepoint inside one. */
  begin(runner: QueryRunner, level?: IsolationLevel): Promise<void>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
  /** Gives up the lease until the next statement. Inside a transaction it cannot, and returns false. */
  pause(): boolean;
  /** Sends later statements to the primary. It is not called inside a transaction. */
  leaveReplica?(): void;
  release(): Promise<void>;
}
