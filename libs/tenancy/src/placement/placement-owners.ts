// Records which tenant has which database or schema, over all data sources. A placement has one
// owner, so two records that name the same tables are refused before either could read the other's.

import { TenancyError } from '../errors';
import type { TenantRegistry } from '../tenants/tenant-registry';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import type { ResolvedPlacement } from './placements';

/** The owner of the tables of row tenants and shared entities. */
const EVERYONE = '';

interface Ownership {
  readonly tenantKey: string;
  readonly source: string;
  readonly id: string;
  /** The id of the database that the placement is in. */
  readonly database: string;
  /** The tenant owns the whole database. Dropping it would take along any other tenant's schema. */
  readonly whole: boolean;
}

export class PlacementOwners {
  readonly #byOwner = new Map<string, Ownership[]>();
  /** The owner, by the id of a placement or of a database that is owned whole. */
  readonly #owners = new Map<string, string>();
  /** By the id of a database: all owners of a placement in it. */
  readonly #residents = new Map<string, Set<string>>();
  /** The ids of row tenants' placements. */
  readonly #ofRows = new Set<string>();

  /** Throws `TENANT_EXISTS` if the placement is another tenant's. It records nothing. */
  check(source: string, key: string, placement: ResolvedPlacement): void {
    const { tenantKey, id, database, whole } = ownershipOf(source, key, placement);
    const residents = this.#residents.get(database) ?? new Set();
    const taken =
      [id, database].some((each) => (this.#owners.get(each) ?? tenantKey) !== tenantKey) ||
      (whole && residents.size > Number(residents.has(tenantKey)));
    if (!taken) return;
    throw new TenancyError(
      'TENANT_EXISTS',
      `The tenant "${placement.tenantId}" would share its database or schema in the data source "${source}" with another tenant. Give it a database or schema of its own.`,
    );
  }

  /** Checks a placement, and records it in place of the tenant's last one in this data source. */
  assign(source: string, key: string, placement: ResolvedPlacement): void {
    this.check(source, key, placement);
    this.release(key, source);
    this.#add(ownershipOf(source, key, placement));
  }

  /** The key of the schema or database tenant that has a placement. */
  ownerOf(id: string): string | undefined {
    return this.#owners.get(id) || undefined;
  }

  /** Whether a placement has a tenant's tables, or those of row tenants. */
  holdsTenants(id: string): boolean {
    return this.ownerOf(id) !== undefined || this.#ofRows.has(id);
  }

  /** Keeps schema and database tenants out of a placement, for good. */
  reserve(id: string): void {
    this.#owners.set(id, EVERYONE);
  }

  /** Frees a tenant's placement in one data source, or in all. */
  release(key: string, source?: string): void {
    const owned = this.#byOwner.get(key) ?? [];
    this.#byOwner.delete(key);
    for (const { id, database, whole } of owned) {
      this.#owners.delete(id);
      if (whole) this.#owners.delete(database);
      const residents = this.#residents.get(database);
      if (residents?.delete(key) && residents.size === 0) this.#residents.delete(database);
    }
    for (const ownership of owned) if (source && ownership.source !== source) this.#add(ownership);
  }

  #add(ownership: Ownership): void {
    const { tenantKey, id, database, whole } = ownership;
    this.#owners.set(id, tenantKey);
    if (whole) this.#owners.set(database, tenantKey);
    this.#residents.set(
      database,
      (this.#residents.get(database) ?? new Set<string>()).add(tenantKey),
    );
    if (tenantKey === EVERYONE) this.#ofRows.add(id);
    else this.#byOwner.set(tenantKey, [ownership].concat(this.#byOwner.get(tenantKey) ?? []));
  }
}

/**
 * All tenants, in the order in which they get their placements. If two records lead to one
 * placement, it goes to the tenant whose default it is, or else to the older.
 */
export async function* inOrderOfClaim(
  registry: TenantRegistry,
  source: string,
): AsyncGenerator<TenantSnapshot> {
  const naming: TenantSnapshot[] = [];
  for await (const snapshot of registry.all()) {
    const { url, database, schema } = snapshot.record.dataSources?.[source] ?? {};
    if (url ?? database ?? schema) naming.push(snapshot);
    else yield snapshot;
  }
  const age = ({ record }: TenantSnapshot) => Number(record.createdAt ?? 0);
  yield* naming.sort((a, b) => age(a) - age(b));
}

function ownershipOf(
  source: string,
  key: string,
  { id, isolation, schema = '' }: ResolvedPlacement,
): Ownership {
  return {
    tenantKey: isolation === 'row' ? EVERYONE : key,
    source,
    id,
    database: id.slice(0, id.length - schema.length),
    whole: isolation === 'database',
  };
}
