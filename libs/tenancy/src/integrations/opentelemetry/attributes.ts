// The attribute names on spans and metrics.

export const TENANT = 'tenancy.tenant.id';
export const SOURCE = 'tenancy.source';
export const ROLE = 'tenancy.role';
export const SERVER = 'tenancy.server';
export const STATE = 'tenancy.state';
