import type { DataSource, QueryRunner } from 'typeorm';
import { outsideRoute } from '../context/context';
import type { PinnedDataSource, RoutedDataSource } from './routed-data-source';
import type { RoutedQueryRunner } from './routed-query-runner';

type Cache = NonNullable<DataSource['queryResultCache']>;
type Entry = Parameters<Cache['isExpired']>[0];

/** The row policy of the cache table reads the tenant from this prefix. */
function prefixOf({ entry, source }: PinnedDataSource): string {
  return `${entry?.key ?? ''}:${source.name}:`;
}

/** The creation is in `query` alone, so that instances of every release share the identifiers. */
function queryPrefixOf(view: PinnedDataSource): string {
  return prefixOf(view) + (view.entry?.creation ? `@${view.entry.creation}:` : '');
}

function keyed(entry: Entry, view: PinnedDataSource): Entry {
  const { identifier, query = '' } = entry;
  return {
    ...entry,
    identifier: identifier && prefixOf(view) + identifier,
    query: queryPrefixOf(view) + query,
  };
}

/** A removed tenant's entry loses its result. It is still returned, so that it is overwritten. */
function ownOrExpired(saved: Entry | undefined, view: PinnedDataSource): Entry | undefined {
  const { entry } = view;
  if (!saved || !entry?.creation) return saved;
  // An app's own provider may not keep the query.
  const isOwn =
    saved.query?.startsWith(queryPrefixOf(view)) ??
    !entry.registry?.predates({ madeAt: Number(saved.time ?? 0) }, entry);
  return isOwn ? saved : { ...saved, result: undefined };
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
    return entry.result === undefined || this.cache.isExpired(entry);
  }

  synchronize(runner?: QueryRunner): Promise<void> {
    return this.#using(runner, (used) => this.cache.synchronize(used));
  }

  getFromCache(entry: Entry, runner?: QueryRunner): Promise<Entry | undefined> {
    return this.#using(runner, async (used) =>
      ownOrExpired(await this.cache.getFromCache(keyed(entry, used.view), used), used.view),
    );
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
