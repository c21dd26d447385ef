// Names that are stored in users' databases, in policies and defaults. They must never change.

/** Holds extensions and the library's functions, so that `public` can stay off a tenant's path. */
export const SUPPORT_SCHEMA = 'tenancy_support';
export const TENANT_SETTING = 'tenancy.tenant_id';
export const ADMIN_SETTING = 'tenancy.admin';
