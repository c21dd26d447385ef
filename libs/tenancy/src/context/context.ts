// The context: the tenant, data source, role and transaction that the current code runs under.
// Transport adapters and decorators open one. `RoutedDataSource` and `openSession` read it when a
// query builder or runner is made, which a repository does for each call.
// A context is immutable and lasts for one callback, so no work can change its caller's.

import { AsyncResource } from 'node:async_hooks';
import { ClsServiceManager } from 'nestjs-cls';
import { TenancyError } from '../errors';
import type { MaybePromise } from '../maybe-promise';
import type { Tenant } from '../tenants/tenant';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { RequestState } from './request-state';
import type { TransactionScope } from './transaction-scope';

export const DEFAULT_SOURCE = 'default';

export interface Context {
  /** Shared by all the contexts of one request, message or job. */
  readonly requestState: RequestState;
  /** The current tenant. */
  readonly snapshot: TenantSnapshot | undefined;
  /** The tenant was authorized, or chosen by the app's own code. Only `asTenant` sets this. */
  readonly trusted: boolean;
  /** This is the tenant's seed hook, which may use the tenant before it is active. */
  readonly seeding: boolean;
  /** Why the tenant that the request named was not accepted. */
  readonly refusal: Error | undefined;
  /** The tenant that the request named, if it was refused for being suspended. */
  readonly suspended: Tenant | undefined;
  /** In a socket's work that has no tenant: gives the socket's. Broadcasts and caches keep to it. */
  readonly socketTenant: (() => MaybePromise<Owner>) | undefined;
  /** The request's session shows no value that was written under another tenant. */
  readonly hidesSession: boolean;
  /** The name of the data source that default-injected repositories use. */
  readonly source: string;
  /** Set by `@ReadOnly()`. */
  readonly readOnly: boolean;
  /** Set by `@UseDataSource('primary')`: no read goes to a replica. */
  readonly primary: boolean;
  /** The innermost open transaction or savepoint. */
  readonly transactionScope: TransactionScope | undefined;
  /** In a subscriber or listener: the `RunnerTransaction` of its event, and the scope around that. */
  readonly event: { transaction: object; scope: TransactionScope | undefined } | undefined;
  /** In a `@Transactional` method that would have joined its caller's transaction, but cannot: the caller's context. */
  readonly unjoined: Context | undefined;
  /** The nearest decorated method, for error messages. */
  readonly caller: string | undefined;
}

/** The tenant that some work names, or why it was refused. */
export type Owner = Partial<Pick<Context, 'snapshot' | 'refusal'>>;

type Store = Record<symbol, unknown>;

const CONTEXT = Symbol('tenancy.context');
const APP_STORE = Symbol('tenancy.appStore');
const cls = ClsServiceManager.getClsService();

/** A context with no tenant, on the default data source. */
export function newContext(requestState = new RequestState()): Context {
  return {
    requestState,
    snapshot: undefined,
    trusted: false,
    seeding: false,
    refusal: undefined,
    suspended: undefined,
    socketTenant: undefined,
    hidesSession: false,
    source: DEFAULT_SOURCE,
    readOnly: false,
    primary: false,
    transactionScope: undefined,
    event: undefined,
    unjoined: undefined,
    caller: undefined,
  };
}

/**
 * A context that is trusted to act for a tenant: `authorize` is not asked again, and outgoing calls
 * are signed. Never call it for a tenant that a client has only named.
 */
export function asTenant(
  snapshot: TenantSnapshot,
  parent = newContext(),
  seeding = false,
): Context {
  // eslint-disable-next-line no-restricted-syntax -- the one place that grants trust
  return { ...parent, snapshot, trusted: true, seeding, refusal: undefined };
}

export function withoutTransaction(context: Context): Context {
  return { ...context, transactionScope: undefined, event: undefined };
}

/** The store of nestjs-cls, which holds the context beside the app's own values. */
export function currentStore(): Store | undefined {
  return cls.get();
}

export function currentContext(): Context | undefined {
  return currentStore()?.[CONTEXT] as Context | undefined;
}

/**
 * Shows the app's CLS store with another context in it. It is a proxy and not a copy, so what the
 * app sets inside a decorated method is still there after it.
 */
class ContextOverlay implements ProxyHandler<Store> {
  constructor(private readonly context: Context | undefined) {}

  get(store: Store, key: symbol): unknown {
    if (key === CONTEXT) return this.context;
    return key === APP_STORE ? store : store[key];
  }
}

/** Runs `work`, and all that it awaits, in `context`. */
export function runInContext<T>(context: Context | undefined, work: () => T): T {
  const current = currentStore();
  if (!current) return cls.runWith({ [CONTEXT]: context }, work);
  if (context && current[CONTEXT] === context) return work();
  const store = (current[APP_STORE] ?? current) as Store;
  // A nested `cls.run()` copies the store's own keys, so the context needs one to be copied too.
  if (!(CONTEXT in store)) store[CONTEXT] = undefined;
  return cls.runWith(new Proxy(store, new ContextOverlay(context)), work);
}

/** Runs `work` with no context. Sockets, timers and shared work would keep their starter's. */
export function outsideContext<T>(work: () => T): T {
  return cls.runWith({}, work);
}

/** Returns `fn` tied to `context`, whoever calls it later. */
export function bindToContext<A extends unknown[], R>(
  context: Context | undefined,
  fn: (...args: A) => R,
): (...args: A) => R {
  return function (this: unknown, ...args: A): R {
    return runInContext(context, () => fn.apply(this, args));
  };
}

/** Returns a function that runs work with the present context and all other async-local state. */
export function captureAsyncScope(): <T>(work: () => T) => T {
  const scope = new AsyncResource('tenancy.context');
  const context = currentContext();
  // Before Node 24, a call from inside the scope would see the context of that call.
  return (work) =>
    scope.runInAsyncScope(() =>
      currentContext() === context ? work() : runInContext(context, work),
    );
}

/**
 * The error for work that needs a tenant and has none.
 * @param need Completes the sentence "<caller> ...".
 */
export function missingTenant(context: Context | undefined, need: string): Error {
  return (
    context?.refusal ??
    new TenancyError(
      'TENANT_REQUIRED',
      `${context?.caller ?? 'This call'} ${need}, but no tenant is set. A request must name one; outside a request, wrap the call in TenantContext.run(id, ...).`,
    )
  );
}
