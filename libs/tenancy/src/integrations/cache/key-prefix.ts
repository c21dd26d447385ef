import type { TenantSnapshot } from '../../tenants/tenant-snapshot';

/** No id holds ":" or "@". What follows "@" keeps a removed tenant's entries from the next one. */
export function keyPrefix({ key, creation, record }: TenantSnapshot): string {
  return `tenant:${key}${creation && `@${record.provisioning?.key ?? creation}`}:`;
}
