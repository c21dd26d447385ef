// Wraps TypeORM's query cache, of whatever kind. Every key starts with the tenant and the data
// source, so no tenant is given another's result. No writer is given a result from before its write,
// and no refill undoes a removal.

import { randomUUID } from 'node:crypto';
import { Logger } from '@nestjs/common';
import type { DataSource, QueryRunner } from 'typeorm';
import { currentContext, outsideContext } from '../context/context';
import type { PinnedDataSource } from '../sessions/pinned-data-source';
import { hasRead, noteRead, versionOf } from './own-reads';
import { isOnRedis, removeEntries } from './redis-entries';
import type { RoutedQueryRunner } from './routed-query-runner';
import { RunnerTransaction } from './runner-transaction';

type Cache = NonNullable<DataSource['queryResultCache']>;
type CacheEntry = Parameters<Cache['isExpired']>[0];

/** The entry that each removal of a tenant's gives a new value. It outlasts any read. */
const LAST_REMOVAL = { identifier: 'tenancy-last-removal', query: 'removal', duration: 3_600_000 };

/** How things stood before the read that follows a miss. */
interface Refill {
  readonly version: number;
  readonly lastRemoval: unknown;
}

/** By runner and key, in the order of their misses. */
const refills = new WeakMap<QueryRunner, Map<string, Refill[]>>();

function keyOf({ identifier, query = '' }: CacheEntry): string {
  return identifier ? identifier : query;
}

function inTransaction(runner: RoutedQueryRunner): boolean {
  return runner.isTransactionActive || runner.transaction !== undefined;
}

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
    return entry.result === undefined || Number(entry.time) === 0 || this.cache.isExpired(entry);
  }

  synchronize(runner?: QueryRunner): Promise<void> {
    return this.#using(runner, (used) => this.cache.synchronize(used));
  }

  /** A transaction takes nothing from the cache, and gives it nothing: it has a view of its own. */
  getFromCache(entry: CacheEntry, runner?: QueryRunner): Promise<CacheEntry | undefined> {
    return this.#using(runner, async (used) => {
      if (inTransaction(used)) return undefined;
      const { pinned, session } = used;
      const own = keyed(entry, pinned);
      const key = keyOf(own);
      const saved = ownOrExpired(await this.cache.getFromCache(own, used), pinned);
      const state = currentContext()?.requestState;
      const version = versionOf(pinned, state);
      const isTooOld = saved && state && version > 0 && !hasRead(state, version, key, saved.result);
      const found = isTooOld ? { ...saved, result: undefined } : saved;
      if (!runner || (found && !this.isExpired(found))) return found;

      const removal = await this.#onPrimary(used, (primary) => this.#lastRemoval(primary));
      // A replica may still lack the write that the removal was for.
      if (Number(removal?.time) + pinned.source.positionLifetimeMs > Date.now())
        session.leaveReplica?.();
      const open = refills.get(used) ?? new Map<string, Refill[]>();
      const refill = { version, lastRemoval: removal?.result as unknown };
      refills.set(used, open.set(key, [...(open.get(key) ?? []), refill]));
      return found;
    });
  }

  storeInCache(
    entry: CacheEntry,
    saved: CacheEntry | undefined,
    runner?: QueryRunner,
  ): Promise<void> {
    return this.#using(runner, async (used) => {
      const own = keyed(entry, used.pinned);
      const key = keyOf(own);
      const open = refills.get(used);
      const refill = open?.get(key)?.shift();
      if (open?.get(key)?.length === 0) open.delete(key);
      if (inTransaction(used)) return;
      const state = currentContext()?.requestState;
      if (state && refill?.version) noteRead(state, refill.version, key, own.result);
      await this.#onPrimary(used, async (primary) => {
        await this.cache.storeInCache({ ...own }, saved, primary);
        // A cache has no conditional store. A removal that is marked after this look deletes the entry.
        if (refill && (await this.#lastRemoval(primary))?.result !== refill.lastRemoval)
          await this.cache.storeInCache({ ...own, time: 0, duration: 1 }, own, primary);
      });
    });
  }

  clear(runner?: QueryRunner): Promise<void> {
    return this.#removing(runner, async (used, mark) => {
      if (isOnRedis(this.dataSource)) await removeEntries(this.cache, prefixOf(used.pinned));
      else await this.cache.clear(used);
      await mark();
    });
  }

  remove(identifiers: string[], runner?: QueryRunner): Promise<void> {
    return this.#removing(runner, async (used, mark) => {
      await mark();
      const keys = identifiers.map((id) => prefixOf(used.pinned) + id);
      await this.cache.remove(keys, used);
    });
  }

  /** Removes now, and again when the caller's transactions commit. Until then others read the old rows. */
  #removing(
    runner: QueryRunner | undefined,
    remove: (used: RoutedQueryRunner, mark: () => Promise<void>) => Promise<void>,
  ): Promise<void> {
    const now = (used: RoutedQueryRunner) =>
      remove(used, async () => {
        if (!inTransaction(used))
          await this.#onPrimary(used, (primary) => this.#markRemoval(primary));
      });
    return this.#using(runner, async (used) => {
      const { pinned } = used;
      const again = (free?: QueryRunner) =>
        outsideContext(() => this.pinTo(pinned).#using(free, now)).catch((error: unknown) =>
          new Logger('Tenancy').error(
            `A cached result was not removed after a commit: ${String(error)}`,
          ),
        );
      const context = currentContext();
      const scope = context?.transactionScope;
      if (scope?.defersHooks) scope.addHook('commit', again);
      const around = [
        RunnerTransaction.ofEvent(context),
        ...RunnerTransaction.byHand(context, pinned),
      ];
      for (const transaction of [used.transaction, ...around]) {
        // The runner still has its connection then, which may be the pool's only one.
        const free = transaction?.pinned === pinned ? transaction.runner : undefined;
        transaction?.afterCommit(remove, () => again(free));
      }
      await now(used);
    });
  }

  #lastRemoval(primary: RoutedQueryRunner): Promise<CacheEntry | undefined> {
    return this.cache.getFromCache(keyed(LAST_REMOVAL, primary.pinned), primary);
  }

  async #markRemoval(primary: RoutedQueryRunner): Promise<void> {
    const mark = { ...LAST_REMOVAL, time: Date.now(), result: JSON.stringify(randomUUID()) };
    await this.cache.storeInCache(
      keyed(mark, primary.pinned),
      await this.#lastRemoval(primary),
      primary,
    );
  }

  /** Runs `work` with a runner that can write to the cache's table. `used` is in no transaction. */
  #onPrimary<T>(
    used: RoutedQueryRunner,
    work: (primary: RoutedQueryRunner) => Promise<T>,
  ): Promise<T> {
    const { pinned, session } = used;
    if (!pinned.source.layout.cacheTable) return work(used);
    if (!session.readOnly)
      return work(
        Object.assign(pinned.runnerFor(session) as RoutedQueryRunner, { isForCache: true }),
      );
    // The replica's lease goes first, as holding two can deadlock.
    session.pause();
    return outsideContext(() => this.pinTo(pinned).#using(undefined, work));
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
