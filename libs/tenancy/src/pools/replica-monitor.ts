// Checks one replica server in the background, for all tenants on it. Its lag is the time since the
// primary was first seen at a position that the replica has not replayed, so an idle primary causes
// no lag. Positions count only while the replica follows that primary.

import { setTimeout as sleep } from 'node:timers/promises';
import { Logger } from '@nestjs/common';
import { outsideContext } from '../context/context';
import { answerWithin, withDeadline } from '../deadline';
import type { Connection, Role } from '../engines/connection';
import type { Endpoint } from '../engines/endpoint';
import type { Engine } from '../engines/engine';
import type { ServerStatus } from '../engines/server-view';
import { describeError, hasCode } from '../errors';
import { Following, type Observed } from './following';
import type { Pool } from './pool';

export interface MonitorSettings {
  engine: Engine;
  maxLag: number;
  intervalMs: number;
  /** A pool for the checks alone, since the app's connections may all be hanging. */
  probePool(endpoint: Endpoint): Pool;
  /** Cuts off reads on a server that has stopped answering, so that they move elsewhere. */
  abandon(server: string): void;
  /** Logs a warning, unless the data source has logged the same one. */
  warnOnce(warning: string): void;
}

/** Only a `healthy` replica serves reads. `checking` lasts until its first check has ended. */
export type ReplicaState = 'checking' | 'healthy' | 'lagging' | 'down';

const PROBE_TIMEOUT_MS = 3_000;
const FIRST_CHECK_MS = 1_000;
const STOP_UNUSED_AFTER_MS = 600_000;
const MAX_SAMPLES = 1_000;

/** An engine that cannot ask its servers. */
const UNKNOWN_SERVER: ServerStatus = { id: '', writable: false, hasPeers: false };

const logger = new Logger('Tenancy');

export class ReplicaMonitor {
  state: ReplicaState = 'checking';
  /** Why it is `down` though it answers: it does not follow the primary. */
  detached: string | undefined;
  lagMs = 0;
  stopped = false;
  /** Resolves when the first check has ended, or has taken too long to wait for. */
  readonly checked: Promise<void>;

  /** The primary when it last answered, and the replica at its last good check. */
  #primary: Observed | undefined;
  #replica: Observed | undefined;
  #following: Following;
  #samples: { position: string; seenAt: number }[] = [];
  #lastUsed = Date.now();
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly primary: Endpoint,
    private readonly replica: Endpoint,
    private readonly settings: MonitorSettings,
  ) {
    this.#following = this.#followAnew();
    this.checked = outsideContext(() =>
      withDeadline(this.#check(), FIRST_CHECK_MS * 2, () => undefined),
    );
  }

  get server(): string {
    return this.replica.server;
  }

  keepRunning(): void {
    this.#lastUsed = Date.now();
  }

  /** Whether a write's position could be found on this replica. If not, there is no use in asking. */
  mayHave(written: string): boolean {
    return Boolean(written && this.#replica?.position);
  }

  /** Whether the server that `connection` leads to has replayed a write. */
  async hasReplayed(connection: Connection, written: string): Promise<boolean> {
    const has = (position = '') => this.settings.engine.hasReplayed?.(position, written) === true;
    // Behind a load balancer, it may be another server than the one that was checked.
    const checked = connection.server?.id === this.#replica?.id ? this.#replica : undefined;
    return has(checked?.position) || has(await connection.position('replica', checked?.followed));
  }

  markDown(error: unknown): void {
    // The position is forgotten, since the server may come back as an older copy.
    this.#replica = this.detached = undefined;
    this.#setState('down', describeError(error));
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.#timer);
  }

  async #check(): Promise<void> {
    try {
      await this.#measure();
      const { maxLag } = this.settings;
      if (this.detached) this.#setState('down', this.detached);
      else
        this.#setState(
          this.lagMs > maxLag ? 'lagging' : 'healthy',
          `it is more than ${maxLag} ms behind`,
        );
    } catch (error) {
      // A missing database is one tenant's problem, not the server's. The next read starts a new
      // monitor.
      if (this.settings.engine.refusedByServer?.(error)) this.stop();
      else if (!hasCode(error, 'POOL_EXHAUSTED')) {
        this.markDown(error);
        this.settings.abandon(this.server);
      }
    }
    if (Date.now() - this.#lastUsed > STOP_UNUSED_AFTER_MS) this.stop();
    if (this.stopped) return;
    this.#timer = setTimeout(() => void this.#check(), this.settings.intervalMs).unref();
  }

  async #measure(): Promise<void> {
    const isFirst = this.state === 'checking';
    // If the primary does not answer, the replica is judged by the positions seen so far.
    await this.#samplePrimary().catch(() => undefined);
    const startedAt = Date.now();
    await this.#sampleReplica();
    // At the first check there is no history, so the replica gets a moment to catch up.
    while (isFirst && this.#samples.length > 0 && Date.now() - startedAt < FIRST_CHECK_MS) {
      await sleep(20);
      await this.#sampleReplica();
    }
    const [oldest] = this.#samples;
    if (isFirst && oldest) {
      const age = await this.#ask('replica', (connection) => connection.replayAge());
      oldest.seenAt = Date.now() - (age ?? this.settings.maxLag + 1);
    }
    this.lagMs = oldest ? Date.now() - oldest.seenAt : 0;
  }

  async #samplePrimary(): Promise<void> {
    const primary = await this.#observe('primary');
    // During a failover, the address may lead to a standby.
    if (!primary.writable && this.#primary && primary.id !== this.#primary.id) return;
    if (this.#primary && primary.id !== this.#primary.id) {
      this.#following = this.#followAnew();
      this.#replica = undefined;
      this.#samples = [];
    }
    this.#primary = primary;
    const { position } = primary;
    if (!position && primary.writable) this.#warnOfNoPosition(this.primary);
    if (!position) return;
    this.#following.sampled(position, false);
    if (position !== this.#samples.at(-1)?.position)
      this.#samples.splice(MAX_SAMPLES - 1, 1, { position, seenAt: Date.now() });
  }

  async #sampleReplica(): Promise<void> {
    const primary = this.#primary;
    const seen = await this.#observe('replica', primary?.timeline);
    const replica = primary?.id && seen.id === primary.id ? primary : seen;
    const { engine } = this.settings;
    const reached = this.#samples.findLastIndex(({ position }) =>
      engine.hasReplayed?.(replica.position, position),
    );
    const sample = this.#samples[reached];
    // A GTID names its server, so to have replayed one is proof in itself. An LSN is not.
    if (sample && !primary?.timeline) this.#following.sampled(sample.position, true);
    this.detached = await this.#following.problemWith(replica, primary);
    this.#replica = this.detached ? undefined : replica;
    if (this.detached) return;
    if (!replica.position) this.#warnOfNoPosition(this.replica);
    if (sample) this.#following.sampled(sample.position, true);
    this.#samples = replica.position ? this.#samples.slice(reached + 1) : [];
  }

  /** @param followed The primary's timeline, on which a replica's position is taken to be. */
  #observe(role: Role, followed?: number): Promise<Observed> {
    return this.#ask(role, async (connection) => {
      const status = (await connection.server?.status()) ?? UNKNOWN_SERVER;
      const timeline = followed ?? status.timeline;
      return { ...status, followed: timeline, position: await connection.position(role, timeline) };
    });
  }

  #followAnew(): Following {
    const orNothing = <T>(answer: Promise<T>) => answer.catch(() => undefined);
    return new Following(
      this.settings.engine,
      {
        primaryPosition: () => this.#ask('primary', (c) => c.position('primary')).catch(() => ''),
        writeProof: () => orNothing(this.#ask('primary', async (c) => c.server?.writeProof?.())),
        hasProof: (proof) =>
          orNothing(this.#ask('replica', async (c) => c.server?.hasProof?.(proof))),
      },
      this.#primary !== undefined,
    );
  }

  #warnOfNoPosition({ server }: Endpoint): void {
    this.settings.warnOnce(
      `The server ${server} does not tell its position in the log. So maxLag is not enforced, and a request's reads after its own write go to the primary.`,
    );
  }

  async #ask<T>(role: Role, question: (connection: Connection) => Promise<T>): Promise<T> {
    const pool = this.settings.probePool(this[role]);
    const pooled = await pool.acquire('');
    let discard = true;
    try {
      const answer = await answerWithin(question(pooled.connection), PROBE_TIMEOUT_MS);
      // The primary's address may lead to a standby for a while, and then move on.
      discard = role === 'primary' && pooled.connection.server?.writable === false;
      return answer;
    } finally {
      pool.release(pooled, { discard });
    }
  }

  #setState(state: ReplicaState, reason: string): void {
    const before = this.state;
    this.state = state;
    if (state === before || this.stopped) return;
    if (state !== 'healthy') logger.warn(`The replica ${this.server} left the rotation: ${reason}`);
    else if (before !== 'checking')
      logger.log(`The replica ${this.server} is back in the rotation`);
  }
}
