// These are stored in users' databases, in views and triggers: they can never change.

export const TENANT_VARIABLE = '@tenancy_tenant_id';

/** Holds one view per table of `database`, and is all that row tenants' statements can reach. */
export function viewDatabase(database: string | undefined): string {
  return `${database}_rows`;
}
