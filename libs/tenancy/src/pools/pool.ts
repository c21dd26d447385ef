// A pool: one endpoint's connections. `acquireLease` takes one, and a lease gives it back. A
// connection is pooled again only after it has been cleaned; one in doubt is closed. Waiting
// tenants are served round-robin, so that one tenant's queue does not delay the others.

import { Logger } from '@nestjs/common';
import { withDeadline } from '../deadline';
import type { Endpoint } from '../engines/endpoint';
import { describeError, TenancyError } from '../errors';
import { closeConnection, type Opened } from './open-connection';
import type { PoolSettings } from './pool-options';
import { EVICTION_DELAY_MS, type ServerConnections } from './server-connections';

export interface PooledConnection extends Opened {
  readonly pool: Pool;
  readonly openedAt: number;
  /** The search paths that it has served, for `maxSchemas`. */
  readonly schemas: Set<string>;
  idleSince: number;
  /** At 0, it is closed at its release. */
  usesLeft: number;
  /** The tenant that is using it, or that used it last. */
  tenantKey: string;
}

interface Waiter {
  since: number;
  timer: NodeJS.Timeout;
  resolve(pooled: PooledConnection | Promise<PooledConnection>): void;
  reject(error: Error): void;
}

/**
 * How much of a shared pool one tenant may hold. The rest stays free while its statements pile up.
 */
const TENANT_SHARE = 4 / 5;
const MAX_WAITERS_PER_TENANT = 50_000;
const HOUSEKEEPING_TIMEOUT_MS = 5_000;

const logger = new Logger('Tenancy');

function succeeds(work: Promise<unknown>): Promise<boolean> {
  const outcome = work.then(
    () => true,
    () => false,
  );
  return withDeadline(outcome, HOUSEKEEPING_TIMEOUT_MS, () => false);
}

export class Pool {
  /** Connections that are open or opening. */
  size = 0;
  waiting = 0;
  /** A retired pool keeps no idle connection. */
  retired = false;
  lastUsed = Date.now();

  /** The most recently used is last and is taken first, so that spare connections time out. */
  readonly #idle: PooledConnection[] = [];
  readonly #all = new Set<PooledConnection>();
  readonly #held = new Map<string, number>();
  /** Each tenant's waiters. The first tenant is served next, and then goes to the end. */
  readonly #queues = new Map<string, Set<Waiter>>();
  readonly #maxPerTenant: number;
  #failing = false;

  constructor(
    readonly endpoint: Endpoint,
    readonly settings: PoolSettings,
    readonly server: ServerConnections,
  ) {
    const { max, maxPerTenant, role } = settings;
    const isShared = !endpoint.dedicated && role !== 'admin';
    this.#maxPerTenant = maxPerTenant ?? (isShared ? Math.ceil(max * TENANT_SHARE) : max);
  }

  get idle(): number {
    return this.#idle.length;
  }

  /** Gives a connection, at once if one is idle. `tenantKey` is empty for work with no tenant. */
  acquire(tenantKey: string): PooledConnection | Promise<PooledConnection> {
    const pooled =
      this.server.waiting.size === 0 ? this.#grant(tenantKey, this.size === 0) : undefined;
    return pooled ?? this.#wait(tenantKey);
  }

  /** Takes a connection back. It is cleaned, if it needs that, before anyone else gets it. */
  release(pooled: PooledConnection, { discard = false }: { discard?: boolean } = {}): void {
    const { connection, tenantKey } = pooled;
    const cleaning = discard || !connection.usable ? undefined : connection.clean();
    if (cleaning) {
      void succeeds(cleaning).then((clean) => this.#putBack(pooled, tenantKey, clean));
    } else this.#putBack(pooled, tenantKey, !discard);
  }

  /** Gives one waiter a connection, if that can be done now. */
  serveNext(): boolean {
    if (this.#idle.length === 0 && this.size >= this.settings.max) return false;
    for (const [tenantKey, queue] of this.#queues) {
      const [waiter] = queue;
      if (!waiter || this.#atCap(tenantKey)) continue;
      const pooled = this.#grant(
        tenantKey,
        this.size === 0 || Date.now() - waiter.since >= EVICTION_DELAY_MS,
      );
      if (!pooled) return false;
      this.#leave(tenantKey, waiter);
      if (this.#queues.delete(tenantKey)) this.#queues.set(tenantKey, queue);
      waiter.resolve(pooled);
      return true;
    }
    return false;
  }

  /** Closes a connection. Its room in the budget passes to the caller, who must use or free it. */
  async evict(pooled: PooledConnection): Promise<void> {
    this.#all.delete(pooled);
    if (this.server.idle.delete(pooled)) this.#idle.splice(this.#idle.indexOf(pooled), 1);
    this.size--;
    this.server.watchdog.remove(pooled);
    await closeConnection(pooled.connection);
  }

  /** Closes a connection now if it is idle, and else at its release. */
  retire(pooled: PooledConnection): void {
    pooled.usesLeft = 0;
    if (this.server.idle.has(pooled)) void this.#close(pooled);
  }

  /** Closes connections that have been idle, or open, for too long. */
  sweep(now: number): void {
    const { min, idleTimeoutMs, maxLifetimeMs } = this.settings;
    for (const pooled of [...this.#idle]) {
      const unused = now - pooled.idleSince >= idleTimeoutMs && this.size > min;
      if (unused || now - pooled.openedAt >= maxLifetimeMs) void this.#close(pooled);
    }
  }

  async closeIdle(): Promise<void> {
    await Promise.all([...this.#idle].map((pooled) => this.#close(pooled)));
  }

  /** Closes every connection, also those in use, and rejects every waiter. */
  async closeAll(reason: Error): Promise<void> {
    for (const [tenantKey, queue] of this.#queues) {
      for (const waiter of queue) {
        this.#leave(tenantKey, waiter);
        waiter.reject(reason);
      }
    }
    await Promise.all([...this.#all].map((pooled) => this.#close(pooled)));
  }

  #atCap(tenantKey: string): boolean {
    return tenantKey !== '' && (this.#held.get(tenantKey) ?? 0) >= this.#maxPerTenant;
  }

  #count(tenantKey: string, change: number): void {
    const held = (this.#held.get(tenantKey) ?? 0) + change;
    if (held > 0) this.#held.set(tenantKey, held);
    else this.#held.delete(tenantKey);
  }

  #grant(tenantKey: string, mayEvict: boolean): ReturnType<Pool['acquire']> | undefined {
    if (this.#atCap(tenantKey)) return undefined;
    const now = (this.lastUsed = Date.now());
    const pooled = this.#idle.pop();
    if (pooled) {
      this.server.idle.delete(pooled);
      this.#count((pooled.tenantKey = tenantKey), 1);
      return now - pooled.idleSince < this.settings.validateAfterMs
        ? pooled
        : this.#validate(pooled);
    }
    const slot = this.size < this.settings.max ? this.server.takeSlot(mayEvict) : undefined;
    if (!slot) return undefined;
    this.#count(tenantKey, 1);
    return this.#open(tenantKey, slot);
  }

  async #validate(pooled: PooledConnection): Promise<PooledConnection> {
    if (await succeeds(pooled.connection.ping())) return pooled;
    if (!this.#all.has(pooled)) throw this.#unavailable(new Error('The pool was closed'));
    return this.#open(pooled.tenantKey, this.evict(pooled));
  }

  async #open(tenantKey: string, slot: Promise<void>): Promise<PooledConnection> {
    this.size++;
    try {
      await slot;
      let pooled: PooledConnection | undefined = undefined;
      // Of a multi-host URL, a host that was passed over may report a loss too.
      const onLost = () => pooled?.connection.usable === false && this.retire(pooled);
      const opened = await this.server.cluster.connect(this, onLost);
      pooled = {
        ...opened,
        pool: this,
        tenantKey,
        openedAt: Date.now(),
        idleSince: 0,
        usesLeft: this.settings.maxUses,
        schemas: new Set(),
      };
      this.#all.add(pooled);
      this.#failing = false;
      // Not awaited here, since the connection is counted now whatever becomes of it.
      const added = pooled;
      return this.server.watchdog.add(added).then(() => added);
    } catch (cause) {
      this.size--;
      this.#count(tenantKey, -1);
      this.server.freeSlot();
      throw this.#unavailable(cause);
    }
  }

  #unavailable(cause: unknown): TenancyError {
    const { source, role } = this.settings;
    // An admin or a monitor reports its own failures.
    if (!this.#failing && role !== 'admin' && role !== 'monitor') {
      const where = `${this.endpoint.server}/${this.endpoint.options.database ?? ''}`;
      logger.warn(`Cannot connect to ${where} for "${source}": ${describeError(cause)}`);
    }
    this.#failing = true;
    return new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      `The data source "${source}" could not connect to its database. Try again shortly; the log has the cause.`,
      { cause },
    );
  }

  #wait(tenantKey: string): Promise<PooledConnection> {
    const { source, max, waitTimeoutMs } = this.settings;
    const exhausted = (how: string) =>
      new TenancyError(
        'POOL_EXHAUSTED',
        `The data source "${source}" had no free connection ${how} (poolSize ${max}, pool.maxPerTenant ${this.#maxPerTenant}, connectionBudget ${this.server.budget}). Raise the limit, or hold connections for less time.`,
      );
    const queue = this.#queues.get(tenantKey) ?? new Set();
    if (queue.size >= MAX_WAITERS_PER_TENANT)
      throw exhausted(`for ${queue.size} waiting statements`);
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        this.#leave(tenantKey, waiter);
        reject(exhausted(`within ${waitTimeoutMs} ms`));
      }, waitTimeoutMs);
      const waiter: Waiter = { since: Date.now(), timer, resolve, reject };
      this.#queues.set(tenantKey, queue.add(waiter));
      this.waiting++;
      this.server.waiting.add(this);
      this.server.dispatch();
    });
  }

  #leave(tenantKey: string, waiter: Waiter): void {
    clearTimeout(waiter.timer);
    const queue = this.#queues.get(tenantKey);
    queue?.delete(waiter);
    if (queue?.size === 0) this.#queues.delete(tenantKey);
    if (--this.waiting === 0) this.server.waiting.delete(this);
  }

  #putBack(pooled: PooledConnection, tenantKey: string, fit: boolean): void {
    this.#count(tenantKey, -1);
    pooled.idleSince = Date.now();
    const { maxLifetimeMs, maxSchemas } = this.settings;
    const expired =
      --pooled.usesLeft <= 0 ||
      pooled.idleSince - pooled.openedAt >= maxLifetimeMs ||
      pooled.schemas.size > maxSchemas;
    const wanted = !this.retired || this.waiting > 0;
    if (fit && wanted && !expired && pooled.connection.usable) {
      this.#idle.push(pooled);
      this.server.idle.add(pooled);
      if (this.server.waiting.size > 0) this.server.dispatch();
    } else void this.#close(pooled);
  }

  async #close(pooled: PooledConnection): Promise<void> {
    if (!this.#all.has(pooled)) return;
    const closed = this.evict(pooled);
    // A silent server is slow to close, and the pool's waiters need not wait for that.
    if (this.waiting > 0) this.server.dispatch();
    await closed;
    this.server.freeSlot();
  }
}
