import type { TenantSnapshot } from '../../tenants/tenant-snapshot';

/**
 * The prefix of a tenant's cache keys. No id contains `:` or `@`, so prefixes cannot collide. The
 * part after `@` hides a removed tenant's entries from a new tenant with the same id.
 */
export function keyPrefix({ key, creation, record }: TenantSnapshot): string {
  return `tenant:${key}${creation && `@${record.provisioning?.key ?? creation}`}:`;
}
