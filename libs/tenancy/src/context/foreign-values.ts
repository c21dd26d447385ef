// Tells whether a value comes from another tenant than the request's or stream's own. There are two
// signs: the context that emits it, and an entity in it.

import { EventEmitter } from 'node:events';
import { TenancyError } from '../errors';
import { isSameTenant, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { type Context, currentContext } from './context';
import { EntityOrigin } from './entity-origin';
import { logFailure } from './error-log';

/** How many objects of one value are searched for entities. */
const MAX_OBJECTS = 100_000;

const FIXES = {
  observable:
    'Put keepTenant() straight after the shared source, or byTenant() around the operators',
  entity: 'Keep the events of each tenant apart, or load the entity as the subscriber',
  nodeStream: 'Wrap the listener that writes to it in TenantContext.bind()',
  response: 'Wrap the listener that writes to the response in TenantContext.bind()',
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

/** Whether a tenant is neither that of `own`, nor one that its request has chosen to act for. */
export function isOtherTenant(own: Context, tenant: TenantSnapshot): boolean {
  return !isSameTenant(tenant, own.snapshot) && !own.requestState.hasActedFor(tenant);
}

function isContainer(item: unknown): item is object {
  return typeof item === 'object' && item !== null && !(item instanceof Date);
}

/** What an object holds. A socket or a response is not opened, as it leads to all of the app. */
function itemsOf(object: object): Iterable<unknown> {
  if (Array.isArray(object) || object instanceof Set || object instanceof Map)
    return object.values();
  if (object instanceof EventEmitter || ArrayBuffer.isView(object)) return [];
  return Object.values(object) as unknown[];
}

/** The first entity in a value that another tenant loaded or saved. Nearer objects come first. */
export function foreignEntityIn(own: Context, value: unknown): object | undefined {
  if (!isContainer(value)) return undefined;
  const found = [value];
  // Only objects that hold others can be in a cycle, and most rows hold none.
  const opened = new Set<object>();
  let accepted: TenantSnapshot | undefined;
  for (const object of found) {
    const origin = EntityOrigin.of(object)?.snapshot;
    if (origin && origin !== accepted && isOtherTenant(own, origin)) return object;
    accepted = origin ?? accepted;
    const before = found.length;
    if (before >= MAX_OBJECTS) continue;
    for (const item of origin ? Object.values(object) : itemsOf(object)) {
      if (!isContainer(item)) continue;
      if (found.length === before && opened.size === opened.add(object).size) break;
      if (found.push(item) >= MAX_OBJECTS) break;
    }
  }
  return undefined;
}

/** Throws if an answer holds another tenant's entity. An answer that has passed is not searched again. */
export function refuseForeignAnswer(own: Context, answer: unknown): void {
  const { requestState } = own;
  if (typeof answer !== 'object' || answer === requestState.checkedAnswer) return;
  const entity = foreignEntityIn(own, answer);
  if (!entity) return void (requestState.checkedAnswer = answer);
  const error = new TenancyError(
    'TENANT_LOCKED',
    `The answer holds a ${entity.constructor.name} that was loaded for another tenant. Load it in each request, or remember it with perTenant().`,
  );
  logFailure('An answer was refused', error);
  throw error;
}
