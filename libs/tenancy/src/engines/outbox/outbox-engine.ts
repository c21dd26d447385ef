// What the outbox asks of an engine. One pair of tables serves all tenants of a physical database.
// A tenant's connection can add rows to them, and only the relay's binding can read any.

import type { AdminSession, Sql } from '../administration';
import type { BindingSettings } from '../connection';
import type { Placement } from '../endpoint';
import type { Claim, MessageRef, NewMessage, Queue, StoredMessage } from './rows';

export type Row = Record<string, unknown>;

/** Runs one statement under the relay's binding. Its parameters are written as `?`. */
export type RelaySql = (
  text: string,
  parameters?: unknown[],
) => Promise<{ rows: Row[]; affected: number }>;

export interface DriverStatement {
  readonly sql: string;
  readonly parameters: unknown[];
}

/** Where a tenant's statement adds a row. */
export interface InsertTarget {
  readonly source: string;
  readonly placement: Placement;
  /** The database that has the tables. */
  readonly database: string | undefined;
}

/** `behind`: the tables are older than this release, or the runtime role has the wrong rights. */
export type TableStatus = 'missing' | 'behind' | 'current';

/** The statements that differ between engines, for one data source's rows in one database. */
export interface OutboxDialect {
  /** An expression for the database's time. */
  readonly now: string;
  /** The names under which the relay reaches the tables. */
  readonly messages: string;
  readonly inbox: string;
  /** The same, for statements that change rows by their primary key, and must lock no other. */
  readonly messagesByKey: string;
  readonly inboxByKey: string;
  /** @param isDedicated The database is one tenant's, so its rows need no hiding. */
  status(isDedicated: boolean): Promise<TableStatus>;
  /** Each queue that has messages, with the time until its first is due. It reads one row of each. */
  queues(): Promise<(Queue & { dueInMs: number })[]>;
  /**
   * Claims up to `count` due messages of each queue, and gives the turn to those that are the first
   * of their key. It waits for no lock of the app's.
   */
  claim(wanted: readonly (Queue & { count: number })[], claim: Claim): Promise<StoredMessage[]>;
  /** Each key's first message, leaving some messages out. */
  firstOfKeys(hashes: readonly string[], except: readonly number[]): Promise<MessageRef[]>;
  /** Inserts the rows that break no unique key. */
  insertMissing(table: string, columns: readonly string[], rows: unknown[][]): ReturnType<RelaySql>;
  /** Makes the tables refuse a tenant that a move has taken away. Absent where its own fence does. */
  closeFence?(tenant: string, move: string): Promise<unknown>;
  openFence?(tenant: string): Promise<unknown>;
}

export interface OutboxEngine {
  /** Gives a row if a lone statement runs above READ COMMITTED, where it can fail others' transactions. */
  readonly findStrictIsolation?: string;
  /** The database whose tables serve a placement. */
  databaseOf(placement: Placement, ofSource: Placement): string | undefined;
  /** Whether that database has the tables. `sql` runs in a placement that they serve. */
  isMade(sql: Sql, database: string | undefined): Promise<boolean>;
  relaySettings(database: string | undefined): BindingSettings;
  /** A statement whose parameters are written as `?`, as the driver wants it. */
  forDriver(sql: string, parameters: unknown[]): DriverStatement;
  dialect(sql: RelaySql, source: string): OutboxDialect;
  /** Makes or upgrades the tables, and grants them. It leaves those of a newer release as they are. */
  migrate(admin: AdminSession): Promise<void>;
  /** Makes the fence that `closeFence` closes. */
  installFence?(admin: AdminSession, source: string, tenant: string, move: string): Promise<void>;
  addMessage(target: InsertTarget, message: NewMessage): DriverStatement;
  /** It affects no row if the record is there already. */
  addInboxRecord(target: InsertTarget, tenant: string, id: string): DriverStatement;
  /** Whether instances can tell each other of a message, by LISTEN and NOTIFY. */
  readonly notifies: boolean;
}

/** The comment on the messages' table, which says how many migrations have run. */
export function versionComment(version: number): string {
  return `tenancy:v${version}:`;
}

export function versionIn(comment: unknown): number {
  return Number(/^tenancy:v(\d+):/.exec(String(comment))?.[1] ?? 0);
}

/** As many `?` as there are values. */
export function marks(values: readonly unknown[]): string {
  return values.map(() => '?').join(', ');
}
