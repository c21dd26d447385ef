// One physical connection, as pools and sessions see it, and the binding that confines it to a
// tenant. Every statement runs under the binding that it was given, and nothing of one tenant is
// left on a connection when it serves the next.

import type { Readable } from 'node:stream';
import type { DataSource, QueryRunner } from 'typeorm';
import type { Fence } from './fence';
import type { ServerView } from './server-view';

/** Values such as the search path or the tenant's id, under each engine's own names. */
export type BindingSettings = Readonly<Record<string, string>>;

/** The settings that confine a connection to a tenant. */
export interface Binding {
  readonly settings: BindingSettings;
  /** The database refuses writes. */
  readonly readOnly: boolean;
  /** Empty for no tenant. When it changes, what statements may have left behind is reset. */
  readonly tenantKey: string;
  /** Tells the tenant from an earlier one with its id. */
  readonly creation?: string;
  /** The log position will be needed after a write, so the engine may fetch it with the write. */
  readonly wantsPosition?: boolean;
  readonly fence?: Fence;
}

/** What a SELECT returns. Not every driver counts the rows. */
export interface Rows {
  readonly rows: unknown[];
  readonly rowCount?: number | null;
}

/** The kind of server that a connection is to. */
export type Role = 'primary' | 'replica';

/** Methods that may return nothing do so when there is nothing to wait for, which saves a promise. */
export interface Connection {
  /** False once it is lost or closed. */
  readonly usable: boolean;
  /** Absent where the engine cannot ask. Such a connection is left to its driver's time-outs. */
  readonly server?: ServerView;
  /** Whether the next move is the server's. */
  readonly awaitsAnswer: boolean;
  /** A number that changes whenever the server takes or sends something. */
  readonly progress: number;
  /** A statement of this lease has left state, such as a lock or a temporary table. */
  readonly hasState: boolean;
  readonly inTransaction: boolean;
  /** Readies the connection for a new lease, before any statement. */
  bind(binding: Binding): Promise<void> | undefined;
  /** A TypeORM runner whose statements go to this connection under `binding`. */
  runner(dataSource: DataSource, binding: Binding): QueryRunner;
  /** Runs one SELECT under `binding`, as a runner would, without one. */
  select?(sql: string, parameters: unknown[], binding: Binding): Promise<Rows>;
  /** Records that a statement may leave state behind, such as a lock or a temporary table. */
  trackState(sql: string, raw: boolean): void;
  /** Streams a statement's rows. Other statements wait until the stream has ended. */
  stream(sql: string, parameters: unknown[] | undefined, binding: Binding): Promise<Readable>;
  /** The client that `QueryRunner.connect()` gives the app. It keeps the binding. */
  expose(binding: Binding): Promise<unknown>;
  /**
   * The position in the log: written, on a primary; replayed, on a replica. Empty if unknown.
   * @param timeline The one that a replica is known to follow.
   */
  position(role: Role, timeline?: number): Promise<string>;
  /** On a replica: an upper bound in ms on how far it is behind, if the server can tell. */
  replayAge(): Promise<number | undefined>;
  /** Runs work on the driver's client in its turn, where the watchdog sees it wait. */
  enqueue<T>(work: () => Promise<T>): Promise<T>;
  /** Rejects unless the server answers. */
  ping(): Promise<unknown>;
  /** Rolls back and resets whatever a lease has left, before the connection is pooled again. */
  clean(): Promise<void> | undefined;
  close(): Promise<void>;
  /** Closes the socket without waiting for the server. What is running fails with `reason`. */
  destroy(reason: Error): void;
}
