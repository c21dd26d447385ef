// Tells whether a value in a stream comes from another tenant than the stream's own. There are
// three signs: the context that emits it, an entity in it, and who published it to a PubSub.

import { TenancyError } from '../errors';
import { isSameTenant, type TenantEntry } from '../tenants/tenant-registry';
import { Origin } from './entity-origin';
import { currentRoute, type Route } from './route';

/** How many objects of one value are searched for entities. */
const MAX_OBJECTS = 1_000;

const FIXES = {
  observable:
    'Put keepTenant() straight after the shared source, or byTenant() around the operators',
  entity: 'Keep the events of each tenant apart, or load the entity as the subscriber',
  subscription: "Put the tenant's id in the topic, or compare it in filter",
  nodeStream: 'Wrap the listener that writes to it in TenantContext.bind()',
};

/** The client is told the fix too, since a stream's error may reach no one else. */
export function foreignValue(kind: keyof typeof FIXES): TenancyError {
  return new TenancyError(
    'TENANT_LOCKED',
    `A stream was given a value from another tenant's work, and has ended. ${FIXES[kind]}.`,
  ).disclose();
}

/** Whether the current work is for a tenant, and for another than `own`. */
export function isUnderOtherTenant(own: TenantEntry | undefined): boolean {
  const entry = currentRoute()?.entry;
  return entry !== undefined && !isSameTenant(entry, own);
}

/** Whether a value is, or holds, an entity that another tenant loaded or saved. */
export function holdsForeignEntity({ entry, unit }: Route, value: unknown): boolean {
  if (!entry || unit.switchedTenant) return false;
  const found = new Set<object>();
  const add = (item: unknown): void => {
    const isContainer = typeof item === 'object' && item !== null && !ArrayBuffer.isView(item);
    if (isContainer && found.size < MAX_OBJECTS) found.add(item);
  };
  add(value);
  for (const object of found) {
    const origin = Origin.of(object)?.entry;
    if (!origin) Object.values(object).forEach(add);
    else if (!isSameTenant(origin, entry)) return true;
  }
  return false;
}

/** An iterator of graphql-subscriptions' PubSub. `ee` shows that it is the one in memory. */
interface PubSubIterator {
  pubsub?: { ee?: unknown };
  pushValue?: (payload: unknown) => unknown;
}

/** Notes what other tenants publish, while their context still shows. A promise would lose it. */
export function notePublishers({ entry, unit }: Route, stream: unknown): void {
  const iterator = (stream ?? {}) as PubSubIterator;
  const push = iterator.pubsub?.ee ? iterator.pushValue?.bind(iterator) : undefined;
  if (!push) return;
  iterator.pushValue = (payload) => {
    if (typeof payload === 'object' && payload !== null) {
      if (isUnderOtherTenant(entry)) (unit.foreignPayloads ??= new WeakSet()).add(payload);
      else unit.foreignPayloads?.delete(payload);
    }
    return push(payload);
  };
}
