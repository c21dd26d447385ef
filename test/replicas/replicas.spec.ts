import { Body, Controller, Get, Post } from '@nestjs/common';
import {
  fromHeader,
  ReadOnly,
  type ReplicaCandidate,
  type TenancyDataSourceOptions,
  TenantDataSources,
  Transactional,
} from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { boot, codeOf, portOf, type Sandbox, sandbox, type TestApp } from '../support/app';
import { FaultyProxy } from '../support/faulty-proxy';
import { Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, startCluster, waitFor } from '../support/servers';

@Controller()
class Items {
  constructor(private readonly db: DataSource) {}

  @Post('insert') insert(@Body() { name }: Item) {
    return this.db.manager.insert(Item, { name });
  }
  @Post('save') @Transactional() save(@Body() { name }: Item) {
    return this.db.manager.save(Item, { name });
  }
  @Get() @ReadOnly() async count() {
    return { count: await this.db.manager.count(Item), port: await portOf(this.db) };
  }
}

describeEachEngine('replicas', (engine) => {
  let cluster: Awaited<ReturnType<typeof startCluster>>;
  let box: Sandbox;
  let test: TestApp;
  let id: string;
  let primary: number;
  let first: number;
  let second: number;

  async function start(options: TenancyDataSourceOptions = {}, listen?: 'express' | 'fastify') {
    const source = box.source({
      isolation: 'schema',
      entities: [Item],
      replicas: box.replicas.slice(0, 1),
      replicaCheckIntervalMs: 100,
      ...options,
    });
    test = await boot(
      {
        resolvers: [fromHeader()],
        authorize: 'none',
        consistencyCookie: 'fresh',
        tenants: [{ id }],
        dataSources: { default: source },
      },
      { controllers: [Items], listen },
    );
  }

  const items = () => test.db.getRepository(Item);
  const reader = () => test.as(id, () => within.readOnly(() => portOf(test.db)));
  const states = () =>
    test.app
      .get(TenantDataSources)
      .stats()
      .replicas.map(({ state }) => state);
  const readsGoTo = (port: number) =>
    waitFor(`reads to go to ${port}`, async () => (await reader().catch(() => 0)) === port);

  async function tally(reads: number) {
    await cluster.waitUntilCaughtUp();
    await waitFor('both replicas', () => states().join() === 'healthy,healthy');
    const ports: number[] = [];
    for (let n = 0; n < reads; n++) ports.push(await reader());
    return [first, second].map((port) => ports.filter((seen) => seen === port).length);
  }

  async function paused(work: () => Promise<void>) {
    await cluster.waitUntilCaughtUp();
    await readsGoTo(first);
    await cluster.replica.pauseReplay();
    await work().finally(() => cluster.replica.resumeReplay());
  }

  beforeAll(async () => {
    cluster = await startCluster(engine, { replicas: 2 });
    [primary, first, second] = [cluster.primary, ...cluster.replicas].map(({ port }) => port) as [
      number,
      number,
      number,
    ];
  });

  afterAll(() => cluster?.stop());

  beforeEach(async () => {
    box = await sandbox(cluster);
    id = box.id('acme');
  });

  afterEach(() => test?.close());

  it.each([
    ['weighted', [9, 3]],
    ['round-robin', [6, 6]],
  ] as const)('share reads %s', async (replicaStrategy, shares) => {
    await start({
      replicaStrategy,
      replicas: box.replicas.map((replica, n) => ({ ...replica, weight: n === 0 ? 3 : 1 })),
    });
    expect(await tally(12)).toEqual(shares);
  });

  it('go to the least busy, while a read-only transaction stays on one', async () => {
    await start({ replicaStrategy: 'least-busy', replicas: box.replicas });
    await tally(1);
    await test.as(id, () =>
      within.readOnlyTransaction(async () => {
        const held = await portOf(test.db);
        expect(await within.none(() => tally(4))).toEqual(held === first ? [0, 4] : [4, 0]);
        expect(await portOf(test.db)).toBe(held);
      }),
    );
  });

  it("go where the app's function says", async () => {
    const replicaStrategy = (candidates: readonly ReplicaCandidate[]) => candidates.at(-1)!;
    await start({ replicaStrategy, replicas: box.replicas });
    expect(await tally(3)).toEqual([0, 3]);
  });

  it.each(['database', 'schema', 'row'] as const)(
    'show a request its own write, under %s isolation',
    async (isolation) => {
      await start({ isolation });
      await paused(async () => {
        await test.as(id, async () => {
          expect(await reader()).toBe(first);
          await items().save({ name: 'new' });
          expect(await within.readOnly(() => namesIn(items()))).toEqual(['new']);
        });
        expect([
          await reader(),
          await test.as(id, () => within.readOnly(() => items().count())),
        ]).toEqual([first, 0]);
      });
    },
  );

  it.each(['express', 'fastify'] as const)(
    'give no stale read in 1,000 pairs of requests on %s',
    async (platform) => {
      await start({ maxLag: 600_000 }, platform);
      const request = (path: string, headers: object, body?: object) =>
        fetch(`${test.url}/${path}`, {
          method: body ? 'POST' : 'GET',
          body: JSON.stringify(body),
          headers: { 'x-tenant-id': id, 'content-type': 'application/json', ...headers },
        });
      const read = async (headers = {}) =>
        (await request('', headers)).json() as Promise<{ count: number; port: number }>;
      let token = '';
      await paused(async () => {
        for (let n = 1; n <= 1_000; n++) {
          const written = await request(n % 2 ? 'insert' : 'save', {}, { name: String(n) });
          await written.arrayBuffer();
          token = written.headers.get('x-consistency-token')!;
          const cookie = written.headers.get('set-cookie')!.split(';')[0];
          expect(await read(n % 3 ? { 'x-consistency-token': token } : { cookie })).toEqual({
            count: n,
            port: primary,
          });
        }
        const [server, , position] = token.split('.');
        const expiring = (at: number) => `${server}.${at.toString(36)}.${position}`;
        for (const ignored of [
          '',
          "'; DROP TABLE item",
          'x'.repeat(5_000),
          expiring(Date.now() - 1),
          expiring(Date.now() + 1e10),
        ]) {
          expect(await read({ 'x-consistency-token': ignored })).toEqual({ count: 0, port: first });
        }
      });
      await cluster.waitUntilCaughtUp();
      expect(await read({ 'x-consistency-token': token })).toEqual({ count: 1_000, port: first });
      expect((await request('', {})).headers.has('x-consistency-token')).toBe(false);
    },
    300_000,
  );

  it('leave the rotation behind maxLag, and return by themselves', async () => {
    await start({ maxLag: 300 });
    await paused(async () => {
      await test.as(id, () => items().save({ name: 'new' }));
      await readsGoTo(primary);
      expect(states()).toEqual(['lagging']);
    });
    await readsGoTo(first);
  });

  it('do not take an idle primary for lag', async () => {
    await start({ maxLag: 300 });
    await cluster.waitUntilCaughtUp();
    const since = Date.now();
    await waitFor('several checks past maxLag', () => Date.now() - since > 1_000);
    await waitFor(
      'a lag of 0',
      () => test.app.get(TenantDataSources).stats().replicas[0]?.lagMs === 0,
    );
    expect(await reader()).toBe(first);
  });

  it('may be down at boot, and stop under load with no failed read or repeated write', async () => {
    await cluster.replica.stop();
    await start();
    expect(await reader()).toBe(primary);
    await cluster.replica.start();
    await readsGoTo(first);

    let [running, writes] = [true, 0];
    const ports = new Set<number>();
    const load = Promise.all(
      Array.from({ length: 8 }, async (_, n) => {
        while (running) {
          if (n === 0) await test.as(id, () => items().insert({ name: String(++writes) }));
          else ports.add(await reader());
        }
      }),
    );
    await waitFor('load', () => writes > 20);
    await cluster.replica.stop();
    await waitFor('reads to move', () => ports.has(primary));
    await cluster.replica.start();
    await readsGoTo(first);
    running = false;
    await load;
    expect(await test.as(id, () => items().count())).toBe(writes);
  });

  it('retry a read that lost its connection, and one that hangs, elsewhere', async () => {
    const proxy = await new FaultyProxy(cluster.replica).start();
    try {
      await start({ replicas: [{ url: proxy.via(box.replicas[0]!.url) }] });
      await readsGoTo(first);
      proxy.cutAfter = / AS port/;
      expect([await reader(), await reader()]).toEqual([primary, first]);
      proxy.frozen = true;
      expect(await reader()).toBe(primary);
    } finally {
      proxy.stop();
    }
  });

  it('fail reads when none is left, if told to', async () => {
    const proxy = await new FaultyProxy(cluster.replica).start();
    await start({ whenNoReplica: 'fail', replicas: [{ url: proxy.via(box.replicas[0]!.url) }] });
    await readsGoTo(first);
    proxy.stop();
    expect(await codeOf(reader)).toBe('DATA_SOURCE_UNAVAILABLE');
    expect(await test.as(id, () => portOf(test.db))).toBe(primary);
  });

  it('take plain ORM reads under splitReads, and nothing else', async () => {
    await start({ splitReads: true });
    await test.as(id, () => items().save({ name: 'old' }));
    await paused(async () => {
      await test.as(id, () => items().save({ name: 'new' }));
      const counts = await test.as(id, async () => ({
        plain: await items().count(),
        raw: (await test.db.query('SELECT * FROM item')).length,
        primary: await within.primary(() => items().count()),
        transaction: await within.required(() => items().count()),
        locking: (
          await items()
            .createQueryBuilder()
            .useTransaction(true)
            .setLock('pessimistic_write')
            .getMany()
        ).length,
        afterOwnWrite: await items()
          .delete({ name: 'none' })
          .then(() => items().count()),
      }));
      expect(counts).toEqual({
        plain: 1,
        raw: 2,
        primary: 2,
        transaction: 2,
        locking: 2,
        afterOwnWrite: 2,
      });
    });
  });

  if (engine === 'postgres') {
    it('do not fail a committed write when the primary will not tell its position', async () => {
      await start();
      await cluster.primary.query(
        'REVOKE EXECUTE ON FUNCTION pg_current_wal_flush_lsn FROM PUBLIC',
        [],
        { database: box.database },
      );
      await paused(() =>
        test.as(id, async () => {
          expect((await items().insert({ name: '1' })).identifiers).toHaveLength(1);
          await items().save({ name: '2' });
          expect(await within.readOnly(() => namesIn(items()))).toEqual(['1', '2']);
        }),
      );
    });
  }

  it('serve a pinned DataSource as they do the injected one', async () => {
    await start();
    await readsGoTo(first);
    const pinned = await test.app.get(TenantDataSources).get(id);
    const runner = pinned.createQueryRunner('slave');
    expect([
      await portOf(pinned),
      await within.readOnly(() => portOf(pinned)),
      await portOf(runner, engine),
    ]).toEqual([primary, first, first]);
    expect(await codeOf(() => runner.query('DELETE FROM item'))).toBe('READ_ONLY_VIOLATION');
    await runner.release();
  });

  it('are checked once per server, however many tenants there are', async () => {
    const ids = Array.from({ length: 5 }, (_, n) => box.id(`t${n}`));
    const own = {
      id: box.id('own'),
      dataSources: { default: { replicas: box.replicas.slice(1) } },
    };
    test = await boot({
      tenants: [...ids.map((each) => ({ id: each })), own],
      dataSources: {
        default: box.source({
          isolation: 'database',
          entities: [Item],
          replicas: box.replicas.slice(0, 1),
        }),
      },
    });
    for (id of [...ids, own.id]) await readsGoTo(id === own.id ? second : first);
    const { pools, replicas } = test.app.get(TenantDataSources).stats();
    expect(replicas).toHaveLength(2);
    expect(
      pools.filter(({ role, server }) => role === 'monitor' && server.endsWith(`:${first}`)),
    ).toHaveLength(1);
  });
});
