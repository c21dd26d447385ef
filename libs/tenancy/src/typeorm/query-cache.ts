// Wraps TypeORM's query cache, of whatever kind. Every key starts with the tenant and the data
// source, so no tenant is given another's result.

import type { DataSource, QueryRunner } from 'typeorm';
import { outsideContext } from '../context/context';
import type { PinnedDataSource } from '../sessions/pinned-data-source';
import type { RoutedQueryRunner } from './routed-query-runner';

type Cache = NonNullable<DataSource['queryResultCache']>;
type CacheEntry = Parameters<Cache['isExpired']>[0];

/** The start of each key. The cache table's row policy reads the tenant from it. */
function prefixOf({ snapshot, source }: PinnedDataSource): string {
  return `${snapshot?.key ?? ''}:${source.name}:`;
}

/** The start of a stored query. Only this has the creation; all releases share the identifiers. */
function queryPrefixOf(pinned: PinnedDataSource): string {
  return prefixOf(pinned) + (pinned.snapshot?.creation ? `@${pinned.snapshot.creation}:` : '');
}

function keyed(entry: CacheEntry, pinned: PinnedDataSource): CacheEntry {
  const { identifier, query = '' } = entry;
  return {
    ...entry,
    identifier: identifier && prefixOf(pinned) + identifier,
    query: queryPrefixOf(pinned) + query,
  };
}

/**
 * Hides the result of an entry that a removed tenant left. The entry is kept, to be overwritten.
 */
function ownOrExpired(
  saved: CacheEntry | undefined,
  pinned: PinnedDataSource,
): CacheEntry | undefined {
  const { snapshot } = pinned;
  if (!saved || !snapshot?.creation) return saved;
  // An app's own provider may not keep the query.
  const isOwn =
    saved.query?.startsWith(queryPrefixOf(pinned)) ??
    !snapshot.registry?.predates({ madeAt: Number(saved.time ?? 0) }, snapshot);
  return isOwn ? saved : { ...saved, result: undefined };
}

export class TenantQueryCache implements Cache {
  constructor(
    private readonly cache: Cache,
    private readonly dataSource: DataSource,
  ) {}

  pinTo(pinned: DataSource): TenantQueryCache {
    return new TenantQueryCache(this.cache, pinned);
  }

  connect(): Promise<void> {
    return outsideContext(() => this.cache.connect());
  }

  disconnect(): Promise<void> {
    return this.cache.disconnect();
  }

  isExpired(entry: CacheEntry): boolean {
    return entry.result === undefined || this.cache.isExpired(entry);
  }

  synchronize(runner?: QueryRunner): Promise<void> {
    return this.#using(runner, (used) => this.cache.synchronize(used));
  }

  getFromCache(entry: CacheEntry, runner?: QueryRunner): Promise<CacheEntry | undefined> {
    return this.#using(runner, async (used) =>
      ownOrExpired(await this.cache.getFromCache(keyed(entry, used.pinned), used), used.pinned),
    );
  }

  storeInCache(
    entry: CacheEntry,
    saved: CacheEntry | undefined,
    runner?: QueryRunner,
  ): Promise<void> {
    return this.#using(runner, async (used) => {
      const { pinned, session } = used;
      const store = (writer: QueryRunner) =>
        this.cache.storeInCache(keyed(entry, pinned), saved, writer);
      const mayWrite = !session.readOnly && used.getReplicationMode() === 'master';
      if (mayWrite || !pinned.source.layout.cacheTable) return store(used);
      // The cache table needs the primary. The replica's lease goes first, as holding two can
      // deadlock.
      if (!session.pause()) return;
      await outsideContext(() => this.pinTo(pinned).#using(undefined, store));
    });
  }

  clear(runner?: QueryRunner): Promise<void> {
    return this.#using(runner, (used) => this.cache.clear(used));
  }

  remove(identifiers: string[], runner?: QueryRunner): Promise<void> {
    return this.#using(runner, (used) =>
      this.cache.remove(
        identifiers.map((id) => prefixOf(used.pinned) + id),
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
