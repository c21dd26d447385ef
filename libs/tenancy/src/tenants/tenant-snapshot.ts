// A tenant's record as it was at one look-up. Contexts and pinned data sources hold one, and caches
// are keyed by it. It is never changed: a changed record gives a new snapshot.

import { TenancyError, type TenancyErrorCode } from '../errors';
import { creationOf, type Provenance } from './creation';
import type { Tenant, TenantProvisioning, TenantRecord } from './tenant';
import { keyOfId } from './tenant-id';

export interface TenantSnapshot {
  /** The id in lower case. */
  readonly key: string;
  /** Tells this tenant from earlier and later ones with the same key. */
  readonly creation: string;
  /** What app code sees. */
  readonly tenant: Tenant;
  readonly record: TenantRecord;
  /** The registry that looked it up. Absent while the tenant is being set up. */
  readonly registry?: SnapshotRegistry;
}

/** What code that has only a snapshot may ask of its `TenantRegistry`. */
export interface SnapshotRegistry {
  predates(provenance: Provenance, snapshot: TenantSnapshot): boolean;
  sawRemoved(snapshot: TenantSnapshot): boolean;
  sawReplaced(snapshot: TenantSnapshot): boolean;
  isConfirmed(snapshot: TenantSnapshot): boolean;
  confirm(snapshot: TenantSnapshot): Promise<void>;
  watch(
    snapshot: TenantSnapshot,
    end: (reason: TenancyError) => void,
    delayedCodes?: readonly TenancyErrorCode[],
  ): () => void;
}

export function snapshotOf(record: TenantRecord, registry?: SnapshotRegistry): TenantSnapshot {
  const id = record.id.trim();
  const tenant = Object.freeze({ id, name: record.name ?? id, status: record.status ?? 'active' });
  return { key: keyOfId(id), creation: creationOf(record), tenant, record, registry };
}

export function isSameTenant(a: TenantSnapshot, b: TenantSnapshot | undefined): boolean {
  return a.key === b?.key && a.creation === b.creation;
}

/** A tenant as stored values name it: `<id>@<creation>`. */
export function identityOf({ key, creation }: TenantSnapshot): string {
  return `${key}@${creation}`;
}

export type NewSnapshot = TenantSnapshot & { record: { provisioning: TenantProvisioning } };

/** Whether a service has yet to set up its part of a tenant. */
export function isNewTo(service: string, snapshot: TenantSnapshot): snapshot is NewSnapshot {
  return snapshot.record.provisioning?.ready.includes(service) === false;
}

export function replacedTenant(key: string): TenancyError {
  return new TenancyError(
    'TENANT_UNKNOWN',
    `This work belongs to a tenant "${key}" that was removed. The tenant that has the id now is another, and gets none of it.`,
  );
}

export function unknownTenant(key: string): TenancyError {
  return new TenancyError(
    'TENANT_UNKNOWN',
    `No tenant has the id "${key}". Check the id, or register the tenant.`,
  );
}

export function requireActive(key: string, snapshot: TenantSnapshot | undefined): TenantSnapshot {
  if (!snapshot) throw unknownTenant(key);
  const { id, status } = snapshot.tenant;
  if (status === 'active') return snapshot;
  throw status === 'provisioning'
    ? new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        `The tenant "${id}" is still being created. Try again shortly.`,
      )
    : new TenancyError('TENANT_SUSPENDED', `The tenant "${id}" is suspended. Resume it first.`);
}
