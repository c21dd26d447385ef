// Watches one cluster's connections from a timer, so that a statement pays nothing for its deadline.
// It probes the cluster when a connection is silent or a write is refused. It cuts a connection that
// the server does not account for, and retires those to a server that is no longer the primary.

import { Logger } from '@nestjs/common';
import { answerWithin, noAnswer } from '../deadline';
import type { Connection } from '../engines/connection';
import type { Endpoint } from '../engines/endpoint';
import type { ServerStatus, ServerView } from '../engines/server-view';
import { type Cluster, PROBE_INTERVAL_MS, SUSPECT_AFTER_MS, type Target } from './cluster';
import { isTimeout, type Opened } from './open-connection';
import { PrimaryTracker } from './primary-tracker';
import { Silence, TICK_MS, type Verdict } from './silence';

/** What the watchdog needs of a pool. */
interface WatchedPool extends Target {
  readonly settings: Target['settings'] & { statementTimeoutMs?: number };
  /** Closes a connection now if it is idle, and else at its release. */
  retire(pooled: WatchedConnection): void;
}

export interface WatchedConnection extends Opened {
  readonly pool: WatchedPool;
}

interface Watch {
  readonly pooled: WatchedConnection;
  readonly server: ServerView;
  readonly silence: Silence;
  /** Another server has become the primary. */
  replaced: boolean;
  probedAt: number;
}

/** How often the hosts of a multi-host URL are compared while nothing fails. */
const RECHECK_MS = 5_000;
const ANSWER_TIMEOUT_MS = 3_000;
/**
 * A full pooler and a dead server behind one look alike. This is how long it may let no statement
 * through, where none has a time-out. PgBouncer itself queues a statement as long.
 */
const FULL_POOLER_MS = 120_000;

const logger = new Logger('Tenancy');

export class Watchdog {
  readonly #watches = new Map<Connection, Watch>();
  readonly #tracker = new PrimaryTracker();
  #now = 0;
  #quietMs = 0;
  #probedAt = 0;
  #probing = 0;
  /** When a server last answered a probe's question. */
  #examinedAt = 0;

  constructor(private readonly cluster: Cluster) {}

  /** It may ask the server some questions. Until those are answered, nothing else may use the connection. */
  async add(pooled: WatchedConnection): Promise<void> {
    const { connection, pool } = pooled;
    const { server } = connection;
    if (!server) return;
    const silence = new Silence(connection, pool.settings.statementTimeoutMs);
    this.#watches.set(connection, { pooled, server, silence, replaced: false, probedAt: 0 });
    this.#quietMs = 0;
    if (!this.#tracker.reached(pool, server)) return;
    const follow = (status: ServerStatus) => this.#follow(pool, server, status);
    await server.status().then(follow, () => undefined);
  }

  remove({ connection }: WatchedConnection): void {
    this.#watches.delete(connection);
  }

  /** Acts on a write that a server refused. Returns whether that is a failover under way. */
  refusedWrite(pooled: WatchedConnection): boolean {
    const { connection, pool } = pooled;
    const { server } = connection;
    if (!server) return false;
    pool.retire(pooled);
    const isFirst = !this.#tracker.searching;
    this.#tracker.startSearch(pool);
    if (isFirst && this.#probing === 0) void this.#probe(pool);
    return !server.writable && this.#tracker.primaryFor(pool, server) !== undefined;
  }

  tick(): void {
    this.#now += TICK_MS;
    let heard = false;
    for (const { silence } of this.#watches.values()) heard = silence.tick() || heard;
    if (heard) this.cluster.heard();
    this.#quietMs = heard ? 0 : this.#quietMs + TICK_MS;
    for (const watch of this.#watches.values()) {
      const { silence, replaced } = watch;
      if (replaced ? silence.ms >= SUSPECT_AFTER_MS : silence.isTooLong(this.#quietMs))
        this.#cut(watch);
    }
    // Probes overlap only while nothing answers, so that they do not add to an overload.
    const isQuiet = this.#quietMs >= SUSPECT_AFTER_MS;
    if (this.#now - this.#probedAt < PROBE_INTERVAL_MS || (this.#probing > 0 && !isQuiet)) return;
    const target = this.#nextTarget(isQuiet);
    if (target) void this.#probe(target);
  }

  #nextTarget(isQuiet: boolean): Target | undefined {
    const watches = [...this.#watches.values()];
    const writes = ({ pooled }: Watch) => pooled.pool.settings.role === 'primary';
    const [silent] = watches
      .filter((watch) => watch.silence.needsProbe(isQuiet && writes(watch)))
      .sort((a, b) => a.probedAt - b.probedAt);
    if (silent) return silent.pooled.pool;
    if (this.#tracker.searching) return this.#tracker.searching;
    const stalled = isQuiet ? this.cluster.stalled : undefined;
    const isRecheckDue = this.cluster.primaryHost && this.#now - this.#probedAt >= RECHECK_MS;
    return stalled ?? (isRecheckDue ? watches.find(writes)?.pooled.pool : undefined);
  }

  async #probe(target: Target): Promise<void> {
    this.#probedAt = this.#now;
    // A server shows each login only its own backends.
    const loginOf = ({ options }: Endpoint) => options.username;
    const asked = [...this.#watches.values()]
      .filter(({ silence }) => silence.ms > 0)
      .filter(({ pooled }) => loginOf(pooled.pool.endpoint) === loginOf(target.endpoint))
      .map((watch) => {
        watch.probedAt = this.#now;
        const hasTimeout = watch.pooled.pool.settings.statementTimeoutMs !== undefined;
        return { server: watch.server, answer: watch.silence.ask(), hasTimeout };
      });
    const examine = async (server: ServerView | undefined): Promise<void> => {
      if (!server) return;
      this.#follow(target, server, await server.status());
      this.#examinedAt = this.#now;
      const busy = asked.length > 0 ? await server.busyBackends() : [];
      for (const each of asked) each.answer(verdictOn(each.server, server, busy));
    };
    const onPooler = (): void => {
      const stuckMs = Math.min(this.#quietMs, this.#now - this.#examinedAt);
      for (const { server, answer, hasTimeout } of asked)
        if (server.backend === undefined && (hasTimeout || stuckMs < FULL_POOLER_MS))
          answer('unknown');
    };
    this.#probing++;
    try {
      await this.cluster.probe(
        target,
        ({ connection }) => answerWithin(examine(connection.server), ANSWER_TIMEOUT_MS),
        onPooler,
      );
    } catch (error) {
      const isUnreachable =
        isTimeout(error) || (error as { syscall?: string }).syscall === 'connect';
      if (!isUnreachable) for (const { answer } of asked) answer('unknown');
      // A dropped tenant's database will not come back.
      if (target.settings.engine.refusedByServer?.(error)) this.#tracker.stopSearch();
      else if (target.endpoint.hosts) this.#tracker.startSearch(target);
    } finally {
      this.#probing--;
    }
  }

  /** Retires the connections that do not lead to `status`, if that server takes writes. */
  #follow(target: Target, via: ServerView, status: ServerStatus): void {
    if (!status.writable) return void this.#tracker.reached(target, via);
    const wasSearching = this.#tracker.searching !== undefined;
    const isOldPrimary = this.#tracker.found(target, via, status);
    const { primaryHost } = this.cluster;
    const wasPromoted = (status.timeline ?? 1) > 1 && via.backend !== undefined;
    for (const watch of this.#watches.values()) {
      const { pooled, server } = watch;
      const isOnOtherHost = primaryHost !== undefined && pooled.host.server !== primaryHost;
      watch.replaced ||= isOnOtherHost || isOldPrimary(server);
      if (watch.replaced || (wasSearching && !server.writable)) pooled.pool.retire(pooled);
      // Where the failover is certain, a transaction must not commit on the old primary.
      const isInUse = this.#watches.has(pooled.connection);
      if (isInUse && (isOnOtherHost || (watch.replaced && wasPromoted))) this.#cut(watch);
    }
  }

  #cut({ pooled, silence, replaced }: Watch): void {
    this.remove(pooled);
    const reason = replaced ? new Error('Another server is the primary now') : noAnswer(silence.ms);
    logger.warn(`Cut a connection to ${pooled.host.server}: ${reason.message}`);
    pooled.connection.destroy(reason);
    // The others are likely on the same dead link, and each would cost a statement.
    if (!replaced)
      for (const other of this.#watches.values()) other.pooled.pool.retire(other.pooled);
  }
}

function verdictOn(silent: ServerView, probed: ServerView, busy: number[]): Verdict {
  if (silent.id !== probed.id || silent.backend === undefined || probed.backend === undefined)
    return 'unknown';
  return busy.includes(silent.backend) ? 'working' : 'notWorking';
}
