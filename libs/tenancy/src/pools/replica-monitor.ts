// Checks one replica server in the background, for all tenants on it. Its lag is the time since the
// primary was first seen at a position that the replica has not replayed, so an idle primary causes
// no lag.

import { setTimeout as sleep } from 'node:timers/promises';
import { Logger } from '@nestjs/common';
import { outsideContext } from '../context/context';
import { answerWithin, withDeadline } from '../deadline';
import type { Connection, Role } from '../engines/connection';
import type { Endpoint } from '../engines/endpoint';
import type { Engine } from '../engines/engine';
import { describeError, hasCode } from '../errors';
import type { Pool } from './pool';

export interface MonitorSettings {
  engine: Engine;
  maxLag: number;
  intervalMs: number;
  /** A pool for the checks alone, since the app's connections may all be hanging. */
  probePool(endpoint: Endpoint): Pool;
  /** Cuts off reads on a server that has stopped answering, so that they move elsewhere. */
  abandon(server: string): void;
}

/** Only a `healthy` replica serves reads. `checking` lasts until its first check has ended. */
export type ReplicaState = 'checking' | 'healthy' | 'lagging' | 'down';

const PROBE_TIMEOUT_MS = 3_000;
const FIRST_CHECK_MS = 1_000;
const STOP_UNUSED_AFTER_MS = 600_000;
const MAX_SAMPLES = 1_000;

const logger = new Logger('Tenancy');

export class ReplicaMonitor {
  state: ReplicaState = 'checking';
  lagMs = 0;
  /** The last position that the replica was seen to have replayed. */
  position = '';
  stopped = false;
  /** Resolves when the first check has ended, or has taken too long to wait for. */
  readonly checked: Promise<void>;

  #samples: { position: string; seenAt: number }[] = [];
  #lastUsed = Date.now();
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly primary: Endpoint,
    private readonly replica: Endpoint,
    private readonly settings: MonitorSettings,
  ) {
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

  markDown(error: unknown): void {
    // The position is forgotten, since the server may come back as an older copy.
    this.position = '';
    this.#setState('down', describeError(error));
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.#timer);
  }

  async #check(): Promise<void> {
    try {
      await this.#measure();
      const lagging = this.lagMs > this.settings.maxLag;
      this.#setState(
        lagging ? 'lagging' : 'healthy',
        `it is more than ${this.settings.maxLag} ms behind`,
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
    const written = await this.#ask('primary', (c) => c.position('primary')).catch(() => '');
    const seenAt = Date.now();
    if (written && written !== this.#samples.at(-1)?.position) {
      this.#samples.splice(MAX_SAMPLES - 1, 1, { position: written, seenAt });
    }
    await this.#dropReachedSamples();
    // At the first check there is no history, so the replica gets a moment to catch up.
    while (isFirst && this.#samples.length > 0 && Date.now() - seenAt < FIRST_CHECK_MS) {
      await sleep(20);
      await this.#dropReachedSamples();
    }
    const [oldest] = this.#samples;
    if (isFirst && oldest) {
      const age = await this.#ask('replica', (connection) => connection.replayAge());
      oldest.seenAt = Date.now() - (age ?? this.settings.maxLag + 1);
    }
    this.lagMs = oldest ? Date.now() - oldest.seenAt : 0;
  }

  async #dropReachedSamples(): Promise<void> {
    const replayed = await this.#ask('replica', (connection) => connection.position('replica'));
    this.position = replayed;
    const { engine } = this.settings;
    const reached = this.#samples.findLastIndex(({ position }) =>
      engine.hasReplayed?.(replayed, position),
    );
    this.#samples = this.#samples.slice(reached + 1);
  }

  async #ask<T>(role: Role, question: (connection: Connection) => Promise<T>): Promise<T> {
    const pool = this.settings.probePool(this[role]);
    const pooled = await pool.acquire('');
    let discard = true;
    try {
      const answer = await answerWithin(question(pooled.connection), PROBE_TIMEOUT_MS);
      discard = false;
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
