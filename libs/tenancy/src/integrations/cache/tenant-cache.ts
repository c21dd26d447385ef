import { CACHE_MANAGER } from '@nestjs/cache-manager';
import { Inject, Injectable } from '@nestjs/common';
import type { Cache } from 'cache-manager';
import { currentContext, missingTenant } from '../../context/context';
import { anyCacheScoping } from '../../scoping/cache';
import { applyScoping } from '../../scoping/scoping';

/**
 * The app's cache, for code that must have a tenant. With none, each method rejects. List
 * it in `providers`, in a module that can inject `CACHE_MANAGER`.
 *
 * @example
 * ```ts
 * const plans = await cache.wrap('plans', () => repository.find(), 60_000);
 * ```
 */
@Injectable()
export class TenantCache {
  /** Wraps the cache that `CacheModule` provides. */
  constructor(@Inject(CACHE_MANAGER) private readonly cache: Cache) {
    // A unit test may have no module.
    applyScoping(anyCacheScoping, cache);
  }

  /** Reads one of the current tenant's values. */
  async get<T>(key: string): Promise<T | undefined> {
    return await this.#ofTenant().get<T>(key);
  }

  /** Reads several values, in the order of `keys`. */
  async mget<T>(keys: readonly string[]): Promise<(T | undefined)[]> {
    return await this.#ofTenant().mget<T>([...keys]);
  }

  /** Stores a value for the current tenant. `ttl` is in ms, and defaults to the cache's own. */
  async set<T>(key: string, value: T, ttl?: number): Promise<T> {
    return await this.#ofTenant().set(key, value, ttl);
  }

  /** Stores several values, each with an optional `ttl` in ms. */
  async mset<T>(entries: readonly { key: string; value: T; ttl?: number }[]): Promise<void> {
    await this.#ofTenant().mset([...entries]);
  }

  /** Deletes one of the current tenant's values. */
  async del(key: string): Promise<boolean> {
    return await this.#ofTenant().del(key);
  }

  /** Deletes several values. */
  async mdel(keys: readonly string[]): Promise<boolean> {
    return await this.#ofTenant().mdel([...keys]);
  }

  /** What cache-manager's `ttl` returns for the key: the time at which it expires, in Unix ms. */
  async ttl(key: string): Promise<number | undefined> {
    return await this.#ofTenant().ttl(key);
  }

  /** Returns the cached value. If there is none, it calls `load` and caches the result. */
  async wrap<T>(
    key: string,
    load: () => T | Promise<T>,
    ttl?: number | ((value: T) => number),
    refreshThreshold?: number | ((value: T) => number),
  ): Promise<T> {
    return await this.#ofTenant().wrap(key, load, ttl, refreshThreshold);
  }

  #ofTenant(): Cache {
    const context = currentContext();
    if (!context?.snapshot) throw missingTenant(context, 'used TenantCache');
    return this.cache;
  }
}
