// The `/http` entry point: sends the current tenant with outgoing HTTP requests.

export type { TenantHttpOptions } from './destinations';
export { TenantHttp } from './tenant-http';
export { TenantHttpModule } from './tenant-http.module';
