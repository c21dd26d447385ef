import type { Context } from '../context/context';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';

/** Starts the name of each room and topic that the library makes for a tenant. */
export const CHANNEL_MARK = '@tenant:';

/**
 * The prefix of a tenant's cache keys. No id contains `:` or `@`, so prefixes cannot collide. The
 * part after `@` hides a removed tenant's entries from a new tenant with the same id.
 */
export function keyPrefix({ key, creation, record }: TenantSnapshot): string {
  return `tenant:${key}${creation && `@${record.provisioning?.key ?? creation}`}:`;
}

/** The prefix of a tenant's rooms and topics. */
export function channelPrefix({ key, creation }: TenantSnapshot): string {
  return `${CHANNEL_MARK}${key}@${creation}:`;
}

/**
 * The prefix of those whom a broadcast may reach, or undefined for all. Work whose tenant was
 * refused is not work for all: unless its socket names a tenant, it reaches no one.
 */
export function audienceOf(context: Context | undefined): string | undefined {
  const tenant = context?.snapshot ?? context?.socketTenant;
  if (tenant) return channelPrefix(tenant);
  return context?.refusal && `${CHANNEL_MARK}:`;
}
