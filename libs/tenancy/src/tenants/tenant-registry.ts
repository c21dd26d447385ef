// A bounded cache of snapshots in front of the tenant store, asked for every request and lease.
// While the store is down, it serves cached tenants for `staleMs`, except one that the store has
// reported by id as changed.

import { isDeepStrictEqual } from 'node:util';
import { Logger } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { Subject } from 'rxjs';
import { withDeadline } from '../deadline';
import { describeError, TenancyError, type TenancyErrorCode } from '../errors';
import { andThen, type MaybePromise } from '../maybe-promise';
import { CONFIRMED_MS, isForEarlierTenant, type Provenance } from './creation';
import type { TenantRecord } from './tenant';
import { keyOfId } from './tenant-id';
import { readPage, streamPages, type TenantFilter, UnreadableTenant } from './tenant-pages';
import {
  isSameTenant,
  replacedTenant,
  requireActive,
  snapshotOf,
  type SnapshotRegistry,
  type TenantSnapshot,
} from './tenant-snapshot';
import type { TenantPageQuery, TenantStore } from './tenant-store';
import { TenantWatch } from './tenant-watch';

/** Bounds of the cache in front of the tenant store. */
export interface TenantCacheOptions {
  /** How many tenants are kept. Default: 20,000. */
  max?: number;
  /** How long a tenant is cached if the store reports no change, in ms. Default: 30,000. */
  ttlMs?: number;
  /** How much longer a cached tenant is served while the store is down. Default: 600,000. */
  staleMs?: number;
}

interface Cached {
  snapshot: TenantSnapshot;
  /** When the look-up began. */
  readAt: number;
  freshUntil: number;
  usableUntil: number;
  /** The last look-up failed. */
  failing?: boolean;
  /** The earliest time at which a sender's different creation hash may force another look-up. */
  recheckAfter?: number;
}

const LOOKUP_TIMEOUT_MS = 5_000;
const RETRY_AFTER_MS = 2_000;
const MAX_UNKNOWN_IDS = 1_000;
const MAX_LOOKUPS = 20_000;

export class TenantRegistry implements SnapshotRegistry {
  /** Emits the key of a tenant that has changed, or `undefined` when any may have. */
  readonly changes = new Subject<string | undefined>();

  readonly #logger = new Logger('Tenancy');
  readonly #known: LRUCache<string, Cached>;
  // A separate cache, so that made-up ids cannot evict real tenants.
  readonly #unknown: LRUCache<string, true>;
  /** By key, the creation hash of the last tenant that this process saw removed. */
  readonly #removed: LRUCache<string, string>;
  readonly #watch: TenantWatch;
  readonly #lookups = new Map<string, Promise<TenantSnapshot | undefined>>();
  readonly #ttlMs: number;
  readonly #staleMs: number;
  #isClosed = false;

  /** @param detach Runs a call to the store outside the caller's tenant and transaction. */
  constructor(
    readonly store: TenantStore,
    private readonly detach: <T>(work: () => T) => T,
    { max = 20_000, ttlMs = 30_000, staleMs = 600_000 }: TenantCacheOptions = {},
  ) {
    this.#known = new LRUCache({ max });
    this.#unknown = new LRUCache({ max: MAX_UNKNOWN_IDS, ttl: Math.min(ttlMs, RETRY_AFTER_MS) });
    this.#removed = new LRUCache({ max: MAX_UNKNOWN_IDS });
    this.#watch = new TenantWatch(detach);
    this.changes.subscribe((key) => this.#watch.check(key));
    this.#ttlMs = ttlMs;
    this.#staleMs = staleMs;
  }

  /** Finds a tenant, and throws unless it is active. A cache hit returns without a promise. */
  active(key: string): TenantSnapshot | Promise<TenantSnapshot> {
    const found = this.find(key);
    return found instanceof Promise
      ? found.then((snapshot) => requireActive(key, snapshot))
      : requireActive(key, found);
  }

  /** The latest snapshot of the same tenant. Throws if it is not active, or its id was reused. */
  current(snapshot: TenantSnapshot): MaybePromise<TenantSnapshot> {
    const found = this.find(snapshot.key);
    if (found === snapshot) return requireActive(snapshot.key, snapshot);
    return andThen(found, (latest) => {
      if (latest && !isSameTenant(snapshot, latest)) throw replacedTenant(snapshot.key);
      return requireActive(snapshot.key, latest);
    });
  }

  /** Like `find`, for a job, message or call. Throws if that was made for an earlier tenant. */
  findFor(key: string, provenance: Provenance): MaybePromise<TenantSnapshot | undefined> {
    return andThen(this.#findCreation(key, provenance.creation), (snapshot) => {
      if (snapshot && this.predates(provenance, snapshot)) throw replacedTenant(key);
      return snapshot;
    });
  }

  /** Whether work was made for an earlier tenant with this one's id. */
  predates(provenance: Provenance, snapshot: TenantSnapshot): boolean {
    return isForEarlierTenant(provenance, snapshot, this.#removed.get(snapshot.key));
  }

  /** Whether this process saw the tenant removed. It does not ask the store. */
  sawRemoved(snapshot: TenantSnapshot): boolean {
    const { key, creation } = snapshot;
    return this.#removed.get(key) === creation && !isSameTenant(snapshot, this.cached(key));
  }

  /** Whether this process knows of a later tenant with the same id. It does not ask the store. */
  sawReplaced(snapshot: TenantSnapshot): boolean {
    return this.sawRemoved(snapshot) && this.#known.has(snapshot.key);
  }

  /** Whether the store has said just now that the tenant still has its id. */
  isConfirmed({ key, creation }: TenantSnapshot): boolean {
    if (!creation) return true;
    const cached = this.#known.peek(key);
    if (cached?.snapshot.creation !== creation || !cached.freshUntil) return false;
    const heardAt = cached.failing ? 0 : (this.store.heardAt ?? 0);
    return Date.now() - Math.max(cached.readAt, heardAt) < CONFIRMED_MS;
  }

  /** Like `current`, for a tenant that its placement does not know. Only the store may answer. */
  async confirm(snapshot: TenantSnapshot): Promise<void> {
    const { key } = snapshot;
    const isFailing = () => this.#known.peek(key)?.failing;
    if (!isFailing()) await (this.#lookups.get(key) ?? this.refresh(key));
    if (isFailing()) throw storeDown(key, new Error('The tenant may have been dropped'));
    await this.current(snapshot);
  }

  /**
   * Calls `end` once, when the tenant is suspended or removed. Returns a function that stops the
   * watch.
   * @param delayedCodes The error codes that call `end` only if they still apply a second later.
   */
  watch(
    snapshot: TenantSnapshot,
    end: (reason: TenancyError) => void,
    delayedCodes: readonly TenancyErrorCode[] = [],
  ): () => void {
    return this.#watch.add(snapshot.key, {
      check: () => this.current(snapshot),
      end,
      delayedCodes,
    });
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#watch.close();
    await this.store.close?.();
  }

  find(key: string): TenantSnapshot | undefined | Promise<TenantSnapshot | undefined> {
    const cached = this.#known.get(key);
    if (cached && Date.now() < cached.freshUntil) return cached.snapshot;
    if (this.#unknown.has(key)) return undefined;
    const lookup = this.#lookups.get(key) ?? this.#lookUp(key, cached);
    if (!cached?.failing || Date.now() >= cached.usableUntil) return lookup;
    // Refresh in the background, so that a store that hangs does not delay every request.
    lookup.catch(() => undefined);
    return cached.snapshot;
  }

  /** Asks the store, though the cache may be fresh. If the store is down, the cache answers. */
  refresh(key: string): Promise<TenantSnapshot | undefined> {
    return this.#lookUp(key, this.#known.peek(key));
  }

  /** The cached snapshot, even if it has expired. It does not ask the store. */
  cached(key: string): TenantSnapshot | undefined {
    return this.#known.peek(key)?.snapshot;
  }

  /** One page of the store's tenants, ordered by id, and how many match in all. */
  async page(
    query: Omit<TenantPageQuery, 'after'>,
  ): Promise<{ snapshots: TenantSnapshot[]; total: number }> {
    const { records, total } = await this.detach(() => readPage(this.store, query));
    return { snapshots: records.map((record) => this.#snapshotFor(record)), total };
  }

  /** Streams the store's tenants. It holds one page at a time, and caches none. */
  async *all(filter: TenantFilter & { byId?: boolean } = {}): AsyncGenerator<TenantSnapshot, void> {
    for await (const each of this.every(filter))
      if (!(each instanceof UnreadableTenant)) yield each;
  }

  /** Like `all`, with the tenants that cannot be read, for work that must report them. */
  async *every(
    filter: TenantFilter & { byId?: boolean } = {},
  ): AsyncGenerator<TenantSnapshot | UnreadableTenant, void> {
    const pages = streamPages(this.store, filter);
    for (;;) {
      const page = await this.detach(() => pages.next());
      if (page.done) return;
      for (const each of page.value)
        yield each instanceof UnreadableTenant ? each : this.#snapshotFor(each);
    }
  }

  /** Every tenant's `id`, `status` and `dataSources`, from the store. Secrets may be unreadable. */
  outlines(): Promise<TenantRecord[]> {
    return this.detach(() => this.store.outlines?.() ?? this.store.list());
  }

  changed(id?: string): void {
    const key = id?.trim().toLowerCase();
    if (key === undefined) {
      for (const cached of this.#known.values())
        Object.assign(cached, { freshUntil: 0, failing: false });
      this.#unknown.clear();
      this.#lookups.clear();
    } else {
      // It is known to be out of date, so it is not served even if the store is down.
      Object.assign(this.#known.peek(key) ?? {}, { freshUntil: 0, usableUntil: 0 });
      this.#unknown.delete(key);
      this.#lookups.delete(key);
    }
    this.detach(() => this.changes.next(key));
  }

  /**
   * Like `find`, but asks the store again if the sender's creation hash is not the cached one: the
   * sender may know of a new tenant before this process does.
   */
  #findCreation(
    key: string,
    creation: string | undefined,
  ): MaybePromise<TenantSnapshot | undefined> {
    const cached = this.#known.peek(key);
    if (!creation || creation === cached?.snapshot.creation) return this.find(key);
    this.#unknown.delete(key);
    const pending = this.#lookups.get(key);
    if (!cached || cached.failing) return this.find(key);
    if (Date.now() < (cached.recheckAfter ?? 0)) return pending ?? this.find(key);
    cached.recheckAfter = Date.now() + RETRY_AFTER_MS;
    return pending ?? this.#lookUp(key, cached);
  }

  #lookUp(key: string, cached: Cached | undefined): Promise<TenantSnapshot | undefined> {
    if (this.#lookups.size >= MAX_LOOKUPS) throw storeDown(key, new Error('Too many look-ups'));
    const readAt = Date.now();
    const answer = this.detach(async () => {
      const record = await withDeadline(this.store.get(key), LOOKUP_TIMEOUT_MS, () => {
        throw new Error(`The store gave no answer in ${LOOKUP_TIMEOUT_MS} ms`);
      });
      return record ? this.#snapshotFor(record) : undefined;
    });
    // If a change was reported during the look-up, its answer may be stale, so ask again. A later
    // look-up that is under way answers for this one too: the cache may be older than both.
    const unlessChanged = (accept: () => TenantSnapshot | undefined) => {
      const latest = this.#lookups.get(key);
      if (latest !== lookup) return latest ?? this.find(key);
      this.#lookups.delete(key);
      return accept();
    };
    const lookup: Promise<TenantSnapshot | undefined> = answer.then(
      (snapshot) =>
        unlessChanged(() =>
          this.#remember(key, snapshot?.key === key ? snapshot : undefined, readAt),
        ),
      (error: unknown) => unlessChanged(() => this.#serveStale(key, cached, error)),
    );
    this.#lookups.set(key, lookup);
    return lookup;
  }

  #remember(
    key: string,
    snapshot: TenantSnapshot | undefined,
    readAt: number,
  ): TenantSnapshot | undefined {
    const before = this.#known.peek(key);
    const freshUntil = Date.now() + this.#ttlMs;
    const isSame = before && isSameTenant(before.snapshot, snapshot);
    if (before && !isSame) this.#removed.set(key, before.snapshot.creation);
    const recheckAfter = isSame ? before.recheckAfter : undefined;
    const usableUntil = freshUntil + this.#staleMs;
    if (snapshot) this.#known.set(key, { snapshot, readAt, freshUntil, usableUntil, recheckAfter });
    else {
      this.#known.delete(key);
      this.#unknown.set(key, true);
    }
    // Announce a change that this look-up found. `changed` has announced those reported by id.
    if (before?.usableUntil && before.snapshot !== snapshot)
      this.detach(() => this.changes.next(key));
    return snapshot;
  }

  #serveStale(key: string, cached: Cached | undefined, error: unknown): TenantSnapshot {
    if (!this.#isClosed)
      this.#logger.warn(`Could not look up the tenant "${key}": ${describeError(error)}`);
    if (!cached || Date.now() >= cached.usableUntil) throw storeDown(key, error);
    cached.failing = true;
    cached.freshUntil = Math.min(Date.now() + RETRY_AFTER_MS, cached.usableUntil);
    return cached.snapshot;
  }

  /** An unchanged record keeps its snapshot, so the caches keyed by that snapshot stay valid. */
  #snapshotFor(record: TenantRecord): TenantSnapshot {
    const known = this.#known.peek(keyOfId(record.id))?.snapshot;
    return known && isDeepStrictEqual(known.record, record) ? known : snapshotOf(record, this);
  }
}

function storeDown(key: string, cause: unknown): TenancyError {
  return new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `The tenant "${key}" could not be looked up, because the tenant store failed. Try again shortly.`,
    { cause },
  );
}
