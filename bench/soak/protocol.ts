import type { Isolation, TenancyStats } from '../../libs/tenancy/src';
import type { Kind, Plan, Release, Way } from './plan';

export interface AppSettings {
  plan: Plan;
  way: Way;
  release: Release;
  url: string;
  adminUrl: string;
  replicaUrls: string[];
  registryUrl: string;
}

/** An operation to run. */
export interface Order {
  number: number;
  kind: Kind;
  tenant: number;
}

export interface Batch {
  orders: Order[];
  peerPort: number;
  /** The port of a replica that does not follow the primary. */
  leftBehind?: number;
}

/** Bits of an operation's outcome. A write may be acknowledged and the read after it fail. */
export const ACKNOWLEDGED = 1;
export const SUCCEEDED = 2;
export const ON_REPLICA = 4;
export const SAW_FOREIGN_ROW = 8;
export const MISSED_OWN_ROW = 16;
export const STALE = 32;
export const ON_REPLICA_LEFT_BEHIND = 64;
/** It failed with no `outcomeUnknown`, before any acknowledgement. */
export const REFUSED = 128;

export interface Failure {
  tenant: number;
  code: string;
  message: string;
}

export interface BatchResult {
  /** One for each operation. */
  outcomes: Uint8Array;
  failures: Failure[];
  /** When this process itself first had a write acknowledged, by `Date.now()`. */
  firstWriteAt?: number;
}

export interface Vitals {
  /** After a full collection. */
  heapBytes: number;
  /** What was logged, and what was thrown and not caught, since the last call. */
  logs: string[];
  uncaught: string[];
}

/** What the soak asks of an app process, over IPC. */
export interface Commands {
  /** Resolves to its HTTP port. */
  boot(settings: AppSettings): Promise<number>;
  /** Uses each of the first tenants once, which sets up those that another process created. */
  warmUp(): Promise<void>;
  run(batch: Batch): Promise<BatchResult>;
  create(tenant: number): Promise<unknown>;
  suspend(tenant: number): Promise<unknown>;
  resume(tenant: number): Promise<unknown>;
  /** Resolves to the pause in ms. The old data is dropped. */
  move(tenant: number, isolation: Isolation): Promise<number>;
  /** Whether its record, as this process sees it, still notes a move. */
  isMoving(tenant: number): Promise<boolean>;
  /** As this process sees it; nothing if it cannot tell. */
  statusOf(tenant: number): Promise<string | undefined>;
  /** How many messages the outbox has yet to deliver or park. */
  undelivered(): Promise<number>;
  vitals(): Vitals;
  stats(): TenancyStats;
  /** Closes the app and leaves the process running. */
  close(): Promise<void>;
}

export interface Call {
  id: number;
  command: keyof Commands;
  args: unknown[];
}

export interface Reply {
  id: number;
  result?: unknown;
  error?: string;
}
