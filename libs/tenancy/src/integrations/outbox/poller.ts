// Asks one database which queues have messages due, and wakes its relay for those. That finds what
// no commit in this process has announced: retries, and the messages of other or dead instances.
// One statement covers all tenants. It also prunes, now and then.

import { Logger } from '@nestjs/common';
import pLimit from 'p-limit';
import { MAX_TIMER_MS } from '../../deadline';
import type { Queue } from '../../engines/outbox/rows';
import { Loop } from '../../loop';
import { partsOf } from './message-format';
import type { OutboxDatabases } from './outbox-databases';
import type { Relay, RelayParts } from './relay';

/** A tenant's own database takes a new connection for each poll, so it is asked less often. */
const DEDICATED_FACTOR = 10;
/** With many databases, about ten are asked in each poll interval. */
const DATABASES_PER_INTERVAL = 10;
/** After a poll that has found work, the pause starts here and doubles. */
const SHORTEST_PAUSE_MS = 10;
/** The pause is at least this many times as long as the poll took. */
const PAUSE_FACTOR = 5;
/** Waking a queue looks its tenant up, and thousands at once would swamp the tenant store. */
const WAKES_AT_ONCE = 16;
const FIRST_PRUNING_MS = 60_000;
const PRUNE_EVERY_MS = 3_600_000;

export class Poller {
  /** False once a poll has found no message at all, in any state. */
  mayHaveMessages = true;

  readonly #polling: Loop;
  readonly #pruning: Loop;
  readonly #waking = pLimit(WAKES_AT_ONCE);
  #timer: NodeJS.Timeout | undefined;
  #nextAt = Infinity;
  #notBefore = 0;
  #pauseMs = Infinity;
  #pruneAt: number;
  #tenants: string[] = [];
  #isStopped = false;

  constructor(
    private readonly relay: Relay,
    private readonly databases: OutboxDatabases,
    private readonly parts: RelayParts,
  ) {
    const onError = (error: unknown) => relay.warn(error);
    this.#polling = new Loop(() => this.#poll(), onError);
    this.#pruning = new Loop(() => this.#prune(), onError);
    this.#pruneAt = performance.now() + Math.min(FIRST_PRUNING_MS, parts.settings.retentionMs);
  }

  /** Polls after this time, unless it is to do so sooner. */
  pollIn(ms: number): void {
    const now = performance.now();
    const at = Math.max(now + ms, this.#notBefore);
    if (this.#isStopped || at >= this.#nextAt) return;
    clearTimeout(this.#timer);
    this.#nextAt = at;
    const poll = (): void => {
      this.#nextAt = Infinity;
      this.#polling.run();
    };
    this.#timer = setTimeout(poll, Math.min(at - now, MAX_TIMER_MS)).unref();
  }

  stop(): void {
    this.#isStopped = true;
    clearTimeout(this.#timer);
    this.#waking.clearQueue();
  }

  get #intervalMs(): number {
    const { pollIntervalMs } = this.parts.settings;
    if (!this.relay.database.isDedicated) return pollIntervalMs;
    return (
      pollIntervalMs * Math.max(DEDICATED_FACTOR, this.databases.size / DATABASES_PER_INTERVAL)
    );
  }

  async #poll(): Promise<void> {
    const { database } = this.relay;
    if (this.#isStopped) return;
    try {
      if (this.databases.isServed(database)) await this.#look();
    } catch (error) {
      this.databases.tryNextLogin(database);
      throw error;
    } finally {
      this.#pauseMs = Math.min(2 * this.#pauseMs, this.#intervalMs);
      this.pollIn(this.#pauseMs);
    }
  }

  async #look(): Promise<void> {
    const { relay } = this;
    const startedAt = performance.now();
    const queues = await relay.database.useIfMade('brief', ({ dialect }) => dialect.queues());
    const pauseMs = PAUSE_FACTOR * Math.min(performance.now() - startedAt, this.#intervalMs);
    this.#notBefore = performance.now() + pauseMs;
    this.mayHaveMessages = queues !== undefined && queues.length > 0;
    if (!queues) return;
    const isWaking = this.#waking.pendingCount > 0;
    for (const queue of queues) {
      if (!this.parts.delivery.handlers.has(queue.topic)) continue;
      if (queue.dueInMs > 0) this.pollIn(queue.dueInMs);
      else if (!isWaking) void this.#waking(() => this.#wake(queue));
    }
    if (performance.now() < this.#pruneAt) return;
    this.#pruneAt = performance.now() + Math.min(PRUNE_EVERY_MS, this.parts.settings.retentionMs);
    this.#tenants = [...new Set(queues.map(({ tenant }) => tenant))];
    this.#pruning.run();
  }

  /** Where nothing announces another instance's messages, more are likely to follow one. */
  async #wake(queue: Queue): Promise<void> {
    const { relay } = this;
    const wasIdle = relay.isIdle;
    const { isDedicated, engine } = relay.database;
    if (!(await relay.wake(queue)) || !wasIdle || isDedicated || engine.notifies) return;
    this.#pauseMs = SHORTEST_PAUSE_MS;
    this.pollIn(this.#pauseMs);
  }

  async #prune(): Promise<void> {
    const { database } = this.relay;
    const { retentionMs } = this.parts.settings;
    await database.use('brief', ({ inbox }) => inbox.removeOlderThan(retentionMs));
    for (const tenant of this.#tenants.splice(0)) {
      if (this.#isStopped || !(await this.parts.recipients.isGone(tenant))) continue;
      const count = await database.use('brief', ({ messages }) =>
        messages.removeAll({ tenants: [tenant], olderThanMs: retentionMs }),
      );
      if (count === 0) continue;
      new Logger('Tenancy').warn(
        `Deleted ${count} messages of the removed tenant "${partsOf(tenant).key}" from the ${database.label}.`,
      );
    }
  }
}
