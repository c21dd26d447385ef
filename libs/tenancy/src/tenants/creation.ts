import { createHash } from 'node:crypto';
import type { TenantRecord } from './tenant';

/** What a job, message or call shows of the tenant that it was made for. Times are Unix ms. */
export interface Provenance {
  /** The tenant's creation, as the sender had it. */
  readonly creation?: string;
  /** When it was made, or a later time. */
  readonly madeAt?: number;
  /** When its signature was made, if that had the default lifetime. */
  readonly probablyMadeAt?: number;
}

/** A store of the app's own may give the time as text. */
function createdAtOf({ createdAt }: TenantRecord): number | undefined {
  return new Date(createdAt ?? NaN).getTime() || undefined;
}

/** Tells a tenant from others that had its id. Empty if the record has nothing to tell by. */
export function creationOf(record: TenantRecord): string {
  const unique = record.provisioning?.key ?? createdAtOf(record);
  if (unique === undefined) return '';
  return createHash('sha256').update(String(unique)).digest('base64url').slice(0, 11);
}

/**
 * Whether work was made for an earlier tenant with this record's id. Another creation alone does
 * not show that, since services with separate registries each have their own.
 * @param removed The creation of an earlier tenant, if this process has seen one go.
 */
export function isForEarlierTenant(
  { creation, madeAt, probablyMadeAt }: Provenance,
  current: { record: TenantRecord; creation: string },
  removed: string | undefined,
): boolean {
  if (creation === current.creation) return false;
  const isReused = removed !== undefined && removed !== current.creation;
  if (isReused && creation && creation === removed) return true;
  // A listed tenant that `create` has adopted is still the same customer.
  if (!isReused && !creation && current.record.provisioning?.adopt) return false;
  const createdAt = createdAtOf(current.record);
  if (createdAt === undefined) return Boolean(creation && current.creation);
  return (madeAt ?? (isReused ? probablyMadeAt : undefined) ?? Infinity) <= createdAt;
}
