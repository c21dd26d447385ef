// One call of `acrossTenants`. A report covers the tenants whose live rows are in the data source's
// own tables. The rows that any other tenant has there are old, or a copy that is not yet in use.

import type { EntityManager, QueryRunner } from 'typeorm';
import type { Endpoint } from '../engines/endpoint';
import { TenancyError } from '../errors';
import { type DirectAccess, DirectSession } from '../sessions/direct-session';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { moveBeforeSwitch } from '../tenants/unfinished-moves';
import type { NamedDataSource, Pinned } from './named-data-source';

/** The tenants that differ from the data source's default. */
interface Census {
  /** The keys of those whose rows must not be shown. */
  readonly hidden: Set<string>;
  /** Those with data in another placement. */
  readonly elsewhere: TenantSnapshot[];
  /** Those that are served here, and are being moved away. */
  readonly leaving: TenantSnapshot[];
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
      (tenant) => !before.hidden.has(tenant.key) && this.#isMoving(tenant),
    );
    if (!arriving) return result;
    throw new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      `The tenant "${arriving.tenant.id}" began to move during a report across tenants, which may have read a part of its copy. Run the report again.`,
    );
  }

  async #census(): Promise<Census> {
    const census: Census = { hidden: new Set(), elsewhere: [], leaving: [] };
    for await (const tenant of this.source.shared.tenants.all({ exceptional: true })) {
      const [isHere, isNew] = [this.#isHere(tenant), tenant.tenant.status === 'provisioning'];
      if (isNew || !isHere) census.hidden.add(tenant.key);
      if (!isNew && !isHere) census.elsewhere.push(tenant);
      if (isHere && this.#isMoving(tenant)) census.leaving.push(tenant);
    }
    return census;
  }

  #isMoving({ record }: TenantSnapshot): boolean {
    return moveBeforeSwitch(record, this.source.name) !== undefined;
  }

  #isHere(tenant: TenantSnapshot): boolean {
    const { placements } = this.source;
    try {
      const { isolation, primary, database, schema, followsPath } = placements.of(tenant);
      const own = placements.sourcePlacement;
      const isInDatabase = primary.server === own.primary.server && database === own.database;
      return isolation === 'row' && isInDatabase && (followsPath === true || schema === own.schema);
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
      `A report across the tenants of "${this.source.name}" would leave out "${uncovered.tenant.id}", whose data is not among the row tenants'. Pass { rowTenantsOnly: true } to accept that, or read each tenant with @ForEachTenant().`,
    );
  }

  async #firstUncovered({ elsewhere, leaving }: Census): Promise<TenantSnapshot | undefined> {
    const { options, shared } = this.source;
    if (elsewhere.length > 0) return elsewhere[0];
    for (const tenant of leaving) if (await this.#hasLeft(tenant)) return tenant;
    if (!options.isolation || options.isolation === 'row') return undefined;
    for await (const tenant of shared.tenants.all())
      if (tenant.tenant.status !== 'provisioning' && !this.#isHere(tenant)) return tenant;
    return undefined;
  }

  /** A move is committed by its fence, before the tenant's record says so. */
  async #hasLeft(tenant: TenantSnapshot): Promise<boolean> {
    const { source } = this;
    const pinned = this.#pin([]);
    const runner = pinned.createQueryRunner();
    const placement = { ...pinned.placement, tenantId: tenant.tenant.id };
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
