import { CacheInterceptor } from '@nestjs/cache-manager';
import { type ExecutionContext, Injectable } from '@nestjs/common';
import { currentContext } from '../../context/context';
import { keyPrefix } from './key-prefix';

/** Nest's `CacheInterceptor`, with entries per tenant. A call with no tenant is not cached. */
@Injectable()
export class TenantCacheInterceptor extends CacheInterceptor {
  /**
   * Prefixes Nest's cache key with the tenant. With no tenant it returns nothing, to skip caching.
   */
  protected override async trackBy(context: ExecutionContext): Promise<string | undefined> {
    const snapshot = currentContext()?.snapshot;
    if (!snapshot) return undefined;
    const key = await super.trackBy(context);
    return key ? keyPrefix(snapshot) + key : undefined;
  }
}
