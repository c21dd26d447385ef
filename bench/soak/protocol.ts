import type { TenancyStats } from '../../libs/tenancy/src';
import type { Plan } from './plan';

export interface AppSettings {
  plan: Plan;
  url: string;
  adminUrl: string;
  replicaUrls: string[];
  registryUrl: string;
}

/** Operations `from` to before `to`, over the first `roster` tenants. */
export interface Batch {
  from: number;
  to: number;
  roster: number;
}

/** Bits of an operation's outcome. A write may be acknowledged and the read after it fail. */
export const ACKNOWLEDGED = 1;
export const SUCCEEDED = 2;
export const ON_REPLICA = 4;
export const SAW_FOREIGN_ROW = 8;
export const MISSED_OWN_ROW = 16;
export const STALE = 32;

export interface Failure {
  tenant: number;
  code: string;
  message: string;
}

export interface BatchResult {
  /** One for each operation. */
  outcomes: Uint8Array;
  failures: Failure[];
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
  run(batch: Batch, peerPort: number): Promise<BatchResult>;
  create(tenant: number): Promise<unknown>;
  suspend(tenant: number): Promise<unknown>;
  resume(tenant: number): Promise<unknown>;
  /** As this process sees it; nothing if it cannot tell. */
  statusOf(tenant: number): Promise<string | undefined>;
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
