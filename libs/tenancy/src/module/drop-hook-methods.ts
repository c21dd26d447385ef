// Finds the app's `@BeforeTenantDrop()` methods, and refuses those that cannot work.

import type { ModulesContainer } from '@nestjs/core';
import { dropHooksOf } from '../context/before-tenant-drop';
import { describeMethod } from '../context/decorator-options';
import { resolveMethod } from '../context/method-wrapper';
import { TenancyError } from '../errors';
import type { DropHook } from '../provisioning/drop-hooks';
import type { Tenant } from '../tenants/tenant';
import { prototypeOf, wrappersOf } from './discovery';

type Wrapper = ReturnType<typeof wrappersOf>[number];
type Methods = Record<string | symbol, (tenant: Tenant) => unknown>;

function hooksOf(wrapper: Wrapper, instance: object): DropHook[] {
  const prototype = prototypeOf(instance);
  return dropHooksOf(prototype).map((key) => {
    const name = describeMethod(prototype, key);
    const refusal = (why: string) =>
      new TenancyError('OPTIONS_INVALID', `${name} is @BeforeTenantDrop(), but ${why}.`);
    if (wrapper.isTransient || !wrapper.isDependencyTreeStatic())
      throw refusal(
        'its class is transient or request-scoped, or injects something request-scoped, so it would never run. Move the method to a singleton provider',
      );
    if (resolveMethod(prototype, key).decoratorOptions.forEachTenant)
      throw refusal('@ForEachTenant() would run it for all tenants. Take that decorator off');
    return { name, run: (tenant) => (instance as Methods)[key]?.(tenant) };
  });
}

export function dropHookMethods(modules: ModulesContainer): DropHook[] {
  // An alias has the instance of another provider.
  const seen = new Set<unknown>();
  return wrappersOf(modules).flatMap((wrapper) => {
    const { metatype, inject } = wrapper;
    // A class that Nest makes for each request may have no instance yet.
    const instance: unknown =
      wrapper.instance ?? (!inject && metatype && Object.create(metatype.prototype as object));
    if (typeof instance !== 'object' || instance === null || seen.has(instance)) return [];
    seen.add(instance);
    return hooksOf(wrapper, instance);
  });
}
