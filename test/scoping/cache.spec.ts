import { createKeyv } from '@keyv/redis';
import { CACHE_MANAGER, CacheInterceptor, CacheKey, CacheModule } from '@nestjs/cache-manager';
import { Controller, Get, Module, type ModuleMetadata, type Type } from '@nestjs/common';
import { APP_INTERCEPTOR, LazyModuleLoader, REQUEST } from '@nestjs/core';
import type { Cache } from 'cache-manager';
import { CacheableMemory, KeyvCacheableMemory } from 'cacheable';
import { Keyv } from 'keyv';
import {
  CurrentTenant,
  fromHeader,
  type Tenant,
  TenantContext,
  TenantManager,
} from 'nestjs-typeorm-tenancy';
import { TenantCache, TenantCacheInterceptor } from 'nestjs-typeorm-tenancy/cache';
import { boot, codeOf, type TestApp } from '../support/app';
import { BROKER_PORTS, describeWith } from '../support/servers';

@Controller()
class PagesController {
  #calls = 0;

  @Get('by-url') byUrl(@CurrentTenant() tenant?: Tenant) {
    return `${tenant?.id ?? 'no one'} ${++this.#calls}`;
  }

  @Get('by-key') @CacheKey('page') byKey(@CurrentTenant() tenant?: Tenant) {
    return this.byUrl(tenant);
  }
}

let test: TestApp;

async function start(interceptor: Type, listen: 'express' | 'fastify' = 'express') {
  test = await boot(
    {
      resolvers: [fromHeader('x-tenant-id')],
      authorize: (_, { executionContext }) =>
        executionContext.switchToHttp().getRequest().headers.authorization === 'member',
      tenants: [{ id: 'acme' }, { id: 'globex' }],
    },
    {
      listen,
      imports: [CacheModule.register()],
      controllers: [PagesController],
      providers: [TenantCache, { provide: APP_INTERCEPTOR, useClass: interceptor }],
    },
  );
}

async function get(path: string, tenant = '', authorization = 'member') {
  const headers = { authorization, 'x-tenant-id': tenant };
  const response = await fetch(`${test.url}/${path}`, { headers });
  return response.ok ? response.text() : response.status;
}

afterEach(() => test.close());

describe('the cache interceptor', () => {
  it.each(['express', 'fastify'] as const)(
    "of Nest's keeps a page to its tenant on %s",
    async (on) => {
      await start(CacheInterceptor, on);
      const pages = [];
      for (const tenant of ['acme', 'globex', '', 'acme', 'globex', ''])
        pages.push(await get('by-url', tenant));
      expect(pages).toEqual(['acme 1', 'globex 2', 'no one 3', 'acme 1', 'globex 2', 'no one 3']);
    },
  );

  it.each([
    ['by-url', 'express'],
    ['by-key', 'express'],
    ['by-url', 'fastify'],
  ] as const)('keeps a page cached %s on %s to its tenant', async (path, listen) => {
    await start(TenantCacheInterceptor, listen);
    const pages = [];
    for (const tenant of ['acme', 'globex', 'ACME', 'globex', '', ''])
      pages.push(await get(path, tenant));
    expect(pages).toEqual(['acme 1', 'globex 2', 'acme 1', 'globex 2', 'no one 3', 'no one 4']);
    expect(await get(path, 'acme', 'stranger')).toBe(403);
  });
});

describe('TenantCache', () => {
  let cache: TenantCache;

  beforeEach(async () => {
    await start(TenantCacheInterceptor);
    cache = test.app.get(TenantCache);
  });

  it('keeps the same key apart for each tenant, also while both are loading it', async () => {
    const each = <T>(work: (id: string) => T) =>
      Promise.all(['acme', 'globex'].map((id) => test.as(id, () => work(id))));
    expect(await each((id) => cache.wrap('a', () => id))).toEqual(['acme', 'globex']);
    await each((id) => cache.set('b', id, 600_000));
    await each((id) => cache.mset([{ key: 'c', value: id }]));
    await test.as('acme', () => Promise.all([cache.del('a'), cache.mdel(['b'])]));
    expect(await each(() => cache.mget(['a', 'b', 'c']))).toEqual([
      [undefined, undefined, 'acme'],
      ['globex', 'globex', 'globex'],
    ]);
    expect(await each(() => cache.ttl('b'))).toEqual([undefined, expect.any(Number)]);
  });

  it('refuses to work with no tenant', async () => {
    await test.as('acme', () => cache.set('a', 1));
    expect(await codeOf(() => cache.get('tenant:acme:a'))).toBe('TENANT_REQUIRED');
    expect(await codeOf(() => cache.set('a', 2))).toBe('TENANT_REQUIRED');
  });

  it("does not give a new tenant a removed namesake's entries", async () => {
    await test.as('acme', () => cache.set('a', 1));
    expect(await test.as('acme', () => cache.get('a'))).toBe(1);
    await test.app.get(TenantManager).remove('acme');
    await test.app.get(TenantManager).create({ id: 'acme' });
    expect(await test.as('acme', () => cache.get('a'))).toBeUndefined();
  });

  it("can drop one tenant's cached page", async () => {
    for (const tenant of ['acme', 'globex']) await get('by-key', tenant);
    await test.as('acme', () => cache.del('page'));
    expect([await get('by-key', 'acme'), await get('by-key', 'globex')]).toEqual([
      'acme 3',
      'globex 2',
    ]);
  });
});

describe('CACHE_MANAGER', () => {
  const tenants = [{ id: 'acme' }, { id: 'acme-2' }];
  const each = <T>(work: (id: string) => T) =>
    Promise.all(tenants.map(({ id }) => test.as(id, () => work(id))));
  async function open(metadata: ModuleMetadata) {
    test = await boot({ tenants }, metadata);
    return test.app.get<Cache>(CACHE_MANAGER);
  }
  async function clearsOnlyItsOwn(cache: Cache) {
    await cache.set('a', 'shared', 60_000);
    await each((id) => cache.set('a', id, 60_000));
    await test.as('acme', () => cache.clear());
    expect([await cache.get('a'), ...(await each(() => cache.get('a')))]).toEqual([
      'shared',
      undefined,
      'acme-2',
    ]);
  }

  it("uses the tenant's entries, which are TenantCache's, and shares when told to", async () => {
    const cache = await open({ imports: [CacheModule.register()], providers: [TenantCache] });
    expect(await each((id) => cache.wrap('a', () => id))).toEqual(['acme', 'acme-2']);
    expect(await each(() => test.app.get(TenantCache).get('a'))).toEqual(['acme', 'acme-2']);
    expect(await cache.mget(['a', 'tenant:acme:a'])).toEqual([undefined, 'acme']);
    const entries = [{ key: 'b', value: 1 }];
    expect(await test.as('acme', () => cache.mset(entries))).toEqual(entries);
    const context = test.app.get(TenantContext);
    const shared = (id: string) => context.runWithoutTenant(() => cache.wrap('c', () => id));
    expect(await each(shared)).toEqual(['acme', 'acme']);
  });

  it("loses a dropped tenant's entries", async () => {
    const cache = await open({ imports: [CacheModule.register()] });
    await each((id) => cache.set('a', id));
    await test.app.get(TenantManager).remove('acme', { drop: true });
    expect(await cache.mget(['tenant:acme:a', 'tenant:acme-2:a'])).toEqual([undefined, 'acme-2']);
  });

  it('clears only the current tenant, in memory', async () => {
    await clearsOnlyItsOwn(await open({ imports: [CacheModule.register()] }));
  });

  it.each([CacheableMemory, KeyvCacheableMemory])(
    'clears only the current tenant in a %p',
    async (type) => {
      const store = new Keyv({ store: new type({ lruSize: 50 }) });
      await clearsOnlyItsOwn(await open({ imports: [CacheModule.register({ stores: [store] })] }));
    },
  );

  describeWith('redis', 'on Redis', () => {
    it('clears only the current tenant', async () => {
      const namespace = `test-${Math.random()}`;
      const store = createKeyv(`redis://127.0.0.1:${BROKER_PORTS.redis}`, { namespace });
      await clearsOnlyItsOwn(await open({ imports: [CacheModule.register({ stores: [store] })] }));
    });
  });

  it("shows a tenant only its own entries through the cache's stores", async () => {
    const cache = await open({ imports: [CacheModule.register()] });
    const [store] = cache.stores;
    await each((id) => store!.set('a', id));
    const listed = await each(async () => {
      const entries = [];
      for await (const entry of store!.iterator!(undefined)) entries.push(entry);
      return entries;
    });
    expect(listed).toEqual([[['a', 'acme']], [['a', 'acme-2']]]);
    await test.as('acme', () => store!.clear());
    expect(await each(() => cache.get('a'))).toEqual([undefined, 'acme-2']);
  });

  it('refuses to clear a store that cannot list its keys, and deletes nothing', async () => {
    const map = new Map();
    const [get, set, remove] = [map.get.bind(map), map.set.bind(map), map.delete.bind(map)];
    const store = new Keyv({ store: { get, set, delete: remove, clear: () => map.clear() } });
    const cache = await open({ imports: [CacheModule.register({ stores: [new Keyv(), store] })] });
    await each((id) => cache.set('a', id));
    await expect(test.as('acme', () => cache.clear())).rejects.toThrow('runWithoutTenant()');
    expect(map.size).toBe(2);
  });

  it('keeps tenants apart in a module that is loaded late', async () => {
    @Module({ imports: [CacheModule.register()], exports: [CacheModule] })
    class Late {}
    test = await boot({ tenants });
    const late = await test.app.get(LazyModuleLoader).load(() => Late);
    const cache = late.get<Cache>(CACHE_MANAGER, { strict: false });
    expect(await each((id) => cache.wrap('a', () => id))).toEqual(['acme', 'acme-2']);
  });

  it("wraps an app's own object, and keeps a mock's members", async () => {
    const useValue = { get: jest.fn(), reset: jest.fn() };
    await open({ providers: [{ provide: CACHE_MANAGER, useValue }] });
    useValue.get.mockReturnValue(1);
    expect(await test.as('acme', () => useValue.get('a'))).toBe(1);
    expect(useValue.get.mock.calls).toEqual([['tenant:acme:a']]);
    expect(await codeOf(() => test.as('acme', () => useValue.reset()))).toBe('TENANT_LOCKED');
  });

  it('takes a mock that makes up each member', async () => {
    const useValue = new Proxy<Record<string, unknown>>(
      {},
      {
        get: (own, name: string) => (name === 'then' ? undefined : (own[name] ??= jest.fn())),
      },
    );
    expect(
      (await open({ providers: [{ provide: CACHE_MANAGER, useValue }] })) === (useValue as unknown),
    ).toBe(true);
  });

  it.each([
    ['frozen', { useValue: Object.freeze({ get: () => 1 }) }, 'cannot be kept apart'],
    ['of a class', { useValue: new Map() }, 'createCache()'],
    ['request-scoped', { useFactory: () => ({}), inject: [REQUEST] }, 'for each request'],
  ])('stops the boot if it is %s', async (_, provider, reason) => {
    test = await boot({ tenants });
    const providers = [{ provide: CACHE_MANAGER, ...provider }];
    await expect(boot({ tenants }, { providers })).rejects.toThrow(reason);
  });
});
