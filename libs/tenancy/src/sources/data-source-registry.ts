// The data sources of one app, by name. It also makes the singleton `DataSource` objects that Nest
// injects. An unknown name throws, and falls back to `default` only under `lenient`.

import { Logger } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import type { BaseEntity, DataSource } from 'typeorm';
import { type Context, currentContext, DEFAULT_SOURCE } from '../context/context';
import type { RequestState } from '../context/request-state';
import { TenancyError } from '../errors';
import type { TenancyDataSourceOptions } from '../placement/source-options';
import { sourceWarnings } from '../placement/source-warnings';
import type { RoutingInfo } from '../sessions/routing-info';
import { guardReload } from '../typeorm/entity-ownership';
import { followSource } from '../typeorm/injected-data-source';
import {
  NamedDataSource,
  type Preparer,
  type SharedParts,
  type SourceLookup,
} from './named-data-source';

export class DataSourceRegistry implements SourceLookup {
  /** Called for each statement, in its caller's context. The telemetry module sets it. */
  onRouted: ((routing: RoutingInfo) => void) | undefined;
  /** Counts tenants' statements. It is set while a console is watching. */
  activity: SourceLookup['activity'];

  readonly #byName = new Map<string, NamedDataSource>();
  readonly #injected = new Map<string, DataSource>();
  /** The data sources that each request has used. It keeps them even if they are removed. */
  readonly #inUse = new WeakMap<RequestState, Map<string, NamedDataSource>>();
  readonly #warned = new LRUCache<string, true>({ max: 100 });

  constructor(
    readonly shared: SharedParts,
    private readonly preparer: Preparer,
    private readonly lenient: boolean,
  ) {}

  all(): NamedDataSource[] {
    return [...this.#byName.values()];
  }

  has(name: string): boolean {
    return this.#byName.has(name);
  }

  /** Throws for an unknown name, whatever `lenient` says. */
  get(name: string, caller = 'This call'): NamedDataSource {
    const source = this.#byName.get(name);
    if (source) return source;
    // A name may come from a request, so it is shown short and escaped.
    const known = [...this.#byName.keys()].map((each) => `"${each}"`).join(', ') || 'none';
    throw new TenancyError(
      'DATA_SOURCE_UNKNOWN',
      `${caller} asked for the data source ${JSON.stringify(name.slice(0, 64))}, which does not exist. The known names are: ${known}.`,
    );
  }

  /** Like `get`, for a name from a decorator or `use()`: `lenient` falls back to `default`. */
  choose(name: string, caller?: string): NamedDataSource {
    if (!this.lenient || this.has(name)) return this.get(name, caller);
    const shown = JSON.stringify(name.slice(0, 64));
    if (!this.#warned.has(shown)) {
      new Logger('Tenancy').warn(
        `${caller ?? 'A call'} asked for the unknown data source ${shown}; using "default".`,
      );
      this.#warned.set(shown, true);
    }
    return this.get(DEFAULT_SOURCE, caller);
  }

  /** The data source that a name stands for in a context. */
  resolve(name: string, context: Context | undefined, lenient = true): NamedDataSource {
    if (name === DEFAULT_SOURCE) return this.get(name, context?.caller);
    const used = context && this.#inUse.get(context.requestState);
    const source =
      this.#byName.get(name) ??
      used?.get(name) ??
      (lenient ? this.choose(name, context?.caller) : this.get(name, context?.caller));
    if (context && used?.get(name) !== source)
      this.#inUse.set(context.requestState, new Map(used).set(name, source));
    return source;
  }

  /** What `@InjectDataSource(name)` gets. The default one follows `@UseDataSource`. */
  injected(name: string): DataSource {
    let dataSource = this.#injected.get(name);
    if (!dataSource) {
      // With none named `default`, it works under `@UseDataSource` and throws elsewhere.
      const [standIn] = name === DEFAULT_SOURCE && !this.has(name) ? this.all() : [];
      dataSource = followSource((standIn ?? this.get(name)).dataSource, () => {
        const context = currentContext();
        return name === DEFAULT_SOURCE
          ? this.resolve(context?.source ?? name, context).dataSource
          : this.resolve(name, context, false).dataSource;
      });
      this.#injected.set(name, dataSource);
    }
    return dataSource;
  }

  /** Builds a data source. It serves nothing until it is added. */
  async build(name: string, options: TenancyDataSourceOptions): Promise<NamedDataSource> {
    const fallback = this.#byName.get(DEFAULT_SOURCE);
    const entities = options.entities ?? fallback?.options.entities;
    const source = new NamedDataSource(
      name,
      { ...options, entities },
      this.shared,
      this.preparer,
      this,
    );
    try {
      await source.open();
    } catch (error) {
      await source.close();
      throw error;
    } finally {
      // TypeORM gives a BaseEntity to the last data source that built it.
      this.#bindActiveRecords();
    }
    const levels = source.dataSource.driver.supportedIsolationLevels;
    for (const warning of sourceWarnings(name, options, levels))
      new Logger('Tenancy').warn(warning);
    return source;
  }

  add(source: NamedDataSource): void {
    this.#byName.set(source.name, source);
    this.#bindActiveRecords();
  }

  /** Adds a data source to a running app, once its tenants are set up. */
  async bootAndAdd(source: NamedDataSource): Promise<void> {
    await this.preparer.boot(source).catch(async (error: unknown) => {
      await this.remove(source);
      throw error;
    });
    this.add(source);
  }

  async remove(source: NamedDataSource): Promise<void> {
    if (this.#byName.get(source.name) === source) this.#byName.delete(source.name);
    source.removed = true;
    await this.shared.pools.retire((pool) => source.owns(pool));
    await source.close();
  }

  #bindActiveRecords(): void {
    for (const { name, dataSource } of this.all().reverse()) {
      for (const { target } of dataSource.entityMetadatas) {
        const record = target as typeof BaseEntity;
        if (typeof record.useDataSource !== 'function') continue;
        record.useDataSource(this.injected(name));
        guardReload(record);
      }
    }
  }
}
