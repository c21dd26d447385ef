import { AsyncResource } from 'node:async_hooks';
import { ClsServiceManager } from 'nestjs-cls';
import { TenancyError } from '../errors';
import type { Tenant } from '../tenants/tenant';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { RequestState } from './request-state';
import type { CompletionHooks } from './transaction-hooks';

export const DEFAULT_SOURCE = 'default';

/** What a route needs to know of a transaction; the rest is the routing layer's. */
export interface ContextTransaction {
  readonly readOnly: boolean;
  readonly closed: boolean;
}

/** Where statements go. Immutable: a decorator derives a child and leaves its caller's alone. */
export interface Context {
  readonly requestState: RequestState;
  readonly snapshot: TenantSnapshot | undefined;
  /** The tenant was authorized, or set by the app's own code. */
  readonly trusted: boolean;
  /** The tenant is not active yet, and this is its seed hook. */
  readonly seeding: boolean;
  /** Why the tenant that the request named was not accepted. */
  readonly refusal: Error | undefined;
  /** The tenant that the request named, if the refusal is that it is suspended. */
  readonly suspended: Tenant | undefined;
  readonly source: string;
  readonly readOnly: boolean;
  readonly primary: boolean;
  readonly transaction: ContextTransaction | undefined;
  readonly hooks: CompletionHooks | undefined;
  /** The nearest decorated method, for messages. */
  readonly caller: string | undefined;
}

type Store = Record<symbol, unknown>;

const CONTEXT = Symbol('tenancy.route');
const APP_STORE = Symbol('tenancy.appStore');
const cls = ClsServiceManager.getClsService();

export function newContext(requestState = new RequestState()): Context {
  return {
    requestState,
    snapshot: undefined,
    trusted: false,
    seeding: false,
    refusal: undefined,
    suspended: undefined,
    source: DEFAULT_SOURCE,
    readOnly: false,
    primary: false,
    transaction: undefined,
    hooks: undefined,
    caller: undefined,
  };
}

export function currentStore(): Store | undefined {
  return cls.get();
}

export function currentContext(): Context | undefined {
  return currentStore()?.[CONTEXT] as Context | undefined;
}

/**
 * Shows the app's own CLS store with another route in it. It is a view, not a copy, so what the
 * app sets inside a decorated method is still there after it.
 */
class ContextOverlay implements ProxyHandler<Store> {
  constructor(private readonly context: Context | undefined) {}

  get(store: Store, key: symbol): unknown {
    if (key === CONTEXT) return this.context;
    return key === APP_STORE ? store : store[key];
  }
}

export function runInContext<T>(context: Context | undefined, work: () => T): T {
  const current = currentStore();
  if (!current) return cls.runWith({ [CONTEXT]: context }, work);
  if (context && current[CONTEXT] === context) return work();
  const store = (current[APP_STORE] ?? current) as Store;
  // With the key in place, the copy that a nested `cls.run()` makes holds the overlay's route.
  if (!(CONTEXT in store)) store[CONTEXT] = undefined;
  return cls.runWith(new Proxy(store, new ContextOverlay(context)), work);
}

/** For sockets, timers and shared work, which must not keep the context of whoever started them. */
export function outsideContext<T>(work: () => T): T {
  return cls.runWith({}, work);
}

export function bindToContext<A extends unknown[], R>(
  context: Context | undefined,
  fn: (...args: A) => R,
): (...args: A) => R {
  return function (this: unknown, ...args: A): R {
    return runInContext(context, () => fn.apply(this, args));
  };
}

/** Returns a function that runs work in the present async context, whoever calls it later. */
export function captureAsyncScope(): <T>(work: () => T) => T {
  const scope = new AsyncResource('tenancy.context');
  const context = currentContext();
  // Before Node 24, a call from inside the scope would see the route of that call.
  return (work) =>
    scope.runInAsyncScope(() =>
      currentContext() === context ? work() : runInContext(context, work),
    );
}

/** @param need Completes the sentence "<caller> ...". */
export function missingTenant(context: Context | undefined, need: string): Error {
  return (
    context?.refusal ??
    new TenancyError(
      'TENANT_REQUIRED',
      `${context?.caller ?? 'This call'} ${need}, but no tenant is set. A request must name one; outside a request, wrap the call in TenantContext.run(id, ...).`,
    )
  );
}
