// What moves and archives ask of an engine. All of it runs as the admin role, on connections of
// its own, and none is on the path of an app's statements.

import type { AdminSession, Sql } from '../administration';
import type { Connection } from '../connection';
import type { Placement } from '../endpoint';
import type { EntityLayout } from '../entity-layout';
import type { Batches, Row, Table } from './tables';
import type { TableReader } from './table-reader';

export interface TransferEngine {
  /** The engines that can read each other's values have one name. */
  readonly name: 'postgres' | 'mysql';
  open(connection: TransferConnection): Promise<TransferSession>;
  /** Whether a move has a table in a placement. It takes one query, on any admin connection. */
  hasMoves(sql: Sql, placement: Placement): Promise<boolean>;
}

/** A connection to a placement, with the driver's client behind it. */
export interface TransferConnection {
  readonly connection: Connection;
  readonly client: unknown;
  readonly placement: Placement;
  readonly layout: EntityLayout;
  /** The runtime role, as a GRANT names it. Absent if it is the admin role. */
  runtimeRole(): Promise<string | undefined>;
  /** Runs `work` in an admin session that keeps migrations out. */
  administer(work: (admin: AdminSession) => Promise<void>): Promise<void>;
  /** Runs `work` on one more connection to the same placement. */
  another<T>(work: (other: TransferConnection) => Promise<T>, options?: object): Promise<T>;
}

export interface TransferSession {
  readonly reader: TableReader;
  /** The placement's tables, without those of extensions. */
  catalog(): Promise<Table[]>;
  /** `snapshot` reads one state. `write` does not fire the triggers that `mute` has changed. */
  begin(kind: 'snapshot' | 'write'): Promise<void>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
  /** Collects changes in a `write` transaction. */
  writer(): Writer;
  /** Whether `error` says that a unique key has the value already. */
  isDuplicate(error: unknown): boolean;
  /** Prepares tables that have just been filled for their first queries. */
  analyze(tables: readonly Table[]): Promise<void>;
  readonly sequences: Sequences;
  readonly triggers: AppTriggers;
  readonly moves: MoveTables;
  readonly fence: FenceKeeper;
}

/** Changes rows in any order. The foreign keys need to hold only at `flush`. */
export interface Writer {
  /** Removes the rows with these keys, or all. Call it for children first, and before any `add`. */
  remove(table: Table, keys?: readonly Row[]): Promise<void>;
  /** @param onRows Told how many rows have been taken. */
  add(table: Table, rows: Batches, onRows?: (count: number) => void): Promise<void>;
  /**
   * Like `add`, with all rows of a table of another session.
   * @param alone Nothing else is written before `flush`.
   */
  copy(table: Table, from: Origin, alone: boolean, onRows: (count: number) => void): Promise<void>;
  /** @param all Every table that is being copied. */
  flush(all: readonly Table[]): Promise<void>;
}

export interface Origin {
  readonly session: TransferSession;
  readonly table: Table;
}

/** The last value of each sequence, by a name that is the same in every placement. */
export type SequenceValues = Record<string, string>;

export interface Sequences {
  /** @param by What gives a column's value: its sequence, its highest key, or the later of the two. */
  read(tables: readonly Table[], by: 'counters' | 'keys' | 'both'): Promise<SequenceValues>;
  /**
   * Moves each sequence past its value. None goes back.
   * @param reserve Leaves room for the keys that the tenant will take in its old placement.
   */
  advance(tables: readonly Table[], values: SequenceValues, reserve?: boolean): Promise<void>;
  /** `advance` alters no table, so it is fit for a move's pause. */
  readonly isQuick: boolean;
}

export interface AppTriggers {
  /** Gives each trigger of the app a condition that is false in a `write` transaction alone. */
  mute(tables: readonly Table[]): Promise<void>;
  unmute(): Promise<void>;
}

/** The message of a pause that finds its move revoked. */
export const REVOKED = 'The move was cancelled by another process. The tenant stays where it is.';

/** The kinds of a log's entries. `all`: any row may have changed. */
export const CHANGE = { insert: 'I', update: 'U', remove: 'D', all: 'A' } as const;

/** A move's own table in a placement, its lock, and the logs of changed rows. */
export interface MoveTables {
  /** Takes the lock that shows that the mover is alive. The session can do nothing else then. */
  hold(id: string): Promise<boolean>;
  isHeld(id: string): Promise<boolean>;
  /** The ids of the moves that have a table here. */
  list(): Promise<string[]>;
  create(id: string): Promise<void>;
  /** Waits for a pause that is under way. The move can begin no other, and so close no fence. */
  revoke(id: string): Promise<void>;
  /** Revokes the move, and removes its logs. It waits for transactions that have used their tables. */
  dropLogs(id: string): Promise<void>;
  /** Like `dropLogs`, and removes the move's table too. */
  drop(id: string): Promise<void>;
  /** Has triggers log the changes of each table, in the table that `logOf` describes. */
  startLogs(id: string, tables: readonly Table[]): Promise<void>;
  forget(log: Table, entries: readonly string[]): Promise<void>;
  /** Cascades and TRUNCATE fire no trigger, so the logs lack what they change. */
  readonly missesChanges: boolean;
}

export interface FenceKeeper {
  /** Makes all that the pause needs. The tenant is still served. */
  install(id: string, tables: readonly Table[]): Promise<void>;
  /**
   * Begins a transaction in which the tenant's own have ended, and no more can begin. `rollback`
   * ends the pause. Resolves to false if they took longer than `waitMs`.
   * @param limitMs After this time, the server ends the pause of a mover that has gone silent.
   */
  pause(id: string, waitMs: number, limitMs: number): Promise<boolean>;
  /** Ends the pause by refusing the tenant for good. Resolves to false if that took over `waitMs`. */
  close(id: string, waitMs: number): Promise<boolean>;
  /** Whether a statement of the pause was stopped for its time. None may take longer than `waitMs`. */
  gaveWay(error: unknown): boolean;
  isClosed(): Promise<boolean>;
  /** Serves the tenant here again. */
  open(): Promise<void>;
  /** Removes what `install` made, and a closed fence does not need. */
  tidy(): Promise<void>;
}
