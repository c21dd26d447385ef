import { defined } from '../defined';
import type { DataSourceRegistry } from '../sources/data-source-registry';
import type { Isolation, Tenant } from '../tenants/tenant';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import type { TenantFaults } from './tenant-faults';

/** A tenant as an operator sees it: with no URL, user or password. */
export interface TenantDetails extends Tenant {
  /** From the record. */
  readonly description?: string;
  /** As stored, without the defaults of the `settings` class. */
  readonly settings?: Record<string, unknown>;
  /** The services that have set up their part. Absent unless `create` made the tenant. */
  readonly ready?: string[];
  /** Why this service cannot serve the tenant, as far as this instance has found. Else absent. */
  readonly unavailable?: string;
  /** The tenant's placement in each of this service's isolated data sources. */
  readonly dataSources: Record<
    string,
    { isolation?: Isolation; database?: string; schema?: string }
  >;
  /** When the tenant was created, if its store knows. */
  readonly createdAt?: Date;
  /** When its record last changed, if its store knows. */
  readonly updatedAt?: Date;
}

export function detailsOf(
  snapshot: TenantSnapshot,
  sources: DataSourceRegistry,
  faults: TenantFaults,
): TenantDetails {
  const { description, settings, provisioning, createdAt, updatedAt } = snapshot.record;
  const dataSources: TenantDetails['dataSources'] = {};
  for (const { name, placements } of sources.all().filter((source) => source.isolated)) {
    try {
      const { isolation, database, schema } = placements.of(snapshot);
      dataSources[name] = { isolation, database, schema };
    } catch {
      // An operator must be able to see a tenant whose placement is wrong, so as to mend it.
      dataSources[name] = {};
    }
  }
  const copies = structuredClone({
    description,
    settings,
    ready: provisioning?.ready,
    unavailable: faults.describe(snapshot),
    createdAt,
    updatedAt,
  });
  return Object.freeze({ ...snapshot.tenant, ...defined(copies), dataSources });
}
