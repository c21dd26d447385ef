import { outsideContext } from '../../context/context';
import { attachForEach } from '../../context/method-wrapper';
import { TenantContext } from '../../context/tenant-context';
import { TenantSettings } from '../../context/tenant-settings';
import { ForEachRunner } from '../../coordination/for-each-runner';
import { MemoryStore } from '../../tenants/memory-store';
import type { TenantRecord } from '../../tenants/tenant';
import { tenantProblems } from '../../tenants/tenant-record.schema';
import { TenantRegistry } from '../../tenants/tenant-registry';
import { throwIfProblems } from '../../tenants/validation';

/**
 * A real `TenantContext` over a list of tenants, for unit tests with no module and no database.
 *
 * @example
 * ```ts
 * const context = new FakeTenantContext(['acme', { id: 'globex', settings: { plan: 'pro' } }]);
 * const orders = new OrdersService(context);
 * await context.run('acme', () => orders.place());
 * ```
 */
export class FakeTenantContext extends TenantContext {
  readonly #registry: TenantRegistry;

  /** Takes each tenant as an id or a whole record. Throws if one is not valid. */
  constructor(tenants: readonly (string | TenantRecord)[]) {
    const registry = registryOf(tenants);
    super(registry);
    this.#registry = registry;
  }

  /** Returns a `TenantSettings` for these tenants, to pass to the service under test. */
  settings<T extends object = Record<string, unknown>>(Settings?: new () => T): TenantSettings<T> {
    return new TenantSettings(this.#registry, Settings);
  }

  /** Lets the `@ForEachTenant()` methods of `service` run over these tenants. */
  attach<T extends object>(service: T): T {
    attachForEach(service, new ForEachRunner(this.#registry));
    return service;
  }
}

function registryOf(tenants: readonly (string | TenantRecord)[]): TenantRegistry {
  const records = Array.isArray(tenants)
    ? tenants.map((tenant: string | TenantRecord) =>
        typeof tenant === 'string' ? { id: tenant } : tenant,
      )
    : undefined;
  throwIfProblems(
    'FakeTenantContext was given wrong tenants',
    records?.flatMap((record, index) => tenantProblems(record, `tenants[${index}]`)) ?? [
      "tenants must be an array, such as ['acme', 'globex']",
    ],
  );
  return new TenantRegistry(new MemoryStore(records ?? []), outsideContext);
}
