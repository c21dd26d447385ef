// A pool: one endpoint's connections. `acquireLease` takes one, and a lease gives it back. A
// connection is pooled again only after it has been cleaned; one in doubt is closed.
// waiters.ts says whose turn it is, and affinity.ts which connection that tenant gets.

import { Logger } from '@nestjs/common';
import { outsideContext } from '../context/context';
import { withDeadline } from '../deadline';
import type { Endpoint } from '../engines/endpoint';
import { describeError, hasCode, TenancyError } from '../errors';
import type { MaybePromise } from '../maybe-promise';
import { AFFINITY_WAIT_MS, bestOf, type Claimant, hasBetterSoon, type History } from './affinity';
import { closeConnection, type Opened } from './open-connection';
import type { PoolSettings } from './pool-options';
import { EVICTION_DELAY_MS, type ServerConnections } from './server-connections';
import { Waiters } from './waiters';

export interface PooledConnection extends Opened, History {
  readonly pool: Pool;
  readonly openedAt: number;
  idleSince: number;
  /** At 0, it is closed at its release. */
  usesLeft: number;
}

/**
 * How much of a shared pool one tenant may hold. The rest stays free while its statements pile up.
 */
const TENANT_SHARE = 4 / 5;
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
  /** A retired pool keeps no idle connection. */
  retired = false;
  lastUsed = Date.now();

  /** The most recently used is last. It is preferred, so that spare connections time out. */
  readonly #idle: PooledConnection[] = [];
  readonly #all = new Set<PooledConnection>();
  readonly #held = new Map<string, number>();
  readonly #waiters: Waiters<PooledConnection>;
  readonly #maxPerTenant: number;
  #failing = false;
  /** Ends the waits for a better connection. */
  #recheck: NodeJS.Timeout | undefined;

  constructor(
    readonly endpoint: Endpoint,
    readonly settings: PoolSettings,
    readonly server: ServerConnections,
  ) {
    const { source, max, maxPerTenant, role, waitTimeoutMs } = settings;
    const isShared = !endpoint.dedicated && role !== 'admin';
    this.#maxPerTenant = maxPerTenant ?? (isShared ? Math.ceil(max * TENANT_SHARE) : max);
    const exhausted = (how: string) =>
      new TenancyError(
        'POOL_EXHAUSTED',
        `The data source "${source}" had no free connection ${how} (poolSize ${max}, pool.maxPerTenant ${this.#maxPerTenant}, connectionBudget ${server.budget}). Raise the limit, or hold connections for less time.`,
      );
    this.#waiters = new Waiters(waitTimeoutMs, exhausted, () => server.waiting.delete(this));
  }

  get waiting(): number {
    return this.#waiters.size;
  }

  get idle(): number {
    return this.#idle.length;
  }

  /** Gives a connection, at once if one is idle. `tenantKey` is empty for work with no tenant. */
  acquire(tenantKey: string, schema?: string): MaybePromise<PooledConnection> {
    const { server } = this;
    const claimant = { tenantKey, schema };
    if (server.waiting.size === 0 && !this.#atCap(tenantKey)) {
      const offered = this.#offer(claimant, 0);
      const granted = offered !== 'later' && this.#grant(tenantKey, offered, this.size === 0);
      if (granted) return granted;
    }
    const waited = this.#waiters.add(claimant);
    server.waiting.add(this);
    server.dispatch();
    return waited;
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
    for (const [waiter] of this.#waiters.queues) {
      if (!waiter || this.#atCap(waiter.tenantKey)) continue;
      const waitedMs = Date.now() - waiter.since;
      const offered = this.#offer(waiter, waitedMs);
      if (offered === 'later') continue;
      const mayEvict = this.size === 0 || waitedMs >= EVICTION_DELAY_MS;
      const granted = this.#grant(waiter.tenantKey, offered, mayEvict);
      if (!granted) return false;
      this.#waiters.serve(waiter, granted);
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
    this.#waiters.rejectAll(reason);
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

  /** The idle connection for a claimant, if there is one. `later` if a better one is worth a wait. */
  #offer(claimant: Claimant, waitedMs: number): PooledConnection | 'later' | undefined {
    const { maxSchemas, waitTimeoutMs } = this.settings;
    const best = bestOf(this.#idle, claimant, maxSchemas);
    const mayWait = waitedMs < AFFINITY_WAIT_MS && waitTimeoutMs > 10 * AFFINITY_WAIT_MS;
    if (!best || !mayWait || !hasBetterSoon(best, this.#all, claimant, maxSchemas)) return best;
    const recheck = (): void => {
      this.#recheck = undefined;
      this.server.dispatch();
    };
    if (!this.#recheck)
      this.#recheck = outsideContext(() => setTimeout(recheck, AFFINITY_WAIT_MS / 4));
    return 'later';
  }

  /** Takes an idle connection, or opens one if there is room. */
  #grant(
    tenantKey: string,
    pooled: PooledConnection | undefined,
    mayEvict: boolean,
  ): MaybePromise<PooledConnection> | undefined {
    const now = (this.lastUsed = Date.now());
    if (pooled) {
      this.#idle.splice(this.#idle.lastIndexOf(pooled), 1);
      pooled.takenAt = now;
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
        takenAt: Date.now(),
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
      throw hasCode(cause, 'POOL_EXHAUSTED') ? cause : this.#unavailable(cause);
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
