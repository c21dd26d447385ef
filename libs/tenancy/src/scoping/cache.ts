// Gives each tenant its own entries in a cache of cache-manager, such as Nest's `CACHE_MANAGER`.
// With no tenant, keys are used as they are.

import { currentContext } from '../context/context';
import { TenancyError } from '../errors';
import { andThen } from '../maybe-promise';
import { keyPrefix, ownerOf } from './key-prefix';
import { around, type Scoping } from './scoping';

/** The members of a Keyv store that are used here. */
interface Store {
  readonly namespace?: string;
  readonly store?: Map<string, unknown> | Backend;
  get(key: string): Promise<unknown>;
  delete(key: string): Promise<unknown>;
  clear(): Promise<unknown>;
}

interface Backend {
  iterator?(namespace?: string): AsyncIterable<[string]>;
  /** Of `CacheableMemory`. */
  readonly items?: Iterable<{ key: string }>;
  /** Of `KeyvCacheableMemory`. */
  readonly store?: Backend;
}

export interface ScopedCache {
  stores?: Store[];
}

/** The methods, of a cache or a store, whose first argument is a key, keys or entries. */
const KEYED = new Set([
  ...['get', 'mget', 'set', 'mset', 'del', 'mdel', 'ttl', 'wrap', 'take'],
  ...['getMany', 'getRaw', 'getManyRaw', 'setMany', 'delete', 'deleteMany', 'has', 'hasMany'],
]);
/** The methods that touch no entry. */
const KEYLESS = /^(on|off|once|disconnect|cacheId|constructor|(on|before)(Module|Application)\w+)$/;

function withPrefix(prefix: string, keys: unknown): unknown {
  if (Array.isArray(keys)) return keys.map((key) => withPrefix(prefix, key));
  const isEntry = typeof keys === 'object' && keys !== null && 'key' in keys;
  return isEntry ? { ...keys, key: prefix + String(keys.key) } : prefix + String(keys);
}

function refusal(what: string): TenancyError {
  return new TenancyError(
    'TENANT_LOCKED',
    `${what}, so it would reach every tenant's entries. Delete keys one by one; or, if it is meant for all tenants, call it in TenantContext.runWithoutTenant().`,
  );
}

/** A store's entries, if it can list them. */
function listOf({
  namespace,
  store,
}: Store): Iterable<[string, unknown?]> | AsyncIterable<[string]> | undefined {
  if (store instanceof Map) return store;
  if (store?.iterator) return store.iterator(namespace);
  const items = store?.items ?? store?.store?.items;
  return items && Array.from(items, ({ key }): [string] => [key]);
}

/** A tenant's keys in one store, with the prefix. It reads all of the store's keys to find them. */
async function keysIn(store: Store, prefix: string): Promise<string[]> {
  const { namespace } = store;
  const entries = listOf(store);
  if (!entries) throw refusal('The call needs a list of keys that this cache store cannot give');
  const keys: string[] = [];
  for await (const [stored] of entries) {
    const key = stored.startsWith(`${namespace}:`) ? stored.slice(`${namespace}:`.length) : stored;
    if (key.startsWith(prefix)) keys.push(key);
  }
  return keys;
}

async function clear(stores: Store[] | undefined, prefix: string): Promise<boolean> {
  if (!stores) throw refusal('clear() was called on a cache that has no stores');
  const keys = await Promise.all(stores.map((store) => keysIn(store, prefix)));
  await Promise.all(stores.flatMap((store, i) => keys[i]?.map((key) => store.delete(key)) ?? []));
  return true;
}

async function* entriesIn(store: Store, prefix: string): AsyncGenerator<[string, unknown]> {
  for (const key of await keysIn(store, prefix)) {
    const value = await store.get(key);
    if (value !== undefined) yield [key.slice(prefix.length), value];
  }
}

/** Calls a method of a cache or store for the current tenant. */
function call(
  name: string,
  stores: Store[] | undefined,
  proceed: (...args: unknown[]) => unknown,
  args: unknown[],
): unknown {
  return andThen(ownerOf(currentContext()), ({ snapshot }) => {
    if (!snapshot) return proceed(...args);
    const prefix = keyPrefix(snapshot);
    const [keys, ...rest] = args;
    if (name === 'mset') return Promise.resolve(proceed(withPrefix(prefix, keys))).then(() => keys);
    if (KEYED.has(name)) return proceed(withPrefix(prefix, keys), ...rest);
    if (name === 'clear') return clear(stores, prefix);
    if (name === 'iterator' && stores?.[0]) return entriesIn(stores[0], prefix);
    throw refusal(`The cache's ${name}() is not known to keep to one tenant`);
  });
}

/** What the app gets in `cache.stores`. The cache itself goes on using the store. */
function viewOf(store: Store): Store {
  return new Proxy(store, {
    get(_, name): unknown {
      const member: unknown = Reflect.get(store, name);
      if (typeof member !== 'function' || typeof name !== 'string') return member;
      const proceed = (...args: unknown[]): unknown => Reflect.apply(member, store, args);
      if (KEYLESS.test(name)) return name === 'constructor' ? member : proceed;
      return (...args: unknown[]) => call(name, [store], proceed, args);
    },
  });
}

/** Deletes the current tenant's entries from the stores that can list their keys. */
export async function clearListable({ stores = [] }: ScopedCache): Promise<void> {
  for (const each of stores) if (listOf(each)) await each.clear();
}

export const cacheScoping: Scoping<ScopedCache> = {
  subject: 'The cache',
  matches: (found): found is ScopedCache =>
    ['stores', 'wrap', 'mget', 'mdel'].every((name) => Object.hasOwn(found, name)),
  wrap(cache) {
    // A class's methods may call each other in ways that are not known.
    if ((cache as object).constructor.name !== 'Object')
      throw new Error("it does not come from cache-manager's createCache()");
    const { stores } = cache;
    for (const [name, member] of Object.entries(cache)) {
      if (typeof member !== 'function' || KEYLESS.test(name)) continue;
      around(cache, name, (proceed, ...args) => call(name, stores, proceed, args));
    }
    if (Array.isArray(stores)) cache.stores = stores.map(viewOf);
  },
};

/** For what the app gives out as its cache, whatever that is. */
export const anyCacheScoping: Scoping<ScopedCache> = {
  ...cacheScoping,
  matches: (_): _ is ScopedCache => true,
};
