// The `/testing` entry point: runs tests as a tenant, and checks that tenants are isolated.

export { assertTenantsIsolated, type IsolationProbe } from './assert-isolated';
export { FakeTenantContext } from './fake-tenant-context';
export { runAsTenant, type TestedApp } from './run-as-tenant';
