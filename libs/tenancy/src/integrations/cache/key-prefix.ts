import type { TenantEntry } from '../../tenants/tenant-registry';

/** No id holds ":" or "@". The provisioning key keeps a removed namesake's entries apart. */
export function keyPrefix({ key, record }: TenantEntry): string {
  return `tenant:${key}${record.provisioning ? `@${record.provisioning.key}` : ''}:`;
}
