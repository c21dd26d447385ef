// Applies the scoping of caches, sagas, PubSubs, emitters and tokens to an app's providers.

import type { ModulesContainer } from '@nestjs/core';
import { TenancyError } from '../errors';
import type { DropHooks } from '../provisioning/drop-hooks';
import { anyCacheScoping, cacheScoping, clearListable, type ScopedCache } from '../scoping/cache';
import { jwtScoping } from '../scoping/jwt';
import { pubSubScoping, scopePubSubClasses } from '../scoping/pubsub';
import { sagaScoping } from '../scoping/sagas';
import { applyScoping } from '../scoping/scoping';
import { emitterScoping } from '../scoping/socket-emitter';
import { wrappersOf } from './discovery';
import type { ProviderWatcher } from './provider-watcher';
import type { TenancyOptions } from './tenancy-options';

export function scopePackages(
  instances: ProviderWatcher,
  dropHooks: DropHooks,
  { sharedAccounts }: TenancyOptions<never>,
): void {
  scopePubSubClasses();
  instances.scope(cacheScoping);
  const caches = new Set<ScopedCache>();
  instances.forEach((instance) => cacheScoping.matches(instance) && caches.add(instance));
  dropHooks.add({
    name: 'Clearing the cache',
    run: () => Promise.all([...caches].map(clearListable)),
  });
  instances.scope(sagaScoping);
  instances.scope(pubSubScoping);
  instances.scope(emitterScoping);
  if (!sharedAccounts) instances.scope(jwtScoping);
}

/** Wraps whatever is provided as `CACHE_MANAGER`, or throws. Call it once all providers exist. */
export function requireScopedCaches(modules: ModulesContainer): void {
  for (const wrapper of wrappersOf(modules).filter(({ token }) => token === 'CACHE_MANAGER')) {
    if (!wrapper.isDependencyTreeStatic()) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        'CACHE_MANAGER is made anew for each request, so it cannot be kept apart by tenant. Register it with no request-scoped provider: each tenant then gets its own entries.',
      );
    }
    if (wrapper.instance) applyScoping(anyCacheScoping, wrapper.instance);
  }
}
