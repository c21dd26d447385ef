// Runs a relay and a poller for each database of an app, from its start to its shutdown.

import { setTimeout as sleep } from 'node:timers/promises';
import { Logger } from '@nestjs/common';
import { Subscription } from 'rxjs';
import { captureAsyncScope, outsideContext } from '../../context/context';
import { withDeadline } from '../../deadline';
import type { Queue } from '../../engines/outbox/rows';
import { describeError } from '../../errors';
import type { Runtime } from '../../module/runtime';
import type { TenantSnapshot } from '../../tenants/tenant-snapshot';
import { Delivery } from './delivery';
import type { HandOver } from './hand-over';
import { Loop } from '../../loop';
import { partsOf } from './message-format';
import { type Notification, Notifications } from './notifications';
import type { Handler } from './on-outbox.decorator';
import type { OutboxDatabase } from './outbox-database';
import type { OutboxDatabases } from './outbox-databases';
import type { OutboxSettings } from './outbox-options';
import { Poller } from './poller';
import type { Recipients } from './recipients';
import { Relay, type RelayParts } from './relay';
import { Workers } from './workers';

const TICK_MS = 100;
/** The pause between the first polls of tenants' own databases. */
const STAGGER_MS = 50;
const RELIST_AFTER_FAILURE_MS = 5_000;
/** For a store that reports no changes. */
const RELIST_EVERY_MS = 60_000;

export class Relays {
  readonly #running = new Map<OutboxDatabase, { relay: Relay; poller: Poller }>();
  readonly #subscriptions = new Subscription();
  /** Work that a request sets off must keep neither its tenant nor its trace. */
  readonly #detached = outsideContext(captureAsyncScope);
  readonly #listing = new Loop(
    () => this.#list(),
    (error) => this.#listFailed(error),
  );
  #parts: RelayParts | undefined;
  #notifications: Notifications | undefined;
  #timer: NodeJS.Timeout | undefined;
  #relistAt = Infinity;
  #nextFirstPollAt = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly databases: OutboxDatabases,
    private readonly handOver: HandOver,
    private readonly recipients: Recipients,
    private readonly settings: OutboxSettings,
  ) {}

  start(handlers: Map<string, Handler[]>): void {
    const { runtime, databases, handOver, recipients, settings } = this;
    const delivery = new Delivery(handlers, recipients, settings);
    this.#parts = { settings, recipients, delivery, workers: new Workers(settings) };
    const detached =
      <T>(work: (value: T) => unknown) =>
      (value: T) =>
        void this.#detached(() => work(value));
    for (const subscription of [
      databases.added.subscribe(detached((database) => this.#add(database))),
      databases.removed.subscribe(detached((database) => this.#remove(database))),
      databases.tracked.subscribe(detached((snapshot) => this.#watchMoves(snapshot))),
      handOver.finished.subscribe((database) => this.poll(database)),
      runtime.registry.changes.subscribe(detached((key) => this.#follow(key))),
    ])
      this.#subscriptions.add(subscription);
    this.#detached(() => {
      for (const database of databases.all()) this.#add(database);
      databases.trackSources();
      this.#listing.run();
      this.#startNotifications(handlers.size > 0);
      this.#timer = setInterval(() => this.#tick(), TICK_MS);
      // A worker may have nothing else that keeps its process alive.
      if (handlers.size === 0) this.#timer.unref();
    });
  }

  /** Has a message that was just committed delivered, here or by an instance with a handler. */
  announce(database: OutboxDatabase, queue: Queue): void {
    this.#detached(() => {
      const running = this.#running.get(database);
      if (!running) return;
      running.poller.mayHaveMessages = true;
      running.relay.announce(queue);
    });
  }

  poll(database: OutboxDatabase): void {
    this.#detached(() => this.#running.get(database)?.poller.pollIn(0));
  }

  /** False only for a tenant's own database whose last poll found it empty. */
  mayHaveMessages(database: OutboxDatabase): boolean {
    return !database.isDedicated || this.#running.get(database)?.poller.mayHaveMessages !== false;
  }

  /** Lets running handlers finish, for a while. The claims of those that do not will run out. */
  async stop(timeoutMs: number): Promise<void> {
    this.#subscriptions.unsubscribe();
    const all = [...this.#running.values()];
    for (const { poller } of all) poller.stop();
    let isOver = false;
    const finish = async (): Promise<void> => {
      await Promise.all(all.map(({ relay }) => relay.stop()));
      while (this.#parts?.workers.size && !isOver) await sleep(10);
      await Promise.all(all.map(({ relay }) => relay.flush()));
    };
    this.#relistAt = Infinity;
    await withDeadline(this.#detached(finish), timeoutMs, () => undefined);
    isOver = true;
    const left = this.#parts?.workers.size;
    if (left) {
      new Logger('Tenancy').warn(
        `${left} of the outbox's handlers outlasted shutdownTimeoutMs. Their messages will come again.`,
      );
    }
    clearInterval(this.#timer);
    await this.#notifications?.stop();
  }

  #add(database: OutboxDatabase): void {
    const parts = this.#parts as RelayParts;
    const relay = new Relay(database, parts, {
      unhandled: (queue) => this.#notifications?.send({ ...queue, source: database.source.name }),
      dueIn: (ms) => poller.pollIn(ms),
      follow: (message, isDelivered) => this.handOver.follow(database.source, message, isDelivered),
    });
    const poller: Poller = new Poller(relay, this.databases, parts);
    this.#running.set(database, { relay, poller });
    const now = performance.now();
    if (!database.isDedicated) return poller.pollIn(0);
    this.#nextFirstPollAt = Math.max(now, this.#nextFirstPollAt + STAGGER_MS);
    poller.pollIn(this.#nextFirstPollAt - now);
  }

  #remove(database: OutboxDatabase): void {
    const { relay, poller } = this.#running.get(database) ?? {};
    this.#running.delete(database);
    poller?.stop();
    void relay?.stop();
  }

  #tick(): void {
    if (!this.#subscriptions.closed) {
      if (this.databases.trackSources() || performance.now() >= this.#relistAt) this.#relist();
      this.#notifications?.tick();
    }
    this.#parts?.workers.tick();
    for (const { relay } of this.#running.values()) relay.tick();
  }

  #relist(): void {
    this.#relistAt = Infinity;
    this.#listing.run();
  }

  async #list(): Promise<void> {
    await this.databases.trackAll();
    const { registry, options } = this.runtime;
    const reportsChanges = registry.store.open !== undefined || Array.isArray(options.tenants);
    if (!reportsChanges) this.#relistAt = performance.now() + RELIST_EVERY_MS;
  }

  #listFailed(error: unknown): void {
    if (this.#subscriptions.closed) return;
    this.#relistAt = Math.min(this.#relistAt, performance.now() + RELIST_AFTER_FAILURE_MS);
    new Logger('Tenancy').warn(
      `The outbox could not read where tenants' databases are: ${describeError(error)}`,
    );
  }

  /** A tenant may have been created, resumed or moved, and have messages that waited for that. */
  async #follow(key: string | undefined): Promise<void> {
    if (key === undefined) return this.#relist();
    const { databases } = this;
    try {
      const snapshot = await this.runtime.registry.find(key);
      databases.track(key, snapshot);
      if (snapshot?.tenant.status === 'active')
        for (const database of databases.allOf(snapshot)) this.poll(database);
    } catch (error) {
      this.#listFailed(error);
    }
  }

  #watchMoves(snapshot: TenantSnapshot): void {
    for (const source of this.databases.sources()) {
      try {
        this.handOver.awaited(source, snapshot);
      } catch {
        // A placement that is wrong is reported by provisioning.
      }
    }
  }

  /** The channel is in the first database that is polled anyway, of an isolated source if any. */
  #startNotifications(listens: boolean): void {
    const [database] = this.databases
      .all()
      .filter(({ engine, placement }) => engine.notifies && placement.tenantId === undefined)
      .sort((a, b) => Number(b.source.isolated) - Number(a.source.isolated));
    const wake = (notification: Notification) => void this.#wake(notification).catch(() => {});
    if (database) this.#notifications = new Notifications(database, listens ? wake : undefined);
  }

  async #wake({ source: name, tenant, topic }: Notification): Promise<void> {
    const source = this.databases.sources().find((each) => each.name === name);
    if (!source || !this.#parts?.delivery.handlers.has(topic)) return;
    const snapshot = tenant ? await this.runtime.registry.find(partsOf(tenant).key) : undefined;
    await this.#running.get(this.databases.of(source, snapshot))?.relay.wake({ tenant, topic });
  }
}
