// Reads and changes the record of a tenant that moves, and gives the placements that it names.

import { hasCode, TenancyError } from '../errors';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { noting } from '../tenants/change-note';
import type { TenantPlacement, TenantRecord } from '../tenants/tenant';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { snapshotOf, type TenantSnapshot, unknownTenant } from '../tenants/tenant-snapshot';
import { withPlacement } from '../tenants/unfinished-moves';

/** Reads a tenant from the store, past the cache. */
export async function storedTenant(
  { store }: TenantRegistry,
  key: string,
): Promise<TenantSnapshot> {
  const record = await store.get(key);
  if (!record) throw unknownTenant(key);
  if (record.status !== 'provisioning') return snapshotOf(record);
  throw new TenancyError(
    'TENANT_INVALID',
    `The tenant "${record.id}" is not fully created. Create it again, or remove it.`,
  );
}

export async function changeRecord(
  registry: TenantRegistry,
  key: string,
  change: (record: TenantRecord) => TenantRecord,
): Promise<TenantSnapshot> {
  const record = await noting(registry.store).update?.(key, change);
  if (!record) throw unknownTenant(key);
  registry.changed(key);
  return snapshotOf(record);
}

/** A tenant in its own placement, or in a stated one. It does not become that placement's owner. */
export function pinAt(
  source: NamedDataSource,
  tenant: TenantSnapshot,
  stated?: TenantPlacement,
): Pinned {
  const snapshot = stated ? snapshotOf(withPlacement(tenant.record, source.name, stated)) : tenant;
  return source.pinTo(source.checkPlacement(snapshot), snapshot);
}

/** Nothing, if the placement is now that of a tenant with another id. */
export function pinIfFree(...given: Parameters<typeof pinAt>): Pinned | undefined {
  try {
    return pinAt(...given);
  } catch (error) {
    if (hasCode(error, 'TENANT_EXISTS')) return undefined;
    throw error;
  }
}

/** Where each isolation would put a tenant, if its record stated nothing else. */
export function defaultPlacements(source: NamedDataSource, tenant: TenantSnapshot): Pinned[] {
  return source.engine.isolations.flatMap((isolation) => {
    try {
      return [pinAt(source, tenant, { isolation })];
    } catch {
      // The tenant can never have been there.
      return [];
    }
  });
}

export function describePlacement({ placement: { isolation, database, schema } }: Pinned): string {
  return `${isolation} in ${[database, schema].filter(Boolean).join('.')}`;
}

export function beingMoved(id: string): TenancyError {
  return new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `The tenant "${id}" is being moved. Wait for that move to end, or cancel it.`,
  );
}
