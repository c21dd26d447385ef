import { TenancyError } from '../errors';
import type { Tenant } from '../tenants/tenant';
import type { MethodKey } from './decorator-options';
import { methodsOf } from './method-wrapper';

const DROP_HOOK = Symbol('tenancy.dropHook');

/**
 * Runs a method of a provider or controller as a tenant that is being dropped, before any of its data
 * is deleted. If the method fails, the drop stops and can be repeated, so make it safe to repeat.
 *
 * @example
 * ```ts
 * @BeforeTenantDrop()
 * async wipe() {
 *   await rm(join(UPLOADS, tenantKey()), { recursive: true, force: true });
 * }
 * ```
 */
export function BeforeTenantDrop(): <T extends (tenant: Tenant) => unknown>(
  target: object,
  key: string | symbol,
  descriptor: TypedPropertyDescriptor<T>,
) => void {
  return (target, key, descriptor) => {
    if (typeof target === 'function' || typeof descriptor?.value !== 'function') {
      throw new TenancyError(
        'OPTIONS_INVALID',
        `${String(key)} is @BeforeTenantDrop(), but is no instance method, so it would never run. Make it one.`,
      );
    }
    Reflect.defineMetadata(DROP_HOOK, true, target, key);
  };
}

/** The names of a class's drop hooks, inherited ones too. */
export function dropHooksOf(prototype: object): MethodKey[] {
  return [...methodsOf(prototype).keys()].filter((key) =>
    Reflect.hasMetadata(DROP_HOOK, prototype, key),
  );
}
