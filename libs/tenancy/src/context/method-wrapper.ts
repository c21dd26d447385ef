// Wraps decorated methods and Nest's handlers, so that each runs in the context that its decorators
// ask for. A method has one wrapper, however many decorators it has.

import { types } from 'node:util';
import { TenancyError } from '../errors';
import { type Context, currentContext, newContext, runInContext } from './context';
import {
  declaredOptions,
  declareOptions,
  type DecoratorOptions,
  deriveContext,
  describeMethod,
  lineageOf,
  type MethodKey,
  resolveOptions,
} from './decorator-options';
import type { ForEachPlan } from './for-each-options';
import { guardResult, type HandlerKind, handlerKindOf } from './handler-results';
import { callInContext } from './lazy-results';

type Method = (this: unknown, ...args: unknown[]) => unknown;

/** A decorator for a class or a method. It does not fit a property or an accessor. */
export type RouteDecorator = ClassDecorator &
  (<T extends (...args: never[]) => unknown>(
    target: object,
    key: string | symbol,
    descriptor: TypedPropertyDescriptor<T>,
  ) => void);

export interface ResolvedMethod {
  decoratorOptions: DecoratorOptions;
  caller: string;
  /** Set if Nest calls the method for a request or message. */
  handler: HandlerKind | undefined;
  /** Whether any tenancy decorator applies. */
  decorated: boolean;
}

const WRAPPED = Symbol('tenancy.wrapped');
const HANDLER_KEY = Symbol('tenancy.handlerKey');
const FOR_EACH = Symbol('tenancy.forEach');

/** Runs `@ForEachTenant()` methods over an app's tenants. */
export interface ForEach {
  run(caller: string, plan: ForEachPlan, work: () => unknown): Promise<void>;
}

/** Lets `@ForEachTenant()` find its app's tenants with nothing injected. */
export function attachForEach(instance: object, forEach: ForEach): void {
  // A property, since a tracing agent may give out a proxy and call the object behind it.
  Reflect.defineProperty(instance, FOR_EACH, { value: forEach, configurable: true });
  // A frozen provider takes no property.
  Reflect.defineMetadata(FOR_EACH, forEach, instance);
}

function forEachOf(instance: unknown, caller: string): ForEach {
  const target = instance ?? {};
  const forEach = (Reflect.getMetadata(FOR_EACH, target) ?? Reflect.get(target, FOR_EACH)) as
    ForEach | undefined;
  if (forEach) return forEach;
  throw new TenancyError(
    'OPTIONS_INVALID',
    `${caller} is @ForEachTenant(), but its object is not a singleton provider of a started app with TenancyModule. Register it as one.`,
  );
}

/** The prototype whose wrapper a call to `key` reaches, if it reaches one. */
function wrapperOwner(prototype: object, key: MethodKey): object | undefined {
  const owner = lineageOf(prototype).find((ancestor) => Object.hasOwn(ancestor, key));
  return owner && Reflect.hasOwnMetadata(WRAPPED, owner, key) ? owner : undefined;
}

export function resolveMethod(
  prototype: object,
  key: MethodKey,
  owner = wrapperOwner(prototype, key),
): ResolvedMethod {
  const decoratorOptions = resolveOptions(prototype, key, owner && declaredOptions(owner, key));
  return {
    decoratorOptions,
    caller: describeMethod(prototype, key),
    handler: handlerKindOf(methodsOf(prototype).get(key)),
    decorated: Object.values(decoratorOptions).some((value) => value !== undefined),
  };
}

/**
 * Resolves the method behind the function that Nest names as a call's handler. That may be a tracing
 * agent's wrapper, which has a copy of the method's metadata.
 */
export function resolveHandler(prototype: object, handler: { name: string }): ResolvedMethod {
  const methods = methodsOf(prototype);
  const key =
    [...methods].find(([, method]) => method === handler)?.[0] ??
    (Reflect.getMetadata(HANDLER_KEY, handler) as MethodKey | undefined);
  if (key !== undefined) return resolveMethod(prototype, key);
  // A name is only a guess, so it never spares a caller `authorize`.
  const guessed = resolveMethod(prototype, handler.name);
  const { decoratorOptions } = guessed;
  const tenant = decoratorOptions.tenant && { ...decoratorOptions.tenant, authorize: true };
  return { ...guessed, decoratorOptions: { ...decoratorOptions, tenant } };
}

/** Notes a transaction of TypeORM's that a `@Transactional` method is called in. It joins none of those. */
function notingUnjoined(context: Context, joins: boolean): Context {
  const { event, transactionScope: scope } = context;
  if (joins && scope?.joinable) return context;
  const unjoined = joins && (event || scope) ? context : undefined;
  return unjoined === context.unjoined ? context : { ...context, unjoined };
}

function invoke(resolved: ResolvedMethod, args: unknown[], work: () => unknown): unknown {
  const { decoratorOptions, caller, handler, decorated } = resolved;
  const parent = currentContext();
  // A handler that has no context was called directly, as in a unit test.
  if (handler && !decorated) return parent ? guardResult(parent, work(), handler) : work();
  const derived = deriveContext(parent ?? newContext(), decoratorOptions, caller, args);
  const { transaction } = decoratorOptions;
  const context = transaction ? notingUnjoined(derived, transaction.joins) : derived;
  if (!handler || !parent)
    return transaction ? transaction.around(context, work) : callInContext(context, work);
  const result = transaction ? transaction.around(context, work) : runInContext(context, work);
  return guardResult(context, result, handler);
}

function wrap(owner: object, key: MethodKey, method: Method): Method {
  const byPrototype = new WeakMap<object, ResolvedMethod>();
  // A caller that expects a promise gets a rejection, not a throw.
  const rejects =
    (types.isAsyncFunction(method) && !types.isGeneratorFunction(method)) ||
    Reflect.getMetadata('design:returntype', owner, key) === Promise;

  function wrapper(this: unknown, ...args: unknown[]): unknown {
    const inherits = Object.prototype.isPrototypeOf.call(owner, this as object);
    const prototype = inherits ? (Object.getPrototypeOf(this) as object) : owner;
    const resolved = byPrototype.get(prototype) ?? resolveMethod(prototype, key, owner);
    byPrototype.set(prototype, resolved);
    const { decoratorOptions, caller } = resolved;
    const call = () => invoke(resolved, args, () => method.apply(this, args));
    try {
      if (!decoratorOptions.forEachTenant) return call();
      const requestState = currentContext()?.requestState;
      return forEachOf(this, caller).run(caller, decoratorOptions.forEachTenant, () => {
        const snapshot = currentContext()?.snapshot;
        if (snapshot) requestState?.actFor(snapshot);
        return call();
      });
    } catch (error) {
      // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- passed on as is
      if (rejects) return Promise.reject(error);
      throw error;
    }
  }

  Object.defineProperties(wrapper, {
    name: { value: method.name },
    length: { value: method.length },
  });
  for (const name of Reflect.getOwnMetadataKeys(method)) {
    Reflect.defineMetadata(name, Reflect.getOwnMetadata(name, method), wrapper);
  }
  Reflect.defineMetadata(HANDLER_KEY, key, wrapper);
  Reflect.defineMetadata(WRAPPED, true, owner, key);
  return wrapper;
}

/** Every method that a call can reach, inherited ones too. Accessors are never read. */
export function methodsOf(prototype: object): Map<MethodKey, Method> {
  const methods = new Map<MethodKey, Method>();
  for (const ancestor of lineageOf(prototype).reverse()) {
    for (const key of Reflect.ownKeys(ancestor)) {
      const value: unknown = Object.getOwnPropertyDescriptor(ancestor, key)?.value;
      if (typeof value === 'function' && key !== 'constructor') methods.set(key, value as Method);
      else methods.delete(key);
    }
  }
  return methods;
}

/** Gives a wrapper to each method that a decorator on the class, or on a parent, applies to. */
export function wrapClass(prototype: object): void {
  if (!lineageOf(prototype).some((ancestor) => declaredOptions(ancestor))) return;
  for (const [key, method] of methodsOf(prototype)) {
    if (wrapperOwner(prototype, key)) continue;
    // An inherited method is wrapped on the subclass, which leaves the parent class as it was.
    const value = wrap(prototype, key, method);
    Object.defineProperty(prototype, key, { value, writable: true, configurable: true });
  }
}

/** Gives a wrapper to each handler that has none, so that the streams it returns are guarded. */
export function wrapHandlers(prototype: object): void {
  for (const [key, method] of methodsOf(prototype)) {
    if (!handlerKindOf(method)) continue;
    // Another decorator may have put its own function around the wrapper.
    Reflect.defineMetadata(HANDLER_KEY, key, method);
    if (wrapperOwner(prototype, key)) continue;
    // The wrapper goes on the class that declares the method. Nest orders HTTP routes by that.
    const owner = lineageOf(prototype).find((ancestor) => Object.hasOwn(ancestor, key));
    if (owner) Object.defineProperty(owner, key, { value: wrap(owner, key, method) });
  }
}

export function contextDecorator(decoratorOptions: DecoratorOptions): RouteDecorator {
  return (target: object, key?: MethodKey, descriptor?: PropertyDescriptor): void => {
    if (key === undefined) {
      const { prototype } = target as { prototype: object };
      declareOptions(prototype, undefined, decoratorOptions);
      wrapClass(prototype);
      return;
    }
    if (typeof descriptor?.value !== 'function') {
      throw new TenancyError(
        'OPTIONS_INVALID',
        `${target.constructor.name}.${String(key)} is not a method, so a tenancy decorator cannot wrap it. Make it a method.`,
      );
    }
    declareOptions(target, key, decoratorOptions);
    if (Reflect.hasOwnMetadata(WRAPPED, target, key)) return;
    descriptor.value = wrap(target, key, descriptor.value as Method);
  };
}
