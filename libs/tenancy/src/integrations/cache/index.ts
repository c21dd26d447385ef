// The `/cache` entry point: keeps tenants' entries apart in the cache of `@nestjs/cache-manager`.

export { TenantCache } from './tenant-cache';
export { TenantCacheInterceptor } from './tenant-cache.interceptor';
