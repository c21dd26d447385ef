import { Logger } from '@nestjs/common';
import pLimit from 'p-limit';
import { describeError, hasCode, TenancyError } from '../errors';
import type { Tenant } from '../tenants/tenant';
import { tenantKey } from '../tenants/tenant-id';
import type { TenantEntry, TenantRegistry } from '../tenants/tenant-registry';
import { callInRoute } from './lazy-results';
import { currentRoute, missingTenant, newRoute, runInRoute } from './route';

export function refuseOtherTenant(key: string, action: string): void {
  const current = currentRoute()?.entry;
  if (!current || current.key === key) return;
  throw new TenancyError(
    'TENANT_LOCKED',
    `${action} asked for the tenant "${key}" inside work for "${current.tenant.id}". If that is meant, use TenantContext.switchTo(id, ...).`,
  );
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

  /** Runs `work` as an active tenant. Inside work for another one it throws `TENANT_LOCKED`. */
  async run<T>(id: string, work: () => T): Promise<Awaited<T>> {
    refuseOtherTenant(tenantKey(id), 'TenantContext.run()');
    return await this.switchTo(id, work);
  }

  /** Like `run`, but also inside work for another tenant. */
  async switchTo<T>(id: string, work: () => T): Promise<Awaited<T>> {
    const key = tenantKey(id);
    const parent = currentRoute() ?? newRoute();
    if (parent.seeding && parent.entry?.key === key) return await work();
    const entry = await this.registry.active(key);
    const route = { ...parent, entry, trusted: true, seeding: false, refusal: undefined };
    return await callInRoute(route, work);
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
    const runAs = async ({ key, tenant }: TenantEntry): Promise<void> => {
      try {
        // Looked up again, because a long run outlasts the list.
        const entry = await this.registry.active(key);
        await runInRoute({ ...newRoute(), entry, trusted: true }, work);
      } catch (error) {
        if (hasCode(error, 'TENANT_SUSPENDED')) return;
        failures.set(tenant.id, error);
        new Logger('Tenancy').error(`${caller} failed for "${tenant.id}": ${describeError(error)}`);
      }
    };
    const active = (await this.registry.list()).filter(({ tenant }) => tenant.status === 'active');
    await Promise.all(active.map((entry) => limit(runAs, entry)));
    if (failures.size > 0) {
      const ids = [...failures.keys()].slice(0, 10).join(', ');
      const count = `${failures.size} of ${active.length}`;
      throw new AggregateError(failures.values(), `${caller} failed for ${count} tenants: ${ids}`);
    }
  }
}
