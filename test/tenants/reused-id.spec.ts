import { CacheModule } from '@nestjs/cache-manager';
import { Controller, Get } from '@nestjs/common';
import {
  fromHeader,
  perTenant,
  type PerTenant,
  type TenancyOptions,
  TenantCarrier,
  TenantContext,
  TenantDataSources,
  TenantManager,
  type TenantRecord,
  TenantSettings,
} from 'nestjs-typeorm-tenancy';
import { TenantCache } from 'nestjs-typeorm-tenancy/cache';
import { KEY, outcomeOf } from '../http/fixtures';
import { boot, type BootOptions, codeOf, ISOLATIONS, sandbox, type TestApp } from '../support/app';
import { Item, namesIn } from '../support/item';
import { BROKER_PORTS, describeEachEngine, describeWith, sharedCluster } from '../support/servers';

const apps: TestApp[] = [];
afterEach(() => Promise.all(apps.splice(0).map((app) => app.close())));

async function start(options: TenancyOptions, more?: BootOptions) {
  const test = await boot(options, more);
  apps.push(test);
  const manager = test.app.get(TenantManager);
  const replace = async (id: string) => {
    await manager.remove(id, { drop: true });
    await manager.create({ id, name: 'second', settings: { owner: 'second' } });
  };
  return { ...test, manager, replace, context: test.app.get(TenantContext) };
}

async function expectOwnCache(engine: 'postgres' | 'mariadb' | 'mysql', source: object) {
  const box = await sandbox(sharedCluster(engine));
  const dataSources = { default: box.source({ entities: [Item], ...source }) };
  const { as, db, manager, replace } = await start({ tenants: [], dataSources });
  const shop = box.id('shop');
  const names = () =>
    Promise.all(
      [60_000, { id: 'names', milliseconds: 60_000 }].map(
        async (cache) => (await db.manager.find(Item, { cache }))[0]?.name,
      ),
    );
  await manager.create({ id: shop });
  await as(shop, () => db.manager.insert(Item, { name: 'first' }));
  expect(await as(shop, names)).toEqual(['first', 'first']);
  await replace(shop);
  await as(shop, () => db.manager.insert(Item, { name: 'second' }));
  expect(await as(shop, names)).toEqual(['second', 'second']);
  await as(shop, () => db.manager.updateAll(Item, { name: 'changed' }));
  expect(await as(shop, names)).toEqual(['second', 'second']);
  await as(shop, () => db.queryResultCache!.remove(['names']));
  expect(await as(shop, names)).toEqual(['second', 'changed']);
}

describeEachEngine('a tenant that is dropped and created again', (engine) => {
  it.each(ISOLATIONS)(
    'is out of reach of what was made for the first, by %s',
    async (isolation) => {
      const box = await sandbox(sharedCluster(engine));
      const dataSources = { default: box.source({ isolation, entities: [Item] }) };
      const { app, as, db, context, manager, replace } = await start({ tenants: [], dataSources });
      const shop = box.id('shop');
      const items = db.getRepository(Item);
      await manager.create({ id: shop });
      const old = await as(shop, async () => ({
        item: await items.save({ name: 'first' }),
        pinned: await app.get(TenantDataSources).get(shop),
        builder: items.createQueryBuilder(),
        run: context.bind((work: () => unknown) => work()),
      }));
      await replace(shop);
      await as(shop, () => items.insert({ name: 'second' }));

      for (const use of [
        () => old.pinned.manager.find(Item),
        () => old.builder.getMany(),
        () => old.run(() => items.insert({ name: 'late' })),
        () => old.run(() => as(shop, () => items.find())),
        () => old.run(() => app.get(TenantDataSources).get(shop)),
      ])
        expect(await codeOf(use)).toBe('TENANT_UNKNOWN');
      expect(await codeOf(() => as(shop, () => items.save(old.item)))).toBe('TENANT_LOCKED');
      expect(await old.run(() => context.switchTo(shop, () => namesIn(items)))).toEqual(['second']);
    },
  );

  it('has a query cache of its own in the database', () =>
    expectOwnCache(engine, { isolation: 'row', cache: true }));
});

describeWith(['postgres', 'redis'], 'a tenant that is dropped and created again', () => {
  const options = { host: '127.0.0.1', port: BROKER_PORTS.redis };

  it('has a query cache of its own in Redis', () =>
    expectOwnCache('postgres', { isolation: 'schema', cache: { type: 'ioredis', options } }));
});

describe('a tenant that is removed and created again', () => {
  @Controller()
  class Who {
    constructor(private readonly context: TenantContext) {}

    @Get() who() {
      return this.context.require().name;
    }
  }

  const signing = { keys: [KEY] };
  const receiver = (tenants: TenancyOptions['tenants']) =>
    start(
      { tenants, signing, resolvers: [fromHeader()], authorize: () => false },
      { listen: 'express', controllers: [Who] },
    );
  const signed = ({ as, app }: TestApp) =>
    as('shop', () => app.get(TenantCarrier).headers({ audience: 'default' }));
  /** A store that reports no changes, with no provisioning keys. */
  const storeOf = (records: TenantRecord[]) => ({
    get: () => Promise.resolve(records[0]),
    list: () => Promise.resolve(records),
  });

  it("gives the first one's running work neither the second's settings nor its providers", async () => {
    const provider = perTenant({ provide: 'name', useFactory: ({ name }) => name });
    const { app, as, context, replace } = await start(
      { tenants: [{ id: 'shop', settings: { owner: 'first' } }] },
      { providers: [provider] },
    );
    const run = await as('shop', () => context.bind((work: () => unknown) => work()));
    await replace('shop');
    expect(run(() => app.get(TenantSettings).get().owner)).toBe('first');
    const name = () => app.get<PerTenant<string>>('name').get();
    expect([await codeOf(() => run(name)), await as('shop', name)]).toEqual([
      'TENANT_UNKNOWN',
      'second',
    ]);
  });

  it('has a TenantCache of its own, also where only createdAt tells them apart', async () => {
    const records = [{ id: 'shop', createdAt: new Date(1) }];
    const { app, as } = await start(
      { tenants: storeOf(records), tenantCache: { ttlMs: 1 } },
      { imports: [CacheModule.register()], providers: [TenantCache] },
    );
    const cached = (value: string) =>
      as('shop', () => app.get(TenantCache).wrap('key', () => value));
    expect([await cached('first'), await cached('again')]).toEqual(['first', 'first']);
    records[0] = { id: 'shop', createdAt: new Date(2) };
    await new Promise((resolve) => setTimeout(resolve, 5));
    expect(await cached('second')).toBe('second');
  });

  it.each(['listed', 'created'])(
    'refuses the signatures of the first, which was %s',
    async (how) => {
      const test = await receiver(how === 'listed' ? [{ id: 'shop', name: 'first' }] : []);
      if (how === 'created') await test.manager.create({ id: 'shop', name: 'first' });
      const headers = await signed(test);
      const carrier = test.app.get(TenantCarrier);
      const signLater = await test.as('shop', () =>
        test.context.bind(() => carrier.headers({ audience: 'default' })),
      );
      expect(await outcomeOf(test.url, headers)).toBe('first');
      await test.replace('shop');

      const { 'x-tenant-creation': _, ...stripped } = headers;
      const fresh = await signed(test);
      const redated = { ...stripped, 'x-tenant-creation': `v1..${Date.now() + 1_000}` };
      for (const old of [headers, stripped, redated, signLater()])
        expect(await outcomeOf(test.url, old)).toBe('TENANT_UNKNOWN');
      expect(await outcomeOf(test.url, fresh)).toBe('second');
    },
  );

  it('refuses them in a process that never saw the first', async () => {
    const records = [{ id: 'shop', name: 'first', createdAt: new Date(1) }];
    const headers = await signed(await receiver(storeOf(records)));
    records[0] = { id: 'shop', name: 'second', createdAt: new Date() };
    expect(await outcomeOf((await receiver(storeOf(records))).url, headers)).toBe('TENANT_UNKNOWN');
  });

  it('is served as itself by an instance that still has the first in its cache', async () => {
    const records = [{ id: 'shop', name: 'first', createdAt: new Date(1) }];
    const stale = await receiver(storeOf(records));
    expect(await outcomeOf(stale.url, await signed(stale))).toBe('first');
    records[0] = { id: 'shop', name: 'second', createdAt: new Date(2) };
    const headers = await signed(await receiver(storeOf(records)));
    expect(await outcomeOf(stale.url, headers)).toBe('second');
  });

  it('is not confused with one customer in the separate registries of two services', async () => {
    const [sender, listed, other] = [
      await receiver([]),
      await receiver([{ id: 'shop' }]),
      await receiver([]),
    ];
    for (const { manager } of [sender, other]) await manager.create({ id: 'shop', name: 'same' });
    await new Promise((resolve) => setTimeout(resolve, 2));
    expect(await outcomeOf(other.url, await signed(sender))).toBe('same');
    expect(await outcomeOf(listed.url, await signed(sender))).toBe('shop');
    expect(await outcomeOf(other.url, await signed(listed))).toBe('same');
  });
});

describe('an id that no URL can hold', () => {
  it.each(['.', '..'])('is refused for a new tenant, and still opens if stored: %s', async (id) => {
    const { as, context, manager } = await start({ tenants: [{ id }] });
    expect(await as(id, () => context.require().id)).toBe(id);
    await manager.remove(id);
    expect(await codeOf(() => manager.create({ id }))).toBe('TENANT_INVALID');
  });
});
