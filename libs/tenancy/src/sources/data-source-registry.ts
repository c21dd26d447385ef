import { Logger } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import type { BaseEntity, DataSource } from 'typeorm';
import { type Context, currentContext, DEFAULT_SOURCE } from '../context/context';
import type { RequestState } from '../context/request-state';
import { TenancyError } from '../errors';
import { PlacementOwners } from '../placement/placement-owners';
import type { TenancyDataSourceOptions } from '../placement/source-options';
import type { Pools } from '../pools/pools';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { guardReload } from '../typeorm/entity-ownership';
import { followSource } from '../typeorm/injected-data-source';
import { NamedDataSource, type Preparer, type SourceHost } from './named-data-source';

/** The named sources of one app. */
export class DataSourceRegistry implements SourceHost {
  readonly owners = new PlacementOwners();
  preparer!: Preparer;

  readonly #byName = new Map<string, NamedDataSource>();
  readonly #injected = new Map<string, DataSource>();
  /** A unit of work keeps a source that it has begun to use, also once that is removed. */
  readonly #inUse = new WeakMap<RequestState, Map<string, NamedDataSource>>();
  readonly #warned = new LRUCache<string, true>({ max: 100 });

  constructor(
    readonly registry: TenantRegistry,
    readonly pools: Pools,
    private readonly lenient: boolean,
  ) {}

  all(): NamedDataSource[] {
    return [...this.#byName.values()];
  }

  has(name: string): boolean {
    return this.#byName.has(name);
  }

  /** Never lenient. */
  get(name: string, asker = 'This call'): NamedDataSource {
    const source = this.#byName.get(name);
    if (source) return source;
    // A name may come from a request, so it is shown short and escaped.
    const known = [...this.#byName.keys()].map((each) => `"${each}"`).join(', ') || 'none';
    throw new TenancyError(
      'DATA_SOURCE_UNKNOWN',
      `${asker} asked for the data source ${JSON.stringify(name.slice(0, 64))}, which does not exist. The known names are: ${known}.`,
    );
  }

  /** For a name that a decorator or `use` chose. */
  choose(name: string, asker?: string): NamedDataSource {
    if (!this.lenient || this.has(name)) return this.get(name, asker);
    const shown = JSON.stringify(name.slice(0, 64));
    if (!this.#warned.has(shown)) {
      new Logger('Tenancy').warn(
        `${asker ?? 'A call'} asked for the unknown data source ${shown}; using "default".`,
      );
      this.#warned.set(shown, true);
    }
    return this.get(DEFAULT_SOURCE, asker);
  }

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
      dataSource = followSource(this.get(name).dataSource, () => {
        const context = currentContext();
        return name === DEFAULT_SOURCE
          ? this.resolve(context?.source ?? name, context)
          : this.resolve(name, context, false);
      });
      this.#injected.set(name, dataSource);
    }
    return dataSource;
  }

  /** Builds a source, which serves only once it is added. */
  async build(name: string, options: TenancyDataSourceOptions): Promise<NamedDataSource> {
    const fallback = this.#byName.get(DEFAULT_SOURCE);
    const entities = options.entities ?? fallback?.options.entities;
    const source = new NamedDataSource(name, { ...options, entities }, this);
    try {
      await source.open();
    } catch (error) {
      await source.close();
      throw error;
    } finally {
      // TypeORM gives a BaseEntity to the last source that built it.
      this.#bindActiveRecords();
    }
    return source;
  }

  add(source: NamedDataSource): void {
    this.#byName.set(source.name, source);
    this.#bindActiveRecords();
  }

  async remove(source: NamedDataSource): Promise<void> {
    if (this.#byName.get(source.name) === source) this.#byName.delete(source.name);
    source.removed = true;
    await this.pools.retire((pool) => source.owns(pool));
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
