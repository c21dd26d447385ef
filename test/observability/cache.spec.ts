import { CacheInterceptor, CacheKey, CacheModule } from '@nestjs/cache-manager';
import { Controller, Get, type Type } from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { CurrentTenant, fromHeader, type Tenant, TenantManager } from 'nestjs-typeorm-tenancy';
import { TenantCache, TenantCacheInterceptor } from 'nestjs-typeorm-tenancy/cache';
import { boot, codeOf, type TestApp } from '../support/app';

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
  it("is needed: Nest's own gives one tenant another's page", async () => {
    await start(CacheInterceptor);
    expect([await get('by-url', 'acme'), await get('by-url', 'globex')]).toEqual([
      'acme 1',
      'acme 1',
    ]);
  });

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
