// `TenantContext`: how app code reads the tenant, and sets one outside a request. Work that has a
// tenant keeps it; only `switchTo` changes it.

import { TenancyError } from '../errors';
import type { MaybePromise } from '../maybe-promise';
import type { Tenant } from '../tenants/tenant';
import { keyOfId } from '../tenants/tenant-id';
import type { TenantRegistry } from '../tenants/tenant-registry';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { asTenant, currentContext, missingTenant, newContext } from './context';
import { callInContext } from './lazy-results';

/** Looks up an active tenant. Throws `TENANT_LOCKED` if the current work has another one. */
export function sameOrFirstTenant(
  registry: TenantRegistry,
  key: string,
  action: string,
): MaybePromise<TenantSnapshot> {
  const context = currentContext();
  if (!context?.snapshot) return registry.active(key);
  if (context.snapshot.key === key)
    return context.seeding ? context.snapshot : registry.current(context.snapshot);
  throw new TenancyError(
    'TENANT_LOCKED',
    `${action} asked for the tenant "${key}" inside work for "${context.snapshot.tenant.id}". If that is meant, use TenantContext.switchTo(id, ...).`,
  );
}

function runAs<T>(snapshot: TenantSnapshot, work: () => T): T {
  const current = currentContext();
  const parent = current ?? newContext();
  if (parent.seeding && parent.snapshot === snapshot) return work();
  if (current && current.snapshot?.key !== snapshot.key) current.requestState.actFor(snapshot);
  return callInContext(asTenant(snapshot, parent), work);
}

/** The current tenant, if there is one. It is for plain functions, which can inject nothing. */
export function currentTenant(): Tenant | undefined {
  return currentContext()?.snapshot?.tenant;
}

/**
 * Reads and sets the tenant of the current request, message or job.
 *
 * @example
 * ```ts
 * await tenantContext.run('acme', () => orders.find());
 * ```
 */
export class TenantContext {
  /** @internal */
  constructor(private readonly registry: TenantRegistry) {}

  /** The current tenant, if there is one. */
  get(): Tenant | undefined {
    return currentTenant();
  }

  /** Like `get`, but throws `TENANT_REQUIRED` when there is none. */
  require(): Tenant {
    const tenant = this.get();
    if (!tenant) throw missingTenant(currentContext(), 'needs a tenant');
    return tenant;
  }

  /**
   * The tenant that the request names, if it was refused for being suspended. Use it for a payment
   * page: the caller has not been authorized for it.
   */
  suspended(): Tenant | undefined {
    const context = currentContext();
    return context?.snapshot ? undefined : context?.suspended;
  }

  /** Runs `work` as an active tenant. Inside work for another one it throws `TENANT_LOCKED`. */
  async run<T>(id: string, work: () => T): Promise<Awaited<T>> {
    const snapshot = await sameOrFirstTenant(this.registry, keyOfId(id), 'TenantContext.run()');
    return await runAs(snapshot, work);
  }

  /** Like `run`, but also inside work for another tenant. */
  async switchTo<T>(id: string, work: () => T): Promise<Awaited<T>> {
    const key = keyOfId(id);
    const parent = currentContext();
    if (parent?.seeding && parent.snapshot?.key === key) return await work();
    return await runAs(await this.registry.active(key), work);
  }

  /** Runs `work` with no tenant: for a cache entry, broadcast or queue operation meant for all. */
  runWithoutTenant<T>(work: () => T): T {
    const parent = currentContext() ?? newContext();
    const { snapshot, trusted, seeding, refusal, suspended, socketTenant } = newContext();
    const none = { snapshot, trusted, seeding, refusal, suspended, socketTenant };
    return callInContext({ ...parent, ...none }, work);
  }

  /** Ties `fn` to the current tenant, or to none, whoever calls it later. */
  bind<A extends unknown[], R>(fn: (...args: A) => R): (...args: A) => R {
    const context = currentContext() ?? newContext();
    return function (this: unknown, ...args: A): R {
      return callInContext(context, () => fn.apply(this, args));
    };
  }
}
