// Tells whether a value in a stream comes from another tenant than the stream's own. There are
// three signs: the context that emits it, an entity in it, and who published it to a PubSub.

import { TenancyError } from '../errors';
import { isSameTenant, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { type Context, currentContext } from './context';
import { EntityOrigin } from './entity-origin';

/** How many objects of one value are searched for entities. */
const MAX_OBJECTS = 1_000;
const NOTED = Symbol('tenancy.publishers');

const FIXES = {
  observable:
    'Put keepTenant() straight after the shared source, or byTenant() around the operators',
  entity: 'Keep the events of each tenant apart, or load the entity as the subscriber',
  subscription: "Put the tenant's id in the topic, or compare it in filter",
  nodeStream: 'Wrap the listener that writes to it in TenantContext.bind()',
};

/** The error that ends such a stream. The client is told the fix too, as no one else may see it. */
export function foreignValue(kind: keyof typeof FIXES): TenancyError {
  return new TenancyError(
    'TENANT_LOCKED',
    `A stream was given a value from another tenant's work, and has ended. ${FIXES[kind]}.`,
  ).disclose();
}

/** Whether the current work is for a tenant, and for another than `own`. */
export function isUnderOtherTenant(own: TenantSnapshot | undefined): boolean {
  const snapshot = currentContext()?.snapshot;
  return snapshot !== undefined && !isSameTenant(snapshot, own);
}

/** Whether a value is, or holds, an entity that another tenant loaded or saved. */
export function holdsForeignEntity({ snapshot, requestState }: Context, value: unknown): boolean {
  if (!snapshot || requestState.switchedTenant) return false;
  const found = new Set<object>();
  const add = (item: unknown): void => {
    const isContainer = typeof item === 'object' && item !== null && !ArrayBuffer.isView(item);
    if (isContainer && found.size < MAX_OBJECTS) found.add(item);
  };
  add(value);
  for (const object of found) {
    const origin = EntityOrigin.of(object)?.snapshot;
    if (!origin) Object.values(object).forEach(add);
    else if (!isSameTenant(origin, snapshot)) return true;
  }
  return false;
}

/** The tenant that last published each payload. Its context is lost on the way to a subscriber. */
const publishers = new WeakMap<object, TenantSnapshot | undefined>();

/** The in-memory PubSub of graphql-subscriptions, which has `ee`, and its iterator. */
interface PubSubPart {
  [NOTED]?: true;
  ee?: unknown;
  pubsub?: { ee?: unknown };
  publish?: (...args: unknown[]) => unknown;
  pushValue?: (...args: unknown[]) => unknown;
}

/** Has a PubSub, or one of its iterators, note who publishes. Anything else is left alone. */
export function notePublishers(found: unknown): void {
  const part = (found ?? {}) as PubSubPart;
  const name = Object.hasOwn(part, 'ee') ? 'publish' : 'pushValue';
  const isPubSub = name === 'publish' || (Object.hasOwn(part, 'pubsub') && part.pubsub?.ee);
  const deliver = isPubSub && !part[NOTED] ? part[name] : undefined;
  if (typeof deliver !== 'function') return;
  part[NOTED] = true;
  part[name] = new Proxy(deliver, {
    apply(original, self, args: unknown[]): unknown {
      const payload = args[name === 'publish' ? 1 : 0];
      if (typeof payload === 'object' && payload !== null)
        publishers.set(payload, currentContext()?.snapshot);
      return Reflect.apply(original, self, args);
    },
  });
}

export function isForeignPayload({ snapshot }: Context, value: unknown): boolean {
  const publisher = publishers.get(value as object);
  return publisher !== undefined && !isSameTenant(publisher, snapshot);
}
