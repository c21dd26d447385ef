// All pools of one app, and each server's connection budget. A pool exists from its first use until
// it has been empty for a while, so idle tenants cost nothing.

import { setTimeout as sleep } from 'node:timers/promises';
import { outsideContext } from '../context/context';
import type { Endpoint } from '../engines/endpoint';
import { TenancyError } from '../errors';
import { Pool } from './pool';
import type { PoolRole, PoolSettings } from './pool-options';
import { ServerConnections } from './server-connections';
import { TICK_MS } from './silence';

/** One pool, at one moment. */
export interface PoolStats {
  /** The data source's name. */
  source: string;
  /** What the pool is for. */
  role: PoolRole;
  /** `host:port`. For a multi-host URL, each of its hosts, joined by commas. */
  server: string;
  /** Absent where each lease chooses its database, as on MySQL. */
  database: string | undefined;
  /** The most connections that it may have. */
  max: number;
  /** Connections that are open or opening. */
  open: number;
  /** Open connections that are not in use. */
  idle: number;
  /** Statements that wait for a connection. */
  waiting: number;
}

/** One server's connections, over all its pools. */
export interface ServerStats {
  /** As in `PoolStats`. */
  server: string;
  /** The most connections that this process opens to it. */
  budget: number;
  /** Connections that are open, opening or closing. */
  open: number;
}

/** The default stays below the 100 connections that a stock PostgreSQL accepts. */
const DEFAULT_BUDGET = 80;
const SWEEP_INTERVAL_MS = 1_000;
const FORGET_EMPTY_AFTER_MS = 5_000;

export class Pools {
  readonly #pools = new Map<string, Pool>();
  readonly #servers = new Map<string, ServerConnections>();
  readonly #sweeper = outsideContext(() =>
    setInterval(() => this.#sweep(), SWEEP_INTERVAL_MS).unref(),
  );
  readonly #ticker = outsideContext(() => setInterval(() => this.#tick(), TICK_MS).unref());
  #closed = false;

  constructor(private readonly budget: number | undefined) {}

  get(endpoint: Endpoint, settings: PoolSettings): Pool {
    if (this.#closed) throw shuttingDown();
    const pool = this.#pools.get(endpoint.key) ?? this.#create(endpoint, settings);
    pool.retired = false;
    return pool;
  }

  /** How many statements hold or wait for a connection to an endpoint. */
  busy(endpoint: Endpoint): number {
    const pool = this.#pools.get(endpoint.key);
    return pool ? pool.size - pool.idle + pool.waiting : 0;
  }

  async closeIdle(matches: (pool: Pool) => boolean): Promise<void> {
    await Promise.all([...this.#pools.values()].filter(matches).map((pool) => pool.closeIdle()));
  }

  /** Closes these pools now, whatever is running on them. */
  async cutOff(matches: (pool: Pool) => boolean): Promise<void> {
    const pools = [...this.#pools.values()].filter(matches);
    await Promise.all(pools.map((pool) => pool.closeAll(shuttingDown())));
  }

  /** Closes each connection of these pools as soon as its work is done. */
  async retire(matches: (pool: Pool) => boolean): Promise<Pool[]> {
    const pools = [...this.#pools.values()].filter(matches);
    for (const pool of pools) pool.retired = true;
    await Promise.all(pools.map((pool) => pool.closeIdle()));
    return pools;
  }

  /** Retires pools and waits for their work, which is cut off after `timeoutMs`. */
  async drain(matches: (pool: Pool) => boolean, timeoutMs: number): Promise<void> {
    const deadline = Date.now() + timeoutMs;
    let pools = await this.retire(matches);
    while (pools.some((pool) => pool.size + pool.waiting > 0) && Date.now() < deadline) {
      await sleep(10);
      pools = await this.retire(matches);
    }
    await this.cutOff(matches);
  }

  async close(timeoutMs: number): Promise<void> {
    this.#closed = true;
    clearInterval(this.#sweeper);
    await this.drain(() => true, timeoutMs);
    clearInterval(this.#ticker);
    for (const { cluster } of this.#servers.values()) cluster.close(shuttingDown());
    // Connections that were closing already still count.
    const deadline = Date.now() + 1_000;
    const closing = () => [...this.#servers.values()].some(({ open }) => open > 0);
    while (closing() && Date.now() < deadline) await sleep(5);
  }

  stats(): { servers: ServerStats[]; pools: PoolStats[] } {
    return {
      servers: [...this.#servers.values()].map(({ name, budget, open }) => ({
        server: name,
        budget,
        open,
      })),
      pools: [...this.#pools.values()].map(({ settings, endpoint, size, idle, waiting }) => ({
        source: settings.source,
        role: settings.role,
        server: endpoint.server,
        database: endpoint.options.database,
        max: settings.max,
        open: size,
        idle,
        waiting,
      })),
    };
  }

  #create(endpoint: Endpoint, settings: PoolSettings): Pool {
    const server = this.#servers.get(endpoint.server) ?? new ServerConnections(endpoint.server, 0);
    server.budget = this.budget ?? Math.max(server.budget, DEFAULT_BUDGET, settings.max);
    this.#servers.set(endpoint.server, server);
    const pool = new Pool(endpoint, settings, server);
    this.#pools.set(endpoint.key, pool);
    return pool;
  }

  #tick(): void {
    for (const { watchdog } of this.#servers.values()) watchdog.tick();
  }

  #sweep(): void {
    const now = Date.now();
    const inUse = new Set<ServerConnections>();
    for (const [key, pool] of this.#pools) {
      pool.sweep(now);
      const empty = pool.size + pool.waiting === 0;
      if (empty && (pool.retired || now - pool.lastUsed >= FORGET_EMPTY_AFTER_MS))
        this.#pools.delete(key);
      else inUse.add(pool.server);
    }
    for (const [name, server] of this.#servers) {
      if (!inUse.has(server) && server.open === 0 && !server.cluster.mustBeKept)
        this.#servers.delete(name);
    }
  }
}

function shuttingDown(): TenancyError {
  return new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    'The data source is closing, and takes no new work. Try another instance.',
  );
}
