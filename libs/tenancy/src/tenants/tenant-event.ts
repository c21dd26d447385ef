// The events of `TenantManager`, and how they follow from two states of a tenant's record.

import { createHash } from 'node:crypto';
import { mapSecretFields, secretFields } from './table/secret-fields';
import type { Tenant, TenantRecord } from './tenant';
import { snapshotOf } from './tenant-snapshot';
import { isMoveEntry } from './unfinished-moves';
import { isObject } from './validation';

/** One value of `TenantManager.events`. */
export interface TenantEvent {
  /** What happened. */
  readonly type: 'created' | 'updated' | 'suspended' | 'resumed' | 'removed';
  /** The tenant after the change, or as it last was if it is removed. */
  readonly tenant: Tenant;
}

/**
 * One value of `TenantManager.fleetEvents`. `missed` says that this instance fell too far behind to
 * know what changed: reload whatever the app keeps about tenants.
 */
export type FleetEvent = TenantEvent | { readonly type: 'missed'; readonly tenant?: undefined };

/** Enough of a record to tell later whether, and how, it has changed. */
export interface TenantState {
  readonly tenant: Tenant;
  readonly creation: string;
  /** A digest of all that `update` can change, except URLs and passwords. */
  readonly fields: string;
  /** A digest of the URLs and passwords. It is never stored. */
  readonly secrets?: string;
}

function digestOf(value: unknown): string {
  // A store may return an object's keys in any order.
  const sorted = (_key: string, item: unknown) =>
    isObject(item) ? Object.entries(item).sort(([a], [b]) => (a < b ? -1 : 1)) : item;
  return createHash('sha256')
    .update(JSON.stringify(value, sorted))
    .digest('base64url')
    .slice(0, 16);
}

export function stateOf(record: TenantRecord): TenantState {
  const { tenant, creation } = snapshotOf(record);
  const placements = Object.fromEntries(
    Object.entries(record.dataSources ?? {}).filter(([name]) => !isMoveEntry(name)),
  );
  const { description = '', settings = {} } = record;
  const plain = [tenant.name, description, settings, mapSecretFields(placements, () => true)];
  const secrets = secretFields(placements).map(({ path, value }) => [path, value]);
  return {
    tenant,
    creation,
    fields: digestOf(JSON.parse(JSON.stringify(plain))),
    secrets: digestOf(Object.fromEntries(secrets)),
  };
}

/**
 * A tenant's state just before an event, as far as that can be told.
 * @param known An earlier state.
 */
export function stateBefore(
  type: TenantEvent['type'],
  after: TenantState,
  known?: TenantState,
): TenantState | undefined {
  if (type === 'created') return undefined;
  if (type === 'updated') return { ...after, fields: known?.fields ?? after.fields };
  if (type === 'removed') return after;
  const status = type === 'resumed' ? 'suspended' : 'active';
  return { ...after, tenant: Object.freeze({ ...after.tenant, status }) };
}

/** The events that lead from one state to another. A tenant that does not exist has no state. */
export function eventsBetween(before?: TenantState, after?: TenantState): TenantEvent[] {
  if (!before || !after || before.creation !== after.creation) {
    return [
      ...(before ? [{ type: 'removed' as const, tenant: before.tenant }] : []),
      ...(after ? [{ type: 'created' as const, tenant: after.tenant }] : []),
    ];
  }
  const { tenant } = after;
  const events: TenantEvent[] = [];
  const hasNewSecrets = before.secrets && after.secrets && before.secrets !== after.secrets;
  if (before.fields !== after.fields || hasNewSecrets) events.push({ type: 'updated', tenant });
  if (before.tenant.status !== tenant.status)
    events.push({ type: tenant.status === 'active' ? 'resumed' : 'suspended', tenant });
  return events;
}
