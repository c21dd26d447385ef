// Remembers why this service cannot serve a tenant, for `TenantManager.get()` and `doctor`. It asks no
// server: the set-up at boot, at a change of tenants and at first use has tried already.

import { LRUCache } from 'lru-cache';
import { shownError } from '../errors';
import type { NamedDataSource } from '../sources/named-data-source';
import { isNewTo, type TenantSnapshot } from '../tenants/tenant-snapshot';

export const NOT_SET_UP =
  'This service has yet to set the tenant up. It does so at its boot, at first use, and in "tenancy migrate".';

/** A fault holds only for the creation, and the placement and login, that it was found in. */
function keyOf(snapshot: TenantSnapshot, source: NamedDataSource | undefined): string {
  const { isolation, database, schema, primary } = source?.placements.of(snapshot) ?? {};
  return [snapshot.key, snapshot.creation, isolation, database, schema, primary?.key].join(' ');
}

export class TenantFaults {
  /** Without a driver's text, since the admin API shows them. */
  readonly #found = new LRUCache<string, string>({ max: 10_000 });

  constructor(
    private readonly service: string,
    private readonly sources: () => NamedDataSource[],
  ) {}

  /** @param source Absent if setting up a new tenant has failed, in whichever data source. */
  note(snapshot: TenantSnapshot, source: NamedDataSource | undefined, error: unknown): void {
    const what = source ? `The data source "${source.name}"` : 'The tenant';
    this.#found.set(keyOf(snapshot, source), `${what} could not be set up. ${shownError(error)}`);
  }

  clear(snapshot: TenantSnapshot, source: NamedDataSource): void {
    if (this.#found.size > 0) this.#found.delete(keyOf(snapshot, source));
  }

  /** The last failure in one data source. Throws if the tenant's placement there is not valid. */
  of(snapshot: TenantSnapshot, source: NamedDataSource): string | undefined {
    if (this.#found.size === 0) return undefined;
    return this.#found.get(keyOf(snapshot, isNewTo(this.service, snapshot) ? undefined : source));
  }

  describe(snapshot: TenantSnapshot): string | undefined {
    if (snapshot.tenant.status === 'provisioning') return undefined;
    const isolated = this.sources().filter((source) => source.isolated);
    for (const source of isolated) {
      try {
        source.checkPlacement(snapshot);
        const fault = this.of(snapshot, source);
        if (fault) return fault;
      } catch (error) {
        return shownError(error);
      }
    }
    return isolated.length > 0 && isNewTo(this.service, snapshot) ? NOT_SET_UP : undefined;
  }
}
