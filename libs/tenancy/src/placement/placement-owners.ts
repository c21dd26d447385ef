import { TenancyError } from '../errors';
import type { Place } from './placements';

/** Stands for the tables of row tenants and shared entities, which no one tenant owns. */
const EVERYONE = '';

interface Claim {
  readonly owner: string;
  readonly source: string;
  readonly id: string;
  /** The id of the database that the place is in. */
  readonly database: string;
  /** Dropping a tenant's database would take along any schema in it, so it has it whole. */
  readonly whole: boolean;
}

/** Who has which database or schema, over all sources: a place has one tenant. */
export class Claims {
  readonly #byOwner = new Map<string, Claim[]>();
  /** By the id of a place, or of a database that is claimed whole. */
  readonly #owners = new Map<string, string>();
  /** By the id of a database: all who have a place in it. */
  readonly #residents = new Map<string, Set<string>>();

  /** Like `claim`, but leaves no trace. */
  check(source: string, key: string, place: Place): void {
    const { owner, id, database, whole } = claimOf(source, key, place);
    const residents = this.#residents.get(database) ?? new Set();
    const taken =
      [id, database].some((each) => (this.#owners.get(each) ?? owner) !== owner) ||
      (whole && residents.size > Number(residents.has(owner)));
    if (!taken) return;
    throw new TenancyError(
      'TENANT_EXISTS',
      `The tenant "${place.tenantId}" would share its database or schema in the data source "${source}" with another tenant. Give it a database or schema of its own.`,
    );
  }

  claim(source: string, key: string, place: Place): void {
    this.check(source, key, place);
    this.release(key, source);
    this.#add(claimOf(source, key, place));
  }

  /** Keeps tenants' own databases and schemas out of a place, for good. */
  reserve(id: string): void {
    this.#owners.set(id, EVERYONE);
  }

  release(key: string, source?: string): void {
    const claims = this.#byOwner.get(key) ?? [];
    this.#byOwner.delete(key);
    for (const { id, database, whole } of claims) {
      this.#owners.delete(id);
      if (whole) this.#owners.delete(database);
      const residents = this.#residents.get(database);
      if (residents?.delete(key) && residents.size === 0) this.#residents.delete(database);
    }
    for (const claim of claims) if (source && claim.source !== source) this.#add(claim);
  }

  #add(claim: Claim): void {
    const { owner, id, database, whole } = claim;
    this.#owners.set(id, owner);
    if (whole) this.#owners.set(database, owner);
    this.#residents.set(database, (this.#residents.get(database) ?? new Set<string>()).add(owner));
    if (owner !== EVERYONE)
      this.#byOwner.set(owner, [claim].concat(this.#byOwner.get(owner) ?? []));
  }
}

function claimOf(source: string, key: string, { id, isolation, schema = '' }: Place): Claim {
  return {
    owner: isolation === 'row' ? EVERYONE : key,
    source,
    id,
    database: id.slice(0, id.length - schema.length),
    whole: isolation === 'database',
  };
}
