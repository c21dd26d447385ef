// What a pool is told: the app's `pool` option, and the settings that are made of it.

import type { Engine } from '../engines/engine';

/** A data source's `pool` option. Times are in milliseconds. */
export interface PoolOptions {
  /** Connections that the idle time-out leaves open. The budget may still take them. Default: 0. */
  min?: number;
  /** How many of one pool's connections a single tenant may hold. Default: four fifths of a shared pool. */
  maxPerTenant?: number;
  /** PostgreSQL caches each schema that a connection has used, so it is replaced after this many. Default: 2,000. */
  maxSchemas?: number;
  /** How long a statement waits for a connection before `POOL_EXHAUSTED`. Default: 10,000. */
  waitTimeoutMs?: number;
  /** How long an unused connection stays open. Default: 30,000. */
  idleTimeoutMs?: number;
  /** The age at which a connection is replaced, once it is free. Default: 1,800,000. */
  maxLifetimeMs?: number;
  /** A connection that was idle for longer is pinged before it is used. Default: 5,000. */
  validateAfterMs?: number;
}

/** What a pool is for. `monitor` checks replicas and health; `admin` runs DDL. */
export type PoolRole = 'primary' | 'replica' | 'monitor' | 'admin' | 'reporting';

export interface PoolSettings extends Required<Omit<PoolOptions, 'maxPerTenant'>> {
  maxPerTenant?: number;
  max: number;
  /** How many leases a connection serves before it is replaced. */
  maxUses: number;
  statementTimeoutMs?: number;
  source: string;
  role: PoolRole;
  engine: Engine;
}
