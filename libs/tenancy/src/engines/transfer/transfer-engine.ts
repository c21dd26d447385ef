// What moves and archives ask of an engine. All of it runs as the admin role, on connections of
// its own, and none is on the path of an app's statements.

import type { AdminSession, Sql } from '../administration';
import type { Connection } from '../connection';
import type { Placement } from '../endpoint';
import type { EntityLayout } from '../entity-layout';
import type { Inventory, Sequence } from '../inventory';
import type { Batches, Constraint, Filter, Partition, Row, Table } from './tables';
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
  /** The most that one value, as it is stored, and one row, as text, may have to be copied here. */
  readonly limits: { readonly valueBytes: number; readonly rowBytes: number };
  /** Foreign keys are off in a `write` transaction, so rows that refer to nothing may be stored. */
  readonly allowsOrphans: boolean;
  inventory(): Promise<Inventory>;
  /** Begins a transaction that reads one state of some tables. No DDL or TRUNCATE changes them in it. */
  snapshot(tables: readonly Table[]): Promise<void>;
  /** Begins a transaction that does not fire the triggers that `mute` has changed. */
  write(): Promise<void>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
  /** Collects changes in a `write` transaction. */
  writer(): Writer;
  /** Whether `error` says that a unique key has the value already. */
  isDuplicate(error: unknown): boolean;
  /** Prepares tables that have just been filled for their first queries. */
  analyze(tables: readonly Table[]): Promise<void>;
  /** Absent where the engine has none of what it changes. */
  readonly schema?: SchemaEditor;
  readonly sequences: Sequences;
  readonly triggers: AppTriggers;
  readonly moves: MoveTables;
  readonly fence: FenceKeeper;
  readonly kept: KeptTables;
}

/** A constraint that the copy's rows could not be written under. */
export interface LiftedConstraint extends Constraint {
  readonly table: Table;
}

/** Changes to a tenant's own schema or database while it is filled. */
export interface SchemaEditor {
  addPartitions(partitions: readonly Partition[]): Promise<void>;
  lift(constraints: readonly LiftedConstraint[]): Promise<void>;
  /** Adds them again without reading any row. */
  restore(constraints: readonly LiftedConstraint[]): Promise<void>;
  /** Checks the rows against those that were valid before. It holds up no write. */
  validate(constraints: readonly LiftedConstraint[]): Promise<void>;
  /** A text that changes whenever a materialized view is refreshed. */
  lastRefresh(): Promise<string>;
  refreshViews(): Promise<void>;
  /** The materialized views that hold rows of some tables, each after those that it reads. */
  viewsOver(tables: readonly Table[]): Promise<MaterializedView[]>;
}

export interface MaterializedView {
  readonly name: string;
  /** The admin role may refresh it, and no policy would leave a tenant's rows out. */
  readonly canRefresh: boolean;
  refresh(): Promise<void>;
}

/** Changes rows in any order, and sets off no cascade. The foreign keys need to hold only at `flush`. */
export interface Writer {
  /** Removes the rows with these keys, or all. Call it for children first, and before any `add`. */
  remove(table: Table, keys?: readonly Row[]): Promise<void>;
  /** @param onRows Told how many rows have been taken. */
  add(table: Table, rows: Batches, onRows?: (count: number) => void): Promise<void>;
  /**
   * Like `add`, with rows of another session.
   * @param alone Nothing else is written before `flush`.
   */
  copy(table: Table, from: Origin, alone: boolean, onRows: (count: number) => void): Promise<void>;
  /** @param all Every table that is being copied. */
  flush(all: readonly Table[]): Promise<void>;
}

export interface Origin {
  readonly session: TransferSession;
  readonly table: Table;
  readonly filter?: Filter | undefined;
}

/**
 * The last number that each sequence has given, by its name. One that has given none has the number
 * that is a step before its first.
 */
export type SequenceValues = Map<string, bigint>;

export interface Sequences {
  read(sequences: readonly Sequence[]): Promise<SequenceValues>;
  /** Moves each sequence that has a value past that, while others use it. None goes back. */
  advance(sequences: readonly Sequence[], values: SequenceValues): Promise<void>;
  /** Like `advance`, for sequences that no one uses. They may go back, though no counter does. */
  restart(sequences: readonly Sequence[], values: SequenceValues): Promise<void>;
  /** Makes a sequence, or gives the one that is there these options. */
  define(sequence: Sequence): Promise<void>;
}

export interface AppTriggers {
  /** Gives each trigger of the app a condition that is false in a `write` transaction alone. */
  mute(tables: readonly Table[], only?: 'DELETE'): Promise<void>;
  /** Throws what `mute` would be refused for. */
  requireMutable?(tables: readonly Table[], only?: 'DELETE'): Promise<void>;
  /** Whether `mute` has anything to do, or has done it. */
  exist(tables: readonly Table[], only?: 'DELETE'): Promise<boolean>;
  unmute(): Promise<void>;
  /** Runs `work`, which changes triggers, while no move changes or reads any. */
  alone<T>(work: () => Promise<T>): Promise<T>;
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
  /** Deletes the entries that meet a condition on their number, `entry`. */
  forget(log: Table, condition: string): Promise<void>;
  /** Texts that change when a table or a sequence comes or goes, and when a log's trigger does. It is quick. */
  stamp(id: string): Promise<{ tables: string; triggers: string }>;
  /** Notes whether whole tables were found equal to the copy. In a pause, it counts once the fence closes. */
  setCompared(id: string, isCompared: boolean): Promise<void>;
  isCompared(id: string): Promise<boolean>;
  /** Cascades and TRUNCATE fire no trigger, so the logs lack what they change. */
  readonly missesChanges: boolean;
}

/** One of the app's tables, and the one that holds a moved row tenant's old rows of it. */
export interface KeptPair {
  readonly table: Table;
  readonly kept: Table;
}

/** The tables that hold the tenant's old rows. Each has the columns `c0`, `c1` and so on. */
export interface KeptTables {
  list(): Promise<string[]>;
  commentOn(name: string): Promise<string>;
  create(name: string, like: Table, comment: string): Promise<void>;
  drop(name: string): Promise<void>;
  /** Inserts their rows into the app's tables, in a `write` transaction. */
  copyBack(pairs: readonly KeptPair[]): Promise<void>;
}

export interface FenceKeeper {
  /** Makes all that the pause needs. The tenant is still served. */
  install(id: string, tables: readonly Table[], sequences: readonly Sequence[]): Promise<void>;
  /** Whether no one can take a number from a sequence during the pause. */
  holds(sequence: Sequence): boolean;
  /**
   * Begins a transaction in which the tenant's own have ended, and no more can begin. `rollback`
   * ends the pause. Resolves to false if they took longer than `waitMs`.
   * @param limitMs After this time, the server ends the pause of a mover that has gone silent.
   */
  pause(id: string, waitMs: number, limitMs: number): Promise<boolean>;
  /**
   * Ends the pause by refusing the tenant for good, in all tables or in none. Resolves to false if
   * that took over `waitMs`.
   */
  close(id: string, waitMs: number): Promise<boolean>;
  /** Finishes what closing has begun, and frees others from the old data. It can be repeated. */
  seal(): Promise<void>;
  /** Whether a statement of the pause was stopped for its time. None may take longer than `waitMs`. */
  gaveWay(error: unknown): boolean;
  isClosed(): Promise<boolean>;
  /** Whether the old data may have rows that its copy lacks, so that it must not be deleted unasked. */
  isUnchecked(): Promise<boolean>;
  setUnchecked(isUnchecked: boolean): Promise<void>;
  /** Serves the tenant here again. */
  open(): Promise<void>;
  /** Removes what `install` made, and a closed fence does not need. */
  tidy(): Promise<void>;
}
