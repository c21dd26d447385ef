// `TenantDataSources`: the public face of the data source registry. `acrossTenants` is the only way
// to read several tenants at once; it needs a role of its own, and is logged.

import { Logger } from '@nestjs/common';
import { IsBoolean, IsOptional, IsString } from 'class-validator';
import type { DataSource, EntityManager } from 'typeorm';
import { currentContext, DEFAULT_SOURCE, newContext } from '../context/context';
import { type DataSourceName, deriveContext, optionsForName } from '../context/decorator-options';
import { callInContext } from '../context/lazy-results';
import { sameOrFirstTenant } from '../context/tenant-context';
import { TenancyError } from '../errors';
import { sourceProblems, type TenancyDataSourceOptions } from '../placement/source-options';
import type { PoolStats, ServerStats } from '../pools/pools';
import type { ReplicaStats } from '../pools/replica-set';
import { keyOfId } from '../tenants/tenant-id';
import { isObject, problemsOf, throwIfProblems } from '../tenants/validation';
import { AcrossTenants } from './across-tenants';
import type { DataSourceRegistry } from './data-source-registry';

/** What `TenantDataSources.stats()` returns, for this process. */
export interface TenancyStats {
  /** Each server's use of its connection budget. */
  servers: ServerStats[];
  /** The pools that exist now. */
  pools: PoolStats[];
  /** The replicas that are being checked. */
  replicas: ReplicaStats[];
}

/** The options of `TenantDataSources.acrossTenants()`. */
export interface AcrossTenantsOptions {
  /** The data source to read. Default: `default`. */
  source?: DataSourceName;
  /** Leaves out the tenants whose data is elsewhere, and does not refuse for them. Default: false. */
  rowTenantsOnly?: boolean;
}

class AcrossTenantsSchema {
  @IsOptional() @IsString() source?: unknown;
  @IsOptional() @IsBoolean() rowTenantsOnly?: unknown;
}

/**
 * The data sources of an app, for what decorators cannot express.
 *
 * @example
 * ```ts
 * const old = await dataSources.use('archive', () => orders.find());
 * const acme = await dataSources.get('acme');
 * ```
 */
export class TenantDataSources {
  readonly #adding = new Set<string>();

  /** @internal */
  constructor(
    private readonly sources: DataSourceRegistry,
    private readonly hasTenants: boolean,
  ) {}

  /** A `DataSource` that is pinned to one tenant, wherever it is used. */
  async get(tenantId: string, source: DataSourceName = DEFAULT_SOURCE): Promise<DataSource> {
    const key = keyOfId(tenantId);
    const snapshot = await sameOrFirstTenant(
      this.sources.shared.tenants,
      key,
      'TenantDataSources.get()',
    );
    const pinned = this.sources
      .get(String(source), 'TenantDataSources.get()')
      .pinnedIn({ ...newContext(), snapshot });
    return Object.assign(pinned, { isHandedOut: true });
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

  /** Adds a named data source to this process, and sets it up as at boot. */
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
      await this.sources.bootAndAdd(await this.sources.build(text, options));
    } finally {
      this.#adding.delete(text);
    }
  }

  /** Removes a data source. Work that has begun to use it may finish. */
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

  /**
   * Reads the rows of all row tenants at once, as the role in `reportingUrl`. Every call is logged.
   * It refuses if some tenant's data is elsewhere, unless `rowTenantsOnly` is set.
   * @param options The options, or the data source's name.
   */
  async acrossTenants<T>(
    reason: string,
    read: (manager: EntityManager) => Promise<T>,
    options: DataSourceName | AcrossTenantsOptions = {},
  ): Promise<T> {
    const given: AcrossTenantsOptions = isObject(options)
      ? options
      : { source: options as DataSourceName };
    const { source: named = DEFAULT_SOURCE, rowTenantsOnly } = given;
    throwIfProblems(
      'TenantDataSources.acrossTenants() was given wrong options',
      problemsOf(AcrossTenantsSchema, { ...given, source: String(named) }, 'options'),
    );
    const source = this.sources.get(String(named), 'TenantDataSources.acrossTenants()');
    const { reporting: endpoint } = source.placements;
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
    return new AcrossTenants(source, endpoint, rowTenantsOnly === true).run(read);
  }

  /** Open pools, each server's use of its budget, and replica health, in this process. */
  stats(): TenancyStats {
    const replicas = this.sources.all().flatMap((source) => source.replicas.stats(source.name));
    return { ...this.sources.shared.pools.stats(), replicas };
  }
}
