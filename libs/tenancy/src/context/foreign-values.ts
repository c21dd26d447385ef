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

/** Whether an object may hold entities. A socket or a response leads to all of the app. */
function isContainer(item: unknown): item is object {
  if (typeof item !== 'object' || item === null) return false;
  return !(item instanceof Date || item instanceof EventEmitter || ArrayBuffer.isView(item));
}

/** The first entity in a value that another tenant loaded or saved. Nearer objects come first. */
export function foreignEntityIn(own: Context, value: unknown): object | undefined {
  if (!isContainer(value)) return undefined;
  const found = new Set([value]);
  let accepted: TenantSnapshot | undefined;
  for (const object of found) {
    const origin = EntityOrigin.of(object)?.snapshot;
    if (origin && origin !== accepted && isOtherTenant(own, origin)) return object;
    accepted = origin ?? accepted;
    if (found.size >= MAX_OBJECTS) continue;
    const isList = Array.isArray(object) || object instanceof Set || object instanceof Map;
    for (const item of isList ? object.values() : Object.values(object))
      if (isContainer(item) && found.add(item).size >= MAX_OBJECTS) break;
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
