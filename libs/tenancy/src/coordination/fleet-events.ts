// The source of `TenantManager.fleetEvents`. `tenantTable()` stores each event with its change. For
// a change that has none, as in another store or from an older release, the event is worked out by
// comparing the tenant with its last known state. Nothing is read until the first subscription.

import { Logger } from '@nestjs/common';
import { concatMap, defer, map, type Observable, of, Subject, type Subscription } from 'rxjs';
import { outsideContext } from '../context/context';
import { describeError } from '../errors';
import { MemoryStore } from '../tenants/memory-store';
import type { NotedChange } from '../tenants/table/event-rows';
import {
  eventsBetween,
  type FleetEvent,
  stateBefore,
  stateOf,
  type TenantEvent,
  type TenantState,
} from '../tenants/tenant-event';
import type { TenantRegistry } from '../tenants/tenant-registry';
import type { FleetStores } from './fleet-stores';

type States = Map<string, TenantState>;

const MISSED: FleetEvent = Object.freeze({ type: 'missed' });
/** The most changes that wait for a slow store. */
const MAX_WAITING = 10_000;

const logger = new Logger('Tenancy');

export class FleetEvents {
  /** The changes that this process has made. */
  readonly own = new Subject<TenantEvent>();
  readonly all: Observable<FleetEvent> = defer(() => {
    // A list has no changes but this process's own.
    if (this.registry.store instanceof MemoryStore) return this.own;
    this.#following ??= outsideContext(() => this.#follow());
    return this.#events;
  });

  readonly #events = new Subject<FleetEvent>();
  #following: Subscription | undefined;
  /** Each tenant's last known state. It gives nothing if the store could not be read. */
  #known: Promise<States | undefined> = Promise.resolve(undefined);
  /** The keys that changed while the states were being read, which may show that change already. */
  #changedMeanwhile = new Set<string | undefined>();
  /** The keys whose record shows a later event already. Their change is worked out from that event. */
  readonly #overtaken = new Set<string>();
  #isReading = false;
  #waiting = 0;

  constructor(
    private readonly registry: TenantRegistry,
    private readonly stores: FleetStores,
  ) {}

  close(): void {
    this.#following?.unsubscribe();
  }

  #follow(): Subscription {
    const changes: Observable<NotedChange> =
      this.stores.table?.changes ?? this.registry.changes.pipe(map((key) => ({ key })));
    this.#readStates();
    return changes
      .pipe(
        map((change) => this.#admit(change)),
        concatMap((change) => {
          const events = this.#eventsOf(change);
          if (Array.isArray(events)) return of(events);
          return events.catch((error: unknown) => this.#missed(describeError(error)));
        }),
      )
      .subscribe((events) => {
        this.#waiting--;
        for (const event of events) this.#events.next(event);
      });
  }

  #admit(change: NotedChange): NotedChange {
    if (this.#isReading && change.event === undefined) this.#changedMeanwhile.add(change.key);
    return ++this.#waiting > MAX_WAITING ? {} : change;
  }

  #eventsOf({ key, event, revision = 0 }: NotedChange): FleetEvent[] | Promise<FleetEvent[]> {
    if (key === undefined) {
      return this.stores.table
        ? this.#missed('The change log no longer says which tenants changed.')
        : this.#compareAll();
    }
    if (event === undefined) return this.#compare(key, revision);
    if (event === null) return [];
    const { type, ...state } = event;
    const stored = { type, tenant: Object.freeze(state.tenant) };
    const isOvertaking = this.#overtaken.delete(key);
    const withEarlier = this.#known.then((known) => {
      const before = known?.get(key);
      if (type === 'removed') known?.delete(key);
      else known?.set(key, state);
      return [
        ...(known ? eventsBetween(before, stateBefore(type, state, before)) : [MISSED]),
        stored,
      ];
    });
    return isOvertaking ? withEarlier : [stored];
  }

  async #compare(key: string, revision: number): Promise<FleetEvent[]> {
    const [known, snapshot] = await Promise.all([this.#known, this.registry.find(key)]);
    if (!known) return this.#missed('The tenants could not be read.');
    if (await this.stores.table?.hasEventAfter(key, revision)) {
      this.#overtaken.add(key);
      return [];
    }
    const isUnfinished = snapshot?.tenant.status === 'provisioning';
    const [before, after] = [
      known.get(key),
      snapshot && !isUnfinished ? stateOf(snapshot.record) : undefined,
    ];
    if (after) known.set(key, after);
    else known.delete(key);
    const events = eventsBetween(before, after);
    const isUnsure = this.#changedMeanwhile.delete(key) && !isUnfinished && events.length === 0;
    return isUnsure ? [MISSED] : events;
  }

  async #compareAll(): Promise<FleetEvent[]> {
    const before = await this.#known;
    const isUnsure = this.#changedMeanwhile.has(undefined);
    this.#readStates();
    const after = await this.#known;
    if (!before || !after) return [MISSED];
    const keys = new Set([...before.keys(), ...after.keys()]);
    const events = [...keys].flatMap((key) => eventsBetween(before.get(key), after.get(key)));
    return isUnsure ? [...events, MISSED] : events;
  }

  #missed(reason: string): FleetEvent[] {
    logger.warn(`fleetEvents has missed changes of tenants. ${reason}`);
    this.#overtaken.clear();
    if (!this.#isReading) this.#readStates();
    return [MISSED];
  }

  #readStates(): void {
    const read = async (): Promise<States> => {
      const states: States = new Map();
      for await (const { key, tenant, record } of this.registry.all())
        if (tenant.status !== 'provisioning') states.set(key, stateOf(record));
      return states;
    };
    this.#isReading = true;
    this.#changedMeanwhile = new Set();
    this.#known = read()
      .catch(() => undefined)
      .finally(() => (this.#isReading = false));
  }
}
