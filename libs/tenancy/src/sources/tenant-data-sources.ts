import { Logger } from '@nestjs/common';
import type { DataSource, EntityManager } from 'typeorm';
import { currentContext, DEFAULT_SOURCE, newContext } from '../context/context';
import { type DataSourceName, deriveContext, optionsForName } from '../context/decorator-options';
import { callInContext } from '../context/lazy-results';
import { sameOrFirstTenant } from '../context/tenant-context';
import { TenancyError } from '../errors';
import { sourceProblems, type TenancyDataSourceOptions } from '../placement/source-options';
import type { PoolStats, ServerStats } from '../pools/pools';
import type { ReplicaStats } from '../pools/replica-set';
import { ConnectionSession } from '../sessions/connection-session';
import { tenantKey } from '../tenants/tenant-id';
import { throwIfProblems } from '../tenants/validation';
import type { DataSourceRegistry } from './data-source-registry';

export interface TenancyStats {
  servers: ServerStats[];
  pools: PoolStats[];
  replicas: ReplicaStats[];
}

/** The data sources of an app, for what decorators cannot say. */
export class TenantDataSources {
  readonly #adding = new Set<string>();

  /** @internal */
  constructor(
    private readonly sources: DataSourceRegistry,
    private readonly hasTenants: boolean,
  ) {}

  /** A real DataSource that stays with one tenant, wherever it is used. */
  async get(tenantId: string, source: DataSourceName = DEFAULT_SOURCE): Promise<DataSource> {
    const key = tenantKey(tenantId);
    const snapshot = await sameOrFirstTenant(this.sources.registry, key, 'TenantDataSources.get()');
    return this.sources
      .get(String(source), 'TenantDataSources.get()')
      .pinnedIn({ ...newContext(), snapshot });
  }

  /** `@UseDataSource(name)` for one function. */
  async use<T>(name: DataSourceName, work: () => T): Promise<Awaited<T>> {
    const parent = currentContext() ?? newContext();
    const decoratorOptions = optionsForName(name);
    const context = deriveContext(
      parent,
      decoratorOptions,
      parent.caller ?? 'TenantDataSources.use()',
    );
    if (decoratorOptions.source !== undefined) {
      this.sources.choose(context.source, context.caller);
      this.sources.resolve(context.source, context);
    }
    return await callInContext(context, work);
  }

  /** Adds a named source to this process, setting it up as at boot. */
  async add(name: DataSourceName, options: TenancyDataSourceOptions): Promise<void> {
    const text = String(name);
    const taken = this.sources.has(text) || this.#adding.has(text);
    throwIfProblems(
      'TenantDataSources.add() was given wrong options',
      taken
        ? [`the data source "${text}" exists already. Remove it first`]
        : sourceProblems(text, options, this.hasTenants),
    );
    this.#adding.add(text);
    try {
      const source = await this.sources.build(text, options);
      await this.sources.preparer.boot(source).catch(async (error: unknown) => {
        await this.sources.remove(source);
        throw error;
      });
      this.sources.add(source);
    } finally {
      this.#adding.delete(text);
    }
  }

  /** New work can no longer choose the source; work that has begun to use it may finish. */
  async remove(name: DataSourceName): Promise<void> {
    const source = this.sources.get(String(name), 'TenantDataSources.remove()');
    if (source.name === DEFAULT_SOURCE) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        'The default data source cannot be removed. Use a named one.',
      );
    }
    await this.sources.remove(source);
  }

  /** Reads the rows of all row tenants at once, as the role in `reportingUrl`. Every call is logged. */
  async acrossTenants<T>(
    reason: string,
    read: (manager: EntityManager) => Promise<T>,
    sourceName: DataSourceName = DEFAULT_SOURCE,
  ): Promise<T> {
    const source = this.sources.get(String(sourceName), 'TenantDataSources.acrossTenants()');
    const { sourcePlacement, reporting: endpoint } = source.placements;
    if (!endpoint || !reason?.trim()) {
      const fix = endpoint
        ? 'needs a reason, for the log'
        : `is off for the data source "${source.name}". Set its reportingUrl`;
      throw new TenancyError('TENANT_FORBIDDEN', `Reading across tenants ${fix}.`);
    }
    const context = currentContext();
    const during = context?.snapshot ? ` during work for "${context.snapshot.tenant.id}"` : '';
    new Logger('Tenancy').warn(
      `Reading across the tenants of "${source.name}"${during}: ${JSON.stringify(reason.slice(0, 200))}`,
    );
    // No cache: its keys would not tell these results from a tenant's.
    const pinned = Object.assign(source.dataSource.pinTo(sourcePlacement), {
      queryResultCache: undefined,
    });
    const bindingSettings = source.engine.bindingSettings(
      { ...sourcePlacement, isolation: sourcePlacement.schema ? 'row' : 'schema' },
      {},
    );
    const binding = { bindingSettings, readOnly: true, tenantKey: '' };
    const direct = { endpoint, role: 'reporting' as const, binding };
    const session = () =>
      new ConnectionSession(pinned, { context, readOnly: true, replica: false, direct });
    pinned.createQueryRunner = () => pinned.newRunner(pinned, session());
    const runner = pinned.createQueryRunner();
    try {
      return await read(runner.manager);
    } finally {
      await runner.release();
    }
  }

  /** Open pools, each server's use of its budget, and replica health, in this process. */
  stats(): TenancyStats {
    const replicas = this.sources.all().flatMap((source) => source.replicas.stats(source.name));
    return { ...this.sources.pools.stats(), replicas };
  }
}
