// A tenant's "creation" is a short hash that tells it from other tenants that have had its id. The
// registry uses it to keep a removed tenant's jobs and messages from reaching a new one.

import { createHash } from 'node:crypto';
import type { TenantRecord } from './tenant';

/** How long an instance goes on taking a tenant for the one that has its id, after it last knew so. */
export const CONFIRMED_MS = 2_000;

/** What a job, message or call says about the tenant that it was made for. Times are Unix ms. */
export interface Provenance {
  /** The tenant's creation hash, as the sender knew it. */
  readonly creation?: string;
  /** When the work was made, or an upper bound on that time. */
  readonly madeAt?: number;
  /** When the work was signed, assuming that its signature had the default lifetime. */
  readonly probablyMadeAt?: number;
}

/** The app's own store may return `createdAt` as text. */
function createdAtOf({ createdAt }: TenantRecord): number | undefined {
  return new Date(createdAt ?? NaN).getTime() || undefined;
}

/** Hashes the provisioning key, or else `createdAt`. Empty if the record has neither. */
export function creationOf(record: TenantRecord): string {
  const unique = record.provisioning?.key ?? createdAtOf(record);
  return unique === undefined ? '' : creationOfKey(String(unique));
}

export function creationOfKey(key: string): string {
  return createHash('sha256').update(key).digest('base64url').slice(0, 11);
}

/**
 * Whether work was made for an earlier tenant with this record's id. A different creation hash does
 * not prove that, because services with separate registries each have their own.
 * @param removed The creation hash of an earlier tenant, if this process saw it removed.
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
