import pLimit from 'p-limit';
import { hasCode, TenancyError } from '../errors';
import type { Eventually } from '../maybe-promise';
import type { Tenant } from '../tenants/tenant';
import { tenantKey } from '../tenants/tenant-id';
import type { TenantEntry, TenantRegistry } from '../tenants/tenant-registry';
import { logFailure } from './error-log';
import { callInRoute } from './lazy-results';
import { currentRoute, missingTenant, newRoute, runInRoute } from './context';

/** Looks a tenant up for work that may have one already, and then must stay with it. */
export function sameOrFirstTenant(
  registry: TenantRegistry,
  key: string,
  action: string,
): Eventually<TenantEntry> {
  const route = currentRoute();
  if (!route?.entry) return registry.active(key);
  if (route.entry.key === key) return route.seeding ? route.entry : registry.current(route.entry);
  throw new TenancyError(
    'TENANT_LOCKED',
    `${action} asked for the tenant "${key}" inside work for "${route.entry.tenant.id}". If that is meant, use TenantContext.switchTo(id, ...).`,
  );
}

function runAs<T>(entry: TenantEntry, work: () => T): T {
  const parent = currentRoute() ?? newRoute();
  if (parent.seeding && parent.entry === entry) return work();
  return callInRoute({ ...parent, entry, trusted: true, seeding: false, refusal: undefined }, work);
}

/** Reads and sets the tenant of the current request, message or job. */
export class TenantContext {
  /** @internal */
  constructor(private readonly registry: TenantRegistry) {}

  get(): Tenant | undefined {
    return currentRoute()?.entry?.tenant;
  }

  /** Like `get`, but throws `TENANT_REQUIRED` when there is none. */
  require(): Tenant {
    const tenant = this.get();
    if (!tenant) throw missingTenant(currentRoute(), 'needs a tenant');
    return tenant;
  }

  /**
   * The tenant that the request names, if it was refused for being suspended. It is for a page to
   * pay, and is not authorized.
   */
  suspended(): Tenant | undefined {
    const route = currentRoute();
    return route?.entry ? undefined : route?.suspended;
  }

  /** Runs `work` as an active tenant. Inside work for another one it throws `TENANT_LOCKED`. */
  async run<T>(id: string, work: () => T): Promise<Awaited<T>> {
    const entry = await sameOrFirstTenant(this.registry, tenantKey(id), 'TenantContext.run()');
    return await runAs(entry, work);
  }

  /** Like `run`, but also inside work for another tenant. */
  async switchTo<T>(id: string, work: () => T): Promise<Awaited<T>> {
    const key = tenantKey(id);
    const parent = currentRoute();
    if (parent?.seeding && parent.entry?.key === key) return await work();
    if (parent?.entry && parent.entry.key !== key) parent.unit.switchedTenant = true;
    return await runAs(await this.registry.active(key), work);
  }

  /** Ties `fn` to the current tenant, or to none, whoever calls it later. */
  bind<A extends unknown[], R>(fn: (...args: A) => R): (...args: A) => R {
    const route = currentRoute() ?? newRoute();
    return function (this: unknown, ...args: A): R {
      return callInRoute(route, () => fn.apply(this, args));
    };
  }

  /** @internal */
  async forEach(caller: string, concurrency: number, work: () => unknown): Promise<void> {
    const limit = pLimit(concurrency);
    const failures = new Map<string, unknown>();
    const runFor = async ({ key, tenant }: TenantEntry): Promise<void> => {
      try {
        // Looked up again, because a long run outlasts the list.
        const entry = await this.registry.active(key);
        await runInRoute({ ...newRoute(), entry, trusted: true }, work);
      } catch (error) {
        if (hasCode(error, 'TENANT_SUSPENDED')) return;
        failures.set(tenant.id, error);
        logFailure(`${caller} failed`, error, tenant.id);
      }
    };
    const active = (await this.registry.list()).filter(({ tenant }) => tenant.status === 'active');
    await Promise.all(active.map((entry) => limit(runFor, entry)));
    if (failures.size > 0) {
      const ids = [...failures.keys()].slice(0, 10).join(', ');
      const count = `${failures.size} of ${active.length}`;
      throw new AggregateError(failures.values(), `${caller} failed for ${count} tenants: ${ids}`);
    }
  }
}
