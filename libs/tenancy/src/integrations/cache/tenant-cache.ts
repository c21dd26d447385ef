import { CACHE_MANAGER } from '@nestjs/cache-manager';
import { Inject, Injectable } from '@nestjs/common';
import type { Cache } from 'cache-manager';
import { currentContext, missingTenant } from '../../context/context';
import { keyPrefix } from './key-prefix';

function currentPrefix(): string {
  const context = currentContext();
  if (!context?.snapshot) throw missingTenant(context, 'used TenantCache');
  return keyPrefix(context.snapshot);
}

/** The app's cache, with the current tenant in every key. With no tenant, each method rejects. */
@Injectable()
export class TenantCache {
  constructor(@Inject(CACHE_MANAGER) private readonly cache: Cache) {}

  async get<T>(key: string): Promise<T | undefined> {
    return await this.cache.get<T>(currentPrefix() + key);
  }

  async mget<T>(keys: readonly string[]): Promise<(T | undefined)[]> {
    const prefix = currentPrefix();
    return await this.cache.mget<T>(keys.map((key) => prefix + key));
  }

  async set<T>(key: string, value: T, ttl?: number): Promise<T> {
    return await this.cache.set(currentPrefix() + key, value, ttl);
  }

  async mset<T>(entries: readonly { key: string; value: T; ttl?: number }[]): Promise<void> {
    const prefix = currentPrefix();
    await this.cache.mset(entries.map((entry) => ({ ...entry, key: prefix + entry.key })));
  }

  async del(key: string): Promise<boolean> {
    return await this.cache.del(currentPrefix() + key);
  }

  async mdel(keys: readonly string[]): Promise<boolean> {
    const prefix = currentPrefix();
    return await this.cache.mdel(keys.map((key) => prefix + key));
  }

  async ttl(key: string): Promise<number | undefined> {
    return await this.cache.ttl(currentPrefix() + key);
  }

  /** The cached value, or else that of `load`, which is then cached. */
  async wrap<T>(
    key: string,
    load: () => T | Promise<T>,
    ttl?: number | ((value: T) => number),
    refreshThreshold?: number | ((value: T) => number),
  ): Promise<T> {
    return await this.cache.wrap(currentPrefix() + key, load, ttl, refreshThreshold);
  }
}
