import type { TenantDetails } from '../../provisioning/tenant-details';

export interface ShownTenant extends TenantDetails {
  /** The names of the settings whose values are left out. */
  readonly hiddenSettings: string[];
}

/** Only the app knows which settings are secrets, so all are until it says otherwise. */
export function shownTenant(tenant: TenantDetails, visible: readonly string[] = []): ShownTenant {
  const entries = Object.entries(tenant.settings ?? {});
  return {
    ...tenant,
    settings: Object.fromEntries(entries.filter(([key]) => visible.includes(key))),
    hiddenSettings: entries.map(([key]) => key).filter((key) => !visible.includes(key)),
  };
}

export function matches({ id, name }: TenantDetails, search = ''): boolean {
  const wanted = search.trim().toLowerCase();
  return id.toLowerCase().includes(wanted) || name.toLowerCase().includes(wanted);
}
