import { isDeepStrictEqual } from 'node:util';
import { Logger } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { Subject } from 'rxjs';
import { withDeadline } from '../deadline';
import { describeError, TenancyError, type TenancyErrorCode } from '../errors';
import { andThen, type Eventually } from '../maybe-promise';
import { creationOf, isForEarlierTenant, type Provenance } from './creation';
import type { Tenant, TenantRecord } from './tenant';
import { tenantKey } from './tenant-id';
import type { TenantStore } from './tenant-store';
import { TenantWatch } from './tenant-watch';

export interface TenantCacheOptions {
  /** How many tenants are kept. Default: 20,000. */
  max?: number;
  /** How long a look-up holds if the store reports no change. Default: 30,000. */
  ttlMs?: number;
  /** How much longer a cached tenant is served while the store is down. Default: 600,000. */
  staleMs?: number;
}

/** One version of a tenant. It is replaced, never changed, so it can key a WeakMap. */
export interface TenantEntry {
  readonly key: string;
  /** With the key, it names one tenant for all time. */
  readonly creation: string;
  readonly tenant: Tenant;
  readonly record: TenantRecord;
  /** Where it was looked up. A tenant that is being set up has none. */
  readonly registry?: TenantRegistry;
}

interface Cached {
  entry: TenantEntry;
  freshUntil: number;
  usableUntil: number;
  /** The last look-up failed. */
  failing?: boolean;
  /** When a sender's other creation may next cause a look-up. */
  doubtAfter?: number;
}

const LOOKUP_TIMEOUT_MS = 5_000;
const RETRY_AFTER_MS = 2_000;
const MAX_UNKNOWN_IDS = 1_000;
const MAX_LOOKUPS = 20_000;

export function entryOf(record: TenantRecord, registry?: TenantRegistry): TenantEntry {
  const id = record.id.trim();
  const tenant = Object.freeze({ id, name: record.name ?? id, status: record.status ?? 'active' });
  return { key: tenantKey(id), creation: creationOf(record), tenant, record, registry };
}

export function isSameTenant(a: TenantEntry, b: TenantEntry | undefined): boolean {
  return a.key === b?.key && a.creation === b.creation;
}

export function replacedTenant(key: string): TenancyError {
  return new TenancyError(
    'TENANT_UNKNOWN',
    `This work belongs to a tenant "${key}" that was removed. The tenant that has the id now is another, and gets none of it.`,
  );
}

export function unknownTenant(key: string): TenancyError {
  return new TenancyError(
    'TENANT_UNKNOWN',
    `No tenant has the id "${key}". Check the id, or register the tenant.`,
  );
}

export function requireActive(key: string, entry: TenantEntry | undefined): TenantEntry {
  if (!entry) throw unknownTenant(key);
  const { id, status } = entry.tenant;
  if (status === 'active') return entry;
  throw status === 'provisioning'
    ? new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        `The tenant "${id}" is still being created. Try again shortly.`,
      )
    : new TenancyError('TENANT_SUSPENDED', `The tenant "${id}" is suspended. Resume it first.`);
}

/** A bounded cache in front of the store. */
export class TenantRegistry {
  /** The keys of tenants that have changed; nothing when any may have. */
  readonly changes = new Subject<string | undefined>();

  readonly #logger = new Logger('Tenancy');
  readonly #known: LRUCache<string, Cached>;
  // Apart from the known ones, so that made-up ids cannot push real tenants out.
  readonly #unknown: LRUCache<string, true>;
  /** By key, the creation of the last tenant that this process has seen go. */
  readonly #removed: LRUCache<string, string>;
  readonly #watch: TenantWatch;
  readonly #lookups = new Map<string, Promise<TenantEntry | undefined>>();
  readonly #ttlMs: number;
  readonly #staleMs: number;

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

  /** Answers at once from the cache, since every request and every checkout asks. */
  active(key: string): TenantEntry | Promise<TenantEntry> {
    const found = this.find(key);
    return found instanceof Promise
      ? found.then((entry) => requireActive(key, entry))
      : requireActive(key, found);
  }

  /** The latest version of the same tenant. Throws if it is not active, or another has its id. */
  current(entry: TenantEntry): Eventually<TenantEntry> {
    const found = this.find(entry.key);
    if (found === entry) return requireActive(entry.key, entry);
    return andThen(found, (latest) => {
      if (latest && !isSameTenant(entry, latest)) throw replacedTenant(entry.key);
      return requireActive(entry.key, latest);
    });
  }

  /** Like `find`, for work from elsewhere. Throws if that was made for an earlier tenant. */
  findFor(key: string, provenance: Provenance): Eventually<TenantEntry | undefined> {
    return andThen(this.#findCreation(key, provenance.creation), (entry) => {
      if (entry && this.predates(provenance, entry)) throw replacedTenant(key);
      return entry;
    });
  }

  /** Whether work was made for an earlier tenant with this one's id. */
  predates(provenance: Provenance, entry: TenantEntry): boolean {
    return isForEarlierTenant(provenance, entry, this.#removed.get(entry.key));
  }

  /** Whether this process has seen the tenant go. It does not ask the store. */
  sawRemoved(entry: TenantEntry): boolean {
    const { key, creation } = entry;
    return this.#removed.get(key) === creation && !isSameTenant(entry, this.cached(key));
  }

  /**
   * Calls `end` once, when the tenant is suspended or removed. Returns a function that stops the watch.
   * @param patientWith The reasons that count only once they have lasted for a second.
   */
  watch(
    entry: TenantEntry,
    end: (reason: TenancyError) => void,
    patientWith: readonly TenancyErrorCode[] = [],
  ): () => void {
    return this.#watch.add(entry.key, { check: () => this.current(entry), end, patientWith });
  }

  async close(): Promise<void> {
    this.#watch.close();
    await this.store.close?.();
  }

  find(key: string): TenantEntry | undefined | Promise<TenantEntry | undefined> {
    const cached = this.#known.get(key);
    if (cached && Date.now() < cached.freshUntil) return cached.entry;
    if (this.#unknown.has(key)) return undefined;
    const lookup = this.#lookups.get(key) ?? this.#lookUp(key, cached);
    if (!cached?.failing || Date.now() >= cached.usableUntil) return lookup;
    // A store that hangs would otherwise hold up every request, again and again.
    lookup.catch(() => undefined);
    return cached.entry;
  }

  /** The last version that was seen, without asking the store. */
  cached(key: string): TenantEntry | undefined {
    return this.#known.peek(key)?.entry;
  }

  async list(): Promise<TenantEntry[]> {
    const records = await this.detach(() => this.store.list());
    return records.map((record) => this.#entryFor(record));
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

  /** A sender may have heard of a new tenant before this process has. */
  #findCreation(key: string, creation: string | undefined): Eventually<TenantEntry | undefined> {
    const cached = this.#known.peek(key);
    if (!creation || creation === cached?.entry.creation) return this.find(key);
    this.#unknown.delete(key);
    const pending = this.#lookups.get(key);
    if (!cached || cached.failing) return this.find(key);
    if (Date.now() < (cached.doubtAfter ?? 0)) return pending ?? this.find(key);
    cached.doubtAfter = Date.now() + RETRY_AFTER_MS;
    return pending ?? this.#lookUp(key, cached);
  }

  #lookUp(key: string, cached: Cached | undefined): Promise<TenantEntry | undefined> {
    if (this.#lookups.size >= MAX_LOOKUPS) throw storeDown(key, new Error('Too many look-ups'));
    const answer = this.detach(async () => {
      const record = await withDeadline(this.store.get(key), LOOKUP_TIMEOUT_MS, () => {
        throw new Error(`The store gave no answer in ${LOOKUP_TIMEOUT_MS} ms`);
      });
      return record ? this.#entryFor(record) : undefined;
    });
    // An answer that a change has overtaken may predate it, so the store is asked again.
    const unlessOvertaken = (accept: () => TenantEntry | undefined) =>
      this.#lookups.get(key) === lookup && this.#lookups.delete(key) ? accept() : this.find(key);
    const lookup: Promise<TenantEntry | undefined> = answer.then(
      (entry) => unlessOvertaken(() => this.#remember(key, entry?.key === key ? entry : undefined)),
      (error: unknown) => unlessOvertaken(() => this.#serveStale(key, cached, error)),
    );
    this.#lookups.set(key, lookup);
    return lookup;
  }

  #remember(key: string, entry: TenantEntry | undefined): TenantEntry | undefined {
    const before = this.#known.peek(key);
    const freshUntil = Date.now() + this.#ttlMs;
    const isSame = before && isSameTenant(before.entry, entry);
    if (before && !isSame) this.#removed.set(key, before.entry.creation);
    const doubtAfter = isSame ? before.doubtAfter : undefined;
    const usableUntil = freshUntil + this.#staleMs;
    if (entry) this.#known.set(key, { entry, freshUntil, usableUntil, doubtAfter });
    else {
      this.#known.delete(key);
      this.#unknown.set(key, true);
    }
    // A change that the store has reported is announced already.
    if (before?.usableUntil && before.entry !== entry) this.detach(() => this.changes.next(key));
    return entry;
  }

  #serveStale(key: string, cached: Cached | undefined, error: unknown): TenantEntry {
    this.#logger.warn(`Could not look up the tenant "${key}": ${describeError(error)}`);
    if (!cached || Date.now() >= cached.usableUntil) throw storeDown(key, error);
    cached.failing = true;
    cached.freshUntil = Math.min(Date.now() + RETRY_AFTER_MS, cached.usableUntil);
    return cached.entry;
  }

  /** An unchanged record keeps its entry, and with it all that was derived from it. */
  #entryFor(record: TenantRecord): TenantEntry {
    const known = this.#known.peek(tenantKey(record.id))?.entry;
    return known && isDeepStrictEqual(known.record, record) ? known : entryOf(record, this);
  }
}

function storeDown(key: string, cause: unknown): TenancyError {
  return new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `The tenant "${key}" could not be looked up, because the tenant store failed. Try again shortly.`,
    { cause },
  );
}
