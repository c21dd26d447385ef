// Scoping keeps tenants apart in the objects of optional packages, such as a cache or a PubSub.
// `ProviderWatcher` finds the objects. They are known by their members, so no package is imported.

import { TenancyError } from '../errors';

const SCOPED = Symbol('tenancy.scoped');

export interface Scoping<T extends object = object> {
  /** Names the object in an error, as in "The cache of cache-manager". */
  readonly subject: string;
  matches(found: object): found is T;
  /** Throws if the object is not as expected. */
  wrap(found: T): void;
}

/** Wraps `found` if it matches, once. Throws if that fails, so that nothing goes on unprotected. */
export function applyScoping<T extends object>(scoping: Scoping<T>, found: object): void {
  if (isScoped(found) || !scoping.matches(found)) return;
  try {
    scoping.wrap(found);
    Object.defineProperty(found, SCOPED, { value: true });
  } catch (cause) {
    if (cause instanceof TenancyError) throw cause;
    throw new TenancyError(
      'OPTIONS_INVALID',
      `${scoping.subject} cannot be kept apart by tenant: ${(cause as Error).message}. Use a supported version of its package, and do not freeze the object.`,
      { cause },
    );
  }
}

/**
 * Puts `wrapper` around a method of one object. Throws if there is no such method. The method keeps
 * its members, as a test's mock needs.
 */
export function around<A extends unknown[]>(
  target: object,
  name: string,
  wrapper: (this: never, proceed: (...args: unknown[]) => unknown, ...args: A) => unknown,
): void {
  const method: unknown = Reflect.get(target, name);
  if (typeof method !== 'function') throw new Error(`it has no method ${name}()`);
  function value(this: never, ...args: A): unknown {
    const proceed = (...given: unknown[]): unknown =>
      Reflect.apply(method as () => unknown, this, given);
    return wrapper.call(this, proceed, ...args);
  }
  if (Object.keys(method).length > 0) Object.setPrototypeOf(value, method);
  Object.defineProperty(target, name, { value, writable: true, configurable: true });
}

export function isScoped(found: object): boolean {
  return Object.hasOwn(found, SCOPED);
}

/** Calls `onSet` with each value that a property is given from now on. */
export function onAssignment(target: object, key: string, onSet: (value: unknown) => void): void {
  let value: unknown = Reflect.get(target, key);
  Object.defineProperty(target, key, {
    configurable: true,
    enumerable: true,
    get: () => value,
    set: (given: unknown) => onSet((value = given)),
  });
}
