import { Logger } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import type { BaseEntity, DataSource } from 'typeorm';
import { currentRoute, DEFAULT_SOURCE, type Route } from '../context/context';
import type { UnitOfWork } from '../context/request-state';
import { TenancyError } from '../errors';
import type { Pools } from '../pools/pools';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { Claims } from '../placement/placement-owners';
import { guardReload } from '../typeorm/entity-ownership';
import { followSource } from '../typeorm/injected-data-source';
import { type Preparer, Source, type SourceHost } from './named-data-source';
import type { TenancyDataSourceOptions } from '../placement/source-options';

/** The named sources of one app. */
export class Sources implements SourceHost {
  readonly claims = new Claims();
  preparer!: Preparer;

  readonly #byName = new Map<string, Source>();
  readonly #injected = new Map<string, DataSource>();
  /** A unit of work keeps a source that it has begun to use, also once that is removed. */
  readonly #inUse = new WeakMap<UnitOfWork, Map<string, Source>>();
  readonly #warned = new LRUCache<string, true>({ max: 100 });

  constructor(
    readonly registry: TenantRegistry,
    readonly pools: Pools,
    private readonly lenient: boolean,
  ) {}

  all(): Source[] {
    return [...this.#byName.values()];
  }

  has(name: string): boolean {
    return this.#byName.has(name);
  }

  /** Never lenient. */
  get(name: string, asker = 'This call'): Source {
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
  choose(name: string, asker?: string): Source {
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

  resolve(name: string, route: Route | undefined, lenient = true): Source {
    if (name === DEFAULT_SOURCE) return this.get(name, route?.caller);
    const used = route && this.#inUse.get(route.unit);
    const source =
      this.#byName.get(name) ??
      used?.get(name) ??
      (lenient ? this.choose(name, route?.caller) : this.get(name, route?.caller));
    if (route && used?.get(name) !== source)
      this.#inUse.set(route.unit, new Map(used).set(name, source));
    return source;
  }

  /** What `@InjectDataSource(name)` gets. The default one follows `@UseDataSource`. */
  injected(name: string): DataSource {
    let dataSource = this.#injected.get(name);
    if (!dataSource) {
      dataSource = followSource(this.get(name).dataSource, () => {
        const route = currentRoute();
        return name === DEFAULT_SOURCE
          ? this.resolve(route?.source ?? name, route)
          : this.resolve(name, route, false);
      });
      this.#injected.set(name, dataSource);
    }
    return dataSource;
  }

  /** Builds a source, which serves only once it is added. */
  async build(name: string, options: TenancyDataSourceOptions): Promise<Source> {
    const fallback = this.#byName.get(DEFAULT_SOURCE);
    const entities = options.entities ?? fallback?.options.entities;
    const source = new Source(name, { ...options, entities }, this);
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

  add(source: Source): void {
    this.#byName.set(source.name, source);
    this.#bindActiveRecords();
  }

  async remove(source: Source): Promise<void> {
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
