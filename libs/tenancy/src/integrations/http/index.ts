export type { TenantHttpOptions } from './destinations';
export { TenantHttp } from './tenant-http';
export { TenantHttpModule } from './tenant-http.module';
