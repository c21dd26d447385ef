// How the admin API and the CLI show tenants.

import type { TenantDetails } from '../../provisioning/tenant-details';

export interface ShownTenant extends TenantDetails {
  /** The names of the settings whose values are left out. */
  readonly hiddenSettings: string[];
}

/** Hides the value of each setting that is not listed in `visible`, since any may be a secret. */
export function shownTenant(tenant: TenantDetails, visible: readonly string[] = []): ShownTenant {
  const entries = Object.entries(tenant.settings ?? {});
  return {
    ...tenant,
    settings: Object.fromEntries(entries.filter(([key]) => visible.includes(key))),
    hiddenSettings: entries.map(([key]) => key).filter((key) => !visible.includes(key)),
  };
}
