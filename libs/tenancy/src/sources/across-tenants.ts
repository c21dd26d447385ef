// One call of `acrossTenants`. A report covers the tenants whose live rows are in the data source's
// own tables. The rows that any other tenant has there are old, or a copy that is not yet in use.

import type { EntityManager, QueryRunner } from 'typeorm';
import type { Endpoint } from '../engines/endpoint';
import { TenancyError } from '../errors';
import { type DirectAccess, DirectSession } from '../sessions/direct-session';
import type { TenantRecord } from '../tenants/tenant';
import { keyOfId } from '../tenants/tenant-id';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { moveBeforeSwitch, statedPlacement } from '../tenants/unfinished-moves';
import type { NamedDataSource, Pinned } from './named-data-source';

/** For more tenants than this, reading all records is quicker than a look-up of each. */
const MAX_LOOKUPS = 200;

interface Census {
  /** The keys of the tenants that may have rows here which must not be shown. */
  readonly hidden: Set<string>;
  /** Those with data in another placement. */
  readonly elsewhere: TenantRecord[];
  /** Those that are served here, and are being moved away. */
  readonly leaving: TenantRecord[];
}

export class AcrossTenants {
  constructor(
    private readonly source: NamedDataSource,
    private readonly endpoint: Endpoint,
    private readonly rowTenantsOnly: boolean,
  ) {}

  async run<T>(read: (manager: EntityManager) => Promise<T>): Promise<T> {
    const before = await this.#census();
    await this.#requireCovered(before);
    const runner = this.#runner([...before.hidden]);
    const result = await (async () => read(runner.manager))().finally(() => runner.release());
    const after = await this.#census();
    await this.#requireCovered(after);
    const arriving = after.elsewhere.find(
      (tenant) => !before.hidden.has(keyOfId(tenant.id)) && this.#isMoving(tenant),
    );
    if (!arriving) return result;
    throw new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      `The tenant "${arriving.id}" began to move during a report across tenants, which may have read a part of its copy. Run the report again.`,
    );
  }

  /** It asks the store, since the cache may not have heard of a move. */
  async #census(): Promise<Census> {
    const { isolated, shared } = this.source;
    const census: Census = { hidden: new Set(), elsewhere: [], leaving: [] };
    const all = isolated ? await shared.tenants.outlines() : [];
    const here = await this.#keysHere(
      all.filter((each) => this.#isPlainlyHere(each) === undefined),
    );
    for (const tenant of all) {
      const isHere = this.#isPlainlyHere(tenant) ?? here.has(keyOfId(tenant.id));
      const isNew = tenant.status === 'provisioning';
      // A tenant whose record states no placement has never moved.
      if (isNew || (!isHere && tenant.dataSources)) census.hidden.add(keyOfId(tenant.id));
      if (!isNew && !isHere) census.elsewhere.push(tenant);
      if (isHere && this.#isMoving(tenant)) census.leaving.push(tenant);
    }
    return census;
  }

  #isMoving(tenant: TenantRecord): boolean {
    return moveBeforeSwitch(tenant, this.source.name) !== undefined;
  }

  /** Nothing for a row tenant that states an address, which only its whole record can resolve. */
  #isPlainlyHere(tenant: TenantRecord): boolean | undefined {
    const { name, options } = this.source;
    const { isolation = options.isolation, url, database, schema } = statedPlacement(tenant, name);
    if (isolation !== 'row') return false;
    return (url ?? database ?? schema) === undefined || undefined;
  }

  /** The keys of those among some row tenants whose address is the data source's own. */
  async #keysHere(some: TenantRecord[]): Promise<Set<string>> {
    const { tenants } = this.source.shared;
    const snapshots =
      some.length > MAX_LOOKUPS
        ? tenants.all()
        : await Promise.all(some.map(({ id }) => tenants.refresh(keyOfId(id))));
    const keys = new Set<string>();
    for await (const snapshot of snapshots)
      if (snapshot && this.#isAtSource(snapshot)) keys.add(snapshot.key);
    return keys;
  }

  #isAtSource(snapshot: TenantSnapshot): boolean {
    const { placements } = this.source;
    try {
      const { primary, database, schema, followsPath } = placements.of(snapshot);
      const own = placements.sourcePlacement;
      const isInDatabase = primary.server === own.primary.server && database === own.database;
      return isInDatabase && (followsPath === true || schema === own.schema);
    } catch {
      // A tenant whose record has no valid placement is served nowhere.
      return false;
    }
  }

  async #requireCovered(census: Census): Promise<void> {
    const uncovered = this.rowTenantsOnly ? undefined : await this.#firstUncovered(census);
    if (!uncovered) return;
    throw new TenancyError(
      'TENANT_FORBIDDEN',
      `A report across the tenants of "${this.source.name}" would leave out "${uncovered.id}", whose data is not among the row tenants'. Pass { rowTenantsOnly: true } to accept that, or read each tenant with @ForEachTenant().`,
    );
  }

  async #firstUncovered({ elsewhere, leaving }: Census): Promise<TenantRecord | undefined> {
    if (elsewhere.length > 0) return elsewhere[0];
    for (const tenant of leaving) if (await this.#hasLeft(tenant)) return tenant;
    return undefined;
  }

  /** A move is committed by its fence, before the tenant's record says so. */
  async #hasLeft(tenant: TenantRecord): Promise<boolean> {
    const { source } = this;
    const pinned = this.#pin([]);
    const runner = pinned.createQueryRunner();
    const placement = { ...pinned.placement, tenantId: tenant.id };
    try {
      return (
        (await source.engine.rowSecurity?.hasLeft(runner.query.bind(runner), placement)) === true
      );
    } finally {
      await runner.release();
    }
  }

  /** @param adapt Called with each runner that the data source makes. */
  #pin(hidden: readonly string[], adapt?: (runner: QueryRunner) => void): Pinned {
    const { source, endpoint } = this;
    const { sourcePlacement } = source.placements;
    const settings = source.engine.bindingSettings(sourcePlacement, { reporting: true, hidden });
    const access: DirectAccess = { endpoint, role: 'reporting', settings, readOnly: true };
    const pinned = source.pinTo(sourcePlacement);
    const createQueryRunner = () => {
      const runner = pinned.runnerFor(new DirectSession(pinned, access));
      adapt?.(runner);
      return runner;
    };
    // The query cache is off, since its keys would not tell these results from a tenant's.
    return Object.assign(pinned, { createQueryRunner, queryResultCache: undefined });
  }

  #runner(hidden: readonly string[]): QueryRunner {
    const { engine, layout, placements } = this.source;
    const filterStatements = (runner: QueryRunner) => {
      const [query, stream] = [runner.query.bind(runner), runner.stream.bind(runner)];
      const reader = { sql: query, placement: placements.sourcePlacement, layout };
      const filter = engine.rowSecurity?.reportFilter(reader, hidden);
      if (!filter) return;
      const filtered: Partial<QueryRunner> = {
        query: async (text: string, values?: unknown[], structured?: true) =>
          query(await filter(text), values, structured as true) as Promise<never>,
        stream: async (text, ...rest) => stream(await filter(text), ...rest),
      };
      Object.assign(runner, filtered);
    };
    return this.#pin(hidden, filterStatements).createQueryRunner();
  }
}
