import type { DataSource, QueryRunner } from 'typeorm';
import { outsideRoute } from '../context/route';
import type { PinnedDataSource, RoutedDataSource } from './routed-data-source';
import type { RoutedQueryRunner } from './routed-query-runner';

type Cache = NonNullable<DataSource['queryResultCache']>;
type Entry = Parameters<Cache['isExpired']>[0];

/** The row policy of the cache table reads the tenant from this prefix. */
function prefixOf({ entry, source }: PinnedDataSource): string {
  return `${entry?.key ?? ''}:${source.name}:`;
}

function keyed(entry: Entry, view: PinnedDataSource): Entry {
  const prefix = prefixOf(view);
  const { identifier, query } = entry;
  return { ...entry, identifier: identifier && prefix + identifier, query: prefix + (query ?? '') };
}

/** Keys TypeORM's query cache, of whatever kind, by tenant and source. */
export class TenantQueryCache implements Cache {
  constructor(
    private readonly cache: Cache,
    private readonly dataSource: RoutedDataSource,
  ) {}

  pinTo(view: RoutedDataSource): TenantQueryCache {
    return new TenantQueryCache(this.cache, view);
  }

  connect(): Promise<void> {
    return outsideRoute(() => this.cache.connect());
  }

  disconnect(): Promise<void> {
    return this.cache.disconnect();
  }

  isExpired(entry: Entry): boolean {
    return this.cache.isExpired(entry);
  }

  synchronize(runner?: QueryRunner): Promise<void> {
    return this.#using(runner, (used) => this.cache.synchronize(used));
  }

  getFromCache(entry: Entry, runner?: QueryRunner): Promise<Entry | undefined> {
    return this.#using(runner, (used) => this.cache.getFromCache(keyed(entry, used.view), used));
  }

  storeInCache(entry: Entry, saved: Entry | undefined, runner?: QueryRunner): Promise<void> {
    return this.#using(runner, async (used) => {
      const { view, session } = used;
      const store = (writer: QueryRunner) =>
        this.cache.storeInCache(keyed(entry, view), saved, writer);
      const mayWrite = !session.readOnly && used.getReplicationMode() === 'master';
      if (mayWrite || !view.source.layout.cacheTable) return store(used);
      // The table is on the primary. Holding one connection while waiting for another can deadlock.
      if (!session.pause()) return;
      await outsideRoute(() => this.pinTo(view).#using(undefined, store));
    });
  }

  clear(runner?: QueryRunner): Promise<void> {
    return this.#using(runner, (used) => this.cache.clear(used));
  }

  remove(identifiers: string[], runner?: QueryRunner): Promise<void> {
    return this.#using(runner, (used) =>
      this.cache.remove(
        identifiers.map((id) => prefixOf(used.view) + id),
        used,
      ),
    );
  }

  async #using<T>(
    given: QueryRunner | undefined,
    work: (runner: RoutedQueryRunner) => Promise<T>,
  ): Promise<T> {
    const runner = given ?? this.dataSource.createQueryRunner();
    try {
      return await work(runner as RoutedQueryRunner);
    } finally {
      if (!given) await runner.release();
    }
  }
}
