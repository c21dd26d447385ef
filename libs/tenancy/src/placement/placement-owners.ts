import { TenancyError } from '../errors';
import type { ResolvedPlacement } from './placements';

/** Stands for the tables of row tenants and shared entities, which no one tenant owns. */
const EVERYONE = '';

interface Ownership {
  readonly tenantKey: string;
  readonly source: string;
  readonly id: string;
  /** The id of the database that the place is in. */
  readonly database: string;
  /** Dropping a tenant's database would take along any schema in it, so it has it whole. */
  readonly whole: boolean;
}

/** Who has which database or schema, over all sources: a place has one tenant. */
export class PlacementOwners {
  readonly #byOwner = new Map<string, Ownership[]>();
  /** By the id of a place, or of a database that is claimed whole. */
  readonly #owners = new Map<string, string>();
  /** By the id of a database: all who have a place in it. */
  readonly #residents = new Map<string, Set<string>>();

  /** Like `claim`, but leaves no trace. */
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

  assign(source: string, key: string, placement: ResolvedPlacement): void {
    this.check(source, key, placement);
    this.release(key, source);
    this.#add(ownershipOf(source, key, placement));
  }

  /** Keeps tenants' own databases and schemas out of a place, for good. */
  reserve(id: string): void {
    this.#owners.set(id, EVERYONE);
  }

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
    if (tenantKey !== EVERYONE)
      this.#byOwner.set(tenantKey, [ownership].concat(this.#byOwner.get(tenantKey) ?? []));
  }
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
