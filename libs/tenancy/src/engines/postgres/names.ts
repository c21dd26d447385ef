// Names that are stored in users' databases, in policies and defaults. They must never change.

/** Holds extensions and the library's functions, so that `public` can stay off a tenant's path. */
export const SUPPORT_SCHEMA = 'tenancy_support';
/** Holds the forwarders of extensions that are off a schema tenant's path. */
export const FORWARDER_SCHEMA = 'tenancy_extensions';
/** Holds the outbox and the inbox of all tenants in one database. */
export const OUTBOX_SCHEMA = 'tenancy_outbox';
export const TENANT_SETTING = 'tenancy.tenant_id';
export const ADMIN_SETTING = 'tenancy.admin';
/** The keys of the tenants that a report leaves out, with commas between them. */
export const HIDDEN_SETTING = 'tenancy.hidden';
export const RELAY_SETTING = 'tenancy.relay';
