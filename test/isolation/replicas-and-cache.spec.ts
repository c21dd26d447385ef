import { Redis } from 'ioredis';
import { TenantDataSources, TenantManager } from 'nestjs-typeorm-tenancy';
import type { DataSource } from 'typeorm';
import { requireProgram } from '../../scripts/servers/find-program';
import { Sandbox } from '../../scripts/servers/sandbox';
import { codeOf, ISOLATIONS, portOf } from '../support/app';
import { Item } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, describeWith, freePort, waitFor } from '../support/servers';
import { fixtures } from './fixture';

// The package `redis` is this client and some modules.
jest.mock('redis', () => jest.requireActual('@redis/client'), { virtual: true });

type Cache = NonNullable<DataSource['queryResultCache']>;
type Entry = Parameters<Cache['isExpired']>[0];

/** An app's own provider, which knows nothing of tenants. */
function mapCache(): Cache {
  const entries = new Map<string | undefined, Entry>();
  const done = () => Promise.resolve();
  return {
    connect: done,
    disconnect: done,
    synchronize: done,
    isExpired: () => false,
    getFromCache: ({ identifier, query }) => Promise.resolve(entries.get(identifier || query)),
    storeInCache: (entry) =>
      Promise.resolve(void entries.set(entry.identifier || entry.query, entry)),
    clear: () => Promise.resolve(entries.clear()),
    remove: (identifiers) => Promise.resolve(identifiers.forEach((id) => entries.delete(id))),
  };
}

const CACHES = [600_000, { id: 'names', milliseconds: 600_000 }];

describeEachEngine('replicas and the query cache', (engine) => {
  const fixture = fixtures(engine);

  describe.each(ISOLATIONS)('under %s isolation', (isolation) => {
    it('serves two tenants from a replica pool of 1, each its own rows, cached or not', async () => {
      const { a, b, start, replicas, cluster } = await fixture(isolation);
      const options = { entities: [Item], poolSize: 1, cache: true };
      const writer = await start(options);
      for (const id of [a, b])
        await writer.as(id, () => writer.db.manager.save(Item, { name: id }));
      await cluster.waitUntilCaughtUp();
      const { as, db } = await start({ ...options, replicas, synchronize: false });
      const read = (id: string, cache: (typeof CACHES)[number] | false) =>
        as(id, () => within.readOnly(() => db.manager.find(Item, { cache })));
      for (const id of [a, b, a]) {
        expect(await as(id, () => within.readOnly(() => portOf(db)))).toBe(cluster.replica.port);
        expect(await read(id, false)).toMatchObject([{ name: id }]);
      }
      const readAll = () =>
        Promise.all(
          [a, b].flatMap((id) =>
            CACHES.map(async (cache) =>
              expect(await read(id, cache)).toMatchObject([{ name: id }]),
            ),
          ),
        );
      await readAll();
      for (const id of [a, b]) await as(id, () => db.manager.updateAll(Item, { name: 'changed' }));
      await cluster.waitUntilCaughtUp();
      await readAll();
      expect(await read(a, false)).toMatchObject([{ name: 'changed' }]);
    });
  });

  it("keys an app's own provider by tenant and by source", async () => {
    const [f, other] = [await fixture('row'), await fixture('row')];
    const cache = mapCache();
    const options = {
      isolation: 'row' as const,
      entities: [Item],
      cache: { provider: () => cache },
    };
    const { as, db, app } = await f.start(
      {},
      { dataSources: { default: f.source(options), archive: other.source(options) } },
    );
    const archive = await app.get(TenantDataSources).get(f.a, 'archive');
    const names = (source = db) =>
      Promise.all(
        CACHES.map(async (cache) => (await source.manager.find(Item, { cache }))[0]?.name),
      );
    await archive.manager.insert(Item, { name: 'archived' });
    for (const id of [f.a, f.b]) {
      await as(id, async () => {
        await db.manager.insert(Item, { name: id });
        expect(await names()).toEqual([id, id]);
        await db.manager.updateAll(Item, { name: 'changed' });
      });
    }
    expect(await names(archive)).toEqual(['archived', 'archived']);
    await as(f.a, () => db.queryResultCache!.remove(['names']));
    expect(await as(f.a, names)).toEqual([f.a, 'changed']);
    expect(await as(f.b, names)).toEqual([f.b, f.b]);
    expect(await codeOf(names)).toBe('TENANT_REQUIRED');
  });

  it("deletes a row tenant's cached results with its rows", async () => {
    const { a, b, start, admin } = await fixture('row');
    const { as, db, app } = await start({ entities: [Item], cache: true });
    for (const id of [a, b]) await as(id, () => db.manager.find(Item, { cache: CACHES[1] }));
    await app.get(TenantManager).remove(a, { drop: true });
    expect(await admin(`SELECT identifier FROM ${db.driver.escape('query-result-cache')}`)).toEqual(
      [{ identifier: `${b}:default:names` }],
    );
  });
});

describeWith(['postgres', 'redisServer'], 'the query cache on Redis', () => {
  const fixture = fixtures('postgres');
  const servers: Sandbox[] = [];
  afterAll(() => Promise.all(servers.map((server) => server.remove())));

  async function startRedis(...more: string[]) {
    const options = { host: '127.0.0.1', port: await freePort() };
    const server = await Sandbox.create('redis', async (sandbox) => {
      const args = ['--bind', options.host, '--port', String(options.port), '--save', '', ...more];
      await sandbox.spawn('redis', requireProgram('redis-server'), args, 'SIGKILL');
      await waitFor('Redis to start', () => sandbox.log('redis').includes('Ready to accept'));
      return sandbox;
    });
    servers.push(server);
    return options;
  }

  async function startCluster() {
    const options = await startRedis(
      ...['--cluster-enabled', 'yes', '--cluster-port', String(await freePort())],
      ...['--cluster-announce-ip', '127.0.0.1'],
    );
    const redis = new Redis(options);
    await redis.call('CLUSTER', 'ADDSLOTSRANGE', 0, 16_383);
    await waitFor('the cluster', async () => (await redis.cluster('INFO')).includes('state:ok'));
    redis.disconnect();
    return options;
  }

  it.each<[string, (address: { host: string; port: number }) => object]>([
    ['ioredis', (options) => ({ type: 'ioredis', options })],
    ['a key prefix', (at) => ({ type: 'ioredis', options: { ...at, keyPrefix: 'shop[1]:' } })],
    ['node-redis', (socket) => ({ type: 'redis', options: { socket } })],
    ['a cluster', (node) => ({ type: 'ioredis/cluster', options: [node] })],
  ])("clears one tenant's entries, and no other key, with %s", async (name, cacheAt) => {
    const address = await (name === 'a cluster' ? startCluster() : startRedis());
    const { a, b, start } = await fixture('row');
    const { as, db } = await start({ entities: [Item], cache: cacheAt(address) });
    const names = () =>
      Promise.all(CACHES.map(async (cache) => (await db.manager.find(Item, { cache }))[0]?.name));
    for (const id of [a, b]) {
      await as(id, () => db.manager.insert(Item, { name: id }));
      await as(id, names);
      await as(id, () => db.manager.updateAll(Item, { name: 'changed' }));
    }
    const redis = new Redis(address);
    try {
      // More keys than one SCAN returns, and one of the app's that looks like an entry.
      const others = [`${a}:default:job`, ...Array.from({ length: 3_000 }, (_, n) => `job:${n}`)];
      await Promise.all(others.map((key) => redis.set(key, 'waiting')));
      await as(a, () => db.queryResultCache!.clear());
      const left = await Promise.all(others.map((key) => redis.get(key)));
      expect(new Set(left)).toEqual(new Set(['waiting']));
    } finally {
      redis.disconnect();
    }
    expect(await as(a, names)).toEqual(['changed', 'changed']);
    expect(await as(b, names)).toEqual([b, b]);
  });

  it("gives each tenant its own entries, and removes one tenant's alone", async () => {
    const options = await startRedis();
    const { a, b, start } = await fixture('row', 'schema');
    const { as, db } = await start({ entities: [Item], cache: { type: 'ioredis', options } });
    const names = () =>
      Promise.all(CACHES.map(async (cache) => (await db.manager.find(Item, { cache }))[0]?.name));
    for (const id of [a, b]) {
      await as(id, async () => {
        await db.manager.insert(Item, { name: id });
        expect(await within.readOnly(names)).toEqual([id, id]);
        await db.manager.updateAll(Item, { name: 'changed' });
      });
    }
    await as(a, () => db.queryResultCache!.remove(['names']));
    const redis = new Redis(options);
    expect(await redis.keys('*:names').finally(() => redis.disconnect())).toEqual([
      `${b}:default:names`,
    ]);
    expect(await as(a, names)).toEqual([a, 'changed']);
    expect(await as(b, names)).toEqual([b, b]);
  });
});
