import { AsyncResource } from 'node:async_hooks';
import { ClsServiceManager } from 'nestjs-cls';
import { TenancyError } from '../errors';
import type { Tenant } from '../tenants/tenant';
import type { TenantEntry } from '../tenants/tenant-registry';
import type { CompletionHooks } from './completion-hooks';
import { UnitOfWork } from './request-state';

export const DEFAULT_SOURCE = 'default';

/** What a route needs to know of a transaction; the rest is the routing layer's. */
export interface RouteTransaction {
  readonly readOnly: boolean;
  readonly closed: boolean;
}

/** Where statements go. Immutable: a decorator derives a child and leaves its caller's alone. */
export interface Route {
  readonly unit: UnitOfWork;
  readonly entry: TenantEntry | undefined;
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
  readonly transaction: RouteTransaction | undefined;
  readonly hooks: CompletionHooks | undefined;
  /** The nearest decorated method, for messages. */
  readonly caller: string | undefined;
}

type Store = Record<symbol, unknown>;

const ROUTE = Symbol('tenancy.route');
const APP_STORE = Symbol('tenancy.appStore');
const cls = ClsServiceManager.getClsService();

export function newRoute(unit = new UnitOfWork()): Route {
  return {
    unit,
    entry: undefined,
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

export function currentRoute(): Route | undefined {
  return currentStore()?.[ROUTE] as Route | undefined;
}

/**
 * Shows the app's own CLS store with another route in it. It is a view, not a copy, so what the
 * app sets inside a decorated method is still there after it.
 */
class RouteOverlay implements ProxyHandler<Store> {
  constructor(private readonly route: Route | undefined) {}

  get(store: Store, key: symbol): unknown {
    if (key === ROUTE) return this.route;
    return key === APP_STORE ? store : store[key];
  }
}

export function runInRoute<T>(route: Route | undefined, work: () => T): T {
  const current = currentStore();
  if (!current) return cls.runWith({ [ROUTE]: route }, work);
  if (route && current[ROUTE] === route) return work();
  const store = (current[APP_STORE] ?? current) as Store;
  // With the key in place, the copy that a nested `cls.run()` makes holds the overlay's route.
  if (!(ROUTE in store)) store[ROUTE] = undefined;
  return cls.runWith(new Proxy(store, new RouteOverlay(route)), work);
}

/** For sockets, timers and shared work, which must not keep the context of whoever started them. */
export function outsideRoute<T>(work: () => T): T {
  return cls.runWith({}, work);
}

export function bindToRoute<A extends unknown[], R>(
  route: Route | undefined,
  fn: (...args: A) => R,
): (...args: A) => R {
  return function (this: unknown, ...args: A): R {
    return runInRoute(route, () => fn.apply(this, args));
  };
}

/** Returns a function that runs work in the present async context, whoever calls it later. */
export function captureContext(): <T>(work: () => T) => T {
  const scope = new AsyncResource('tenancy.context');
  const route = currentRoute();
  // Before Node 24, a call from inside the scope would see the route of that call.
  return (work) =>
    scope.runInAsyncScope(() => (currentRoute() === route ? work() : runInRoute(route, work)));
}

/** @param need Completes the sentence "<caller> ...". */
export function missingTenant(route: Route | undefined, need: string): Error {
  return (
    route?.refusal ??
    new TenancyError(
      'TENANT_REQUIRED',
      `${route?.caller ?? 'This call'} ${need}, but no tenant is set. A request must name one; outside a request, wrap the call in TenantContext.run(id, ...).`,
    )
  );
}
