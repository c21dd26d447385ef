// Names that are stored in users' databases, in views and triggers. They must never change.

export const TENANT_VARIABLE = '@tenancy_tenant_id';
/** Starts the name of the trigger that refuses dropped row tenants' inserts. */
export const DROP_TRIGGER_PREFIX = 'tenancydrop_';

/**
 * The rows of a move's table: the one that the tenant's transactions lock, one while it may pause, and
 * one once whole tables were found equal.
 */
export const [SHARED_ROW, RUNNING_ROW, COMPARED_ROW] = [1, 2, 3];

/** The database with one view per table of `database`. Row tenants reach their rows only there. */
export function viewDatabase(database: string | undefined): string {
  return `${database}_rows`;
}

/** The lock that the mover's connection holds during the pause, as an SQL literal. */
export const pauseLock = (id: string) => `'tenancy_pause_${id}'`;

// The marker is a procedure's comment. MySQL has no comments on databases, and a table would show
// up among the app's.
export const MARKER = 'tenancy_marker';
