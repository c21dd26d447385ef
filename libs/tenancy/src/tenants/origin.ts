// A tenant's "origin" is the creation that its keys and files are named after. It is the tenant's own,
// unless it has adopted an earlier tenant's data. Then its provisioning key holds that one's origin.

import { randomBytes } from 'node:crypto';
import type { TenantProvisioning } from './tenant';
import type { TenantSnapshot } from './tenant-snapshot';

/** The origin of a tenant with no creation. It is as long as any other, so none starts another. */
export const NO_CREATION = '00000000000';

// <random>[.<origin>][~unseeded]
const INHERITED = /^[0-9a-f]{16}\.([\w-]{11})(?:~|$)/;
const UNSEEDED = '~unseeded';

export function newProvisioningKey(origin: string | undefined, { seeds = true } = {}): string {
  return `${randomBytes(8).toString('hex')}${origin ? `.${origin}` : ''}${seeds ? '' : UNSEEDED}`;
}

/** Whether the seed hook runs when a service sets the tenant up. `tenancy adopt` runs none. */
export function isSeeded({ key }: TenantProvisioning): boolean {
  return !key.endsWith(UNSEEDED);
}

export function originInKey(key = ''): string | undefined {
  return INHERITED.exec(key)?.[1];
}

export function originOf({ record, creation }: TenantSnapshot): string {
  return originInKey(record.provisioning?.key) ?? (creation || NO_CREATION);
}
