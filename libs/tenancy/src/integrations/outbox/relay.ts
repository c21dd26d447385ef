// Delivers the messages of one database. It claims those of many tenants at once, each within its
// own window, so that no tenant's backlog comes before another's first message.

import { setTimeout as sleep } from 'node:timers/promises';
import { Logger } from '@nestjs/common';
import type { Queue, StoredMessage } from '../../engines/outbox/rows';
import { describeError, withoutPasswords } from '../../errors';
import { Backlog } from './backlog';
import { Claims } from './claims';
import type { Delivery, Outcome } from './delivery';
import { Loop } from '../../loop';
import type { OutboxDatabase } from './outbox-database';
import type { OutboxSettings } from './outbox-options';
import type { Recipients } from './recipients';
import type { GiveUp, Workers } from './workers';

const MAX_QUEUES_AT_ONCE = 200;
/** Past this many claimed messages, a tenant gets only its least window. */
const MAX_HELD = 2_000;
/** While handlers are at work, their outcomes are gathered for this long, to share one statement. */
const GATHER_MS = 25;
const WARN_EVERY_MS = 60_000;

/** What the relays of one app share. */
export interface RelayParts {
  readonly settings: OutboxSettings;
  readonly recipients: Recipients;
  readonly delivery: Delivery;
  readonly workers: Workers;
}

export interface RelayEvents {
  /** A queue has a message that this instance has no handler for. */
  unhandled(queue: Queue): void;
  /** A message will be due after this time. */
  dueIn(ms: number): void;
  /** Looks for a message that has ended in the database that its tenant may have moved to. */
  follow(message: StoredMessage, isDelivered: boolean): Promise<void>;
}

export class Relay {
  /** The first is asked first at the next claim, and then goes to the end. */
  readonly #backlogs = new Map<string, Backlog>();
  readonly #claims: Claims;
  readonly #claiming: Loop;
  readonly #gathering: Loop;
  #isStopped = false;
  #warnedAt = -Infinity;

  constructor(
    readonly database: OutboxDatabase,
    private readonly parts: RelayParts,
    private readonly events: RelayEvents,
  ) {
    const warn = (error: unknown) => this.warn(error);
    this.#claiming = new Loop(() => this.#claim(), warn);
    this.#gathering = new Loop(() => this.#gather(), warn);
    this.#claims = new Claims(database, parts.settings.claimTimeoutMs, {
      unblocked: (queues) => queues.forEach((queue) => this.announce(queue)),
      dueIn: (ms) => events.dueIn(ms),
      missed: (message, isDelivered) => void events.follow(message, isDelivered).catch(warn),
      failed: warn,
    });
  }

  get isIdle(): boolean {
    return this.#backlogs.size + this.#claims.size === 0;
  }

  /** Delivers a queue that has just got a message, or tells the instances that can. */
  announce(queue: Queue): void {
    if (this.parts.delivery.handlers.has(queue.topic)) void this.wake(queue);
    else this.events.unhandled(queue);
  }

  /** Has a queue's due messages claimed. Resolves to whether they may be, here and now. */
  async wake({ tenant, topic }: Queue): Promise<boolean> {
    const { delivery, recipients, settings } = this.parts;
    if (!delivery.handlers.has(topic) || !(await recipients.of(this.database, tenant)))
      return false;
    if (this.#isStopped) return false;
    const backlog = this.#backlogs.get(tenant) ?? new Backlog(tenant, settings.concurrency);
    this.#backlogs.set(tenant, backlog);
    backlog.topics.add(topic);
    this.#claiming.run();
    return true;
  }

  tick(): void {
    if (this.isIdle) return;
    this.#claims.tick();
    this.#claiming.run();
  }

  /** Claims no more, and gives back what has not started. Running handlers go on. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    for (const backlog of this.#backlogs.values()) this.#release(backlog);
    await this.#claiming.idle;
  }

  flush(): Promise<void> {
    return this.#claims.flush();
  }

  /** Logs a failed statement, but not each one of an outage. */
  warn(error: unknown): void {
    if (this.#isStopped || performance.now() - this.#warnedAt < WARN_EVERY_MS) return;
    this.#warnedAt = performance.now();
    const cause = withoutPasswords(describeError(error));
    new Logger('Tenancy').warn(`Messages in the ${this.database.label} are delayed: ${cause}`);
  }

  async #claim(): Promise<void> {
    const asked = this.#plan();
    if (asked.size === 0) return;
    const { terms } = this.#claims;
    const claimedAt = performance.now();
    const wanted = [...asked.values()].flat();
    // After a failure the topics stay off the lists, until the next poll finds them.
    const [claimed, firsts] = await this.database.use('pooled', async ({ dialect, messages }) => {
      const all = await dialect.claim(wanted, terms);
      return [all, await messages.keepFirsts(all, terms)];
    });
    for (const message of firsts.sort((a, b) => a.seq - b.seq)) {
      if (this.#claims.add(message, claimedAt))
        this.#backlogs.get(message.tenant)?.waiting.push(message);
    }
    const found = countsByQueue(claimed);
    const kept = firsts === claimed ? found : countsByQueue(firsts);
    for (const [backlog, queues] of asked) {
      for (const queue of queues) {
        const blocked = found(queue) - kept(queue);
        backlog.countHandled(blocked);
        if (blocked > 0 || found(queue) === queue.count) backlog.topics.add(queue.topic);
      }
      if (this.#isStopped) this.#release(backlog);
      else this.#offer(backlog);
    }
    this.#claiming.run();
  }

  /** What each tenant wants claimed now. It also forgets the tenants that have nothing left. */
  #plan(): Map<Backlog, ReturnType<Backlog['takeWanted']>> {
    const asked = new Map<Backlog, ReturnType<Backlog['takeWanted']>>();
    // While outcomes cannot be written down, more handling would only be repeated.
    const isHeldUp = this.parts.workers.isBusy || this.#claims.unsettled >= 2 * MAX_HELD;
    if (this.#isStopped || isHeldUp) return asked;
    let [queues, room] = [0, MAX_HELD - this.#claims.size + this.#claims.unsettled];
    for (const [tenant, backlog] of this.#backlogs) {
      if (queues >= MAX_QUEUES_AT_ONCE) break;
      if (backlog.isEmpty) this.#backlogs.delete(tenant);
      const wanted = backlog.takeWanted(room);
      if (wanted.length > 0) asked.set(backlog, wanted);
      queues += wanted.length;
      for (const { count } of wanted) room -= count;
    }
    for (const backlog of asked.keys()) {
      this.#backlogs.delete(backlog.tenant);
      this.#backlogs.set(backlog.tenant, backlog);
    }
    return asked;
  }

  async #gather(): Promise<void> {
    const end = performance.now() + GATHER_MS;
    while (this.parts.workers.isWorking && performance.now() < end) await sleep(2);
    this.#claims.settle();
    this.#claiming.run();
  }

  #offer(backlog: Backlog): void {
    this.parts.workers.offer(backlog, (onEnd) => this.#start(backlog, onEnd));
  }

  #start(backlog: Backlog, onEnd: () => void): GiveUp {
    const { delivery } = this.parts;
    const message = backlog.waiting.shift() as StoredMessage;
    backlog.running++;
    let hasEnded = false;
    const end = (outcome: Outcome): void => {
      if (hasEnded) return;
      hasEnded = true;
      backlog.running--;
      this.#claims.end(message, outcome);
      if (outcome === 'delivered') backlog.countHandled();
      else if (outcome === 'released') this.#release(backlog);
      else backlog.countFailure();
      this.#offer(backlog);
      this.#gathering.run();
    };
    const outcome = this.#claims.isSafe(message)
      ? delivery.run(this.database, message)
      : Promise.resolve('released' as const);
    void outcome.then((result) => {
      end(result);
      onEnd();
    });
    return (why) => end(delivery.failed(message, why));
  }

  #release(backlog: Backlog): void {
    backlog.topics.clear();
    for (const message of backlog.waiting.splice(0)) this.#claims.end(message, 'released');
    this.#claims.settle();
  }
}

function countsByQueue(messages: readonly Queue[]): (queue: Queue) => number {
  const byTenant = new Map<string, Map<string, number>>();
  for (const { tenant, topic } of messages) {
    const counts = byTenant.get(tenant) ?? new Map<string, number>();
    byTenant.set(tenant, counts.set(topic, (counts.get(topic) ?? 0) + 1));
  }
  return ({ tenant, topic }) => byTenant.get(tenant)?.get(topic) ?? 0;
}
