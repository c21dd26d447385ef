export { TenantCache } from './tenant-cache';
export { TenantCacheInterceptor } from './tenant-cache.interceptor';
