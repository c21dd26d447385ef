import { CacheInterceptor } from '@nestjs/cache-manager';
import { type ExecutionContext, Injectable } from '@nestjs/common';
import { currentTenant } from '../../context/tenant-context';

/** Nest's `CacheInterceptor`, except that a call with no tenant is not cached. */
@Injectable()
export class TenantCacheInterceptor extends CacheInterceptor {
  /** Nest's cache key. With no tenant it returns nothing, to skip caching. */
  protected override async trackBy(context: ExecutionContext): Promise<string | undefined> {
    return currentTenant() && ((await super.trackBy(context)) ?? undefined);
  }
}
