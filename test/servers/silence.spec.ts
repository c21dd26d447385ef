import type { TenancyDataSourceOptions, TenancyOptions } from 'nestjs-typeorm-tenancy';
import { boot, codeOf, sandbox, type TestApp } from '../support/app';
import { Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, Relay, sharedCluster, waitFor } from '../support/servers';

// These tests mostly wait, so they run side by side.
describeEachEngine('a silent network', (engine) => {
  const sleepFor = (seconds: number) =>
    `SELECT ${engine === 'postgres' ? 'pg_sleep' : 'SLEEP'}(${seconds})`;
  const connectTimeout =
    engine === 'postgres' ? { connectTimeoutMS: 1_000 } : { connectTimeout: 1_000 };

  async function behindRelay(
    options: TenancyDataSourceOptions,
    work: (test: TestApp, relay: Relay, id: string) => Promise<void>,
    { frozen = false, ...others }: Partial<TenancyOptions> & { frozen?: boolean } = {},
  ) {
    const cluster = sharedCluster(engine);
    const box = await sandbox(cluster);
    const relay = await new Relay(cluster.primary).start();
    relay.frozen = frozen;
    const id = box.id('a');
    const source = box.source({ isolation: 'schema', entities: [Item], ...options });
    const urls = { url: relay.via(source.url!), adminUrl: relay.via(source.adminUrl!) };
    const dataSources = { default: { ...source, ...urls } };
    const test = await boot({ tenants: [{ id }], dataSources, ...others });
    try {
      await work(test, relay, id);
    } finally {
      await test.close();
      relay.stop();
    }
  }

  const failureOf = (work: Promise<unknown>) => work.catch((error: unknown) => error);

  for (const statementTimeoutMs of [500, undefined]) {
    it.concurrent(`frees the pool, with statementTimeoutMs ${statementTimeoutMs}`, () =>
      behindRelay(
        { isolation: 'database', statementTimeoutMs, poolSize: 3 },
        async ({ as, db }, relay, id) => {
          const items = db.getRepository(Item);
          await as(id, () => Promise.all([1, 2, 3].map(() => db.query(sleepFor(0.1)))));
          relay.silence();
          const [read, write] = await as(id, () =>
            Promise.all([failureOf(items.find()), failureOf(items.insert({ name: 'unheard' }))]),
          );
          expect(read).toMatchObject({ code: 'DATA_SOURCE_UNAVAILABLE', outcomeUnknown: false });
          expect(write).toMatchObject({ code: 'DATA_SOURCE_UNAVAILABLE', outcomeUnknown: true });
          // The third connection was idle, and costs no statement.
          await as(id, () => Promise.all(['a', 'b', 'c'].map((name) => items.insert({ name }))));
          expect(await as(id, () => namesIn(items))).toEqual(['a', 'b', 'c']);
        },
      ),
    );
  }

  it.concurrent('ends a commit and a stream when new connections get no answer either', () =>
    behindRelay({}, async ({ as, db }, relay, id) => {
      const items = db.getRepository(Item);
      const slowRows =
        engine === 'postgres'
          ? "SELECT repeat('x', 20000), pg_sleep(0.01) FROM generate_series(1, 500)"
          : "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 500) SELECT REPEAT('x', 20000), SLEEP(0.01) FROM n";
      await as(id, async () => {
        const runner = db.createQueryRunner();
        const rows = (await runner.stream(slowRows))[Symbol.asyncIterator]();
        await rows.next();
        const reading = (async () => {
          while (!(await rows.next()).done);
        })();
        const committing = within.required(async () => {
          await items.insert({ name: 'unheard' });
          relay.frozen = true;
        });
        const [streamed, committed] = await Promise.all([reading, committing].map(failureOf));
        expect(streamed).toMatchObject({ message: expect.stringContaining('No answer') });
        expect(committed).toMatchObject({ code: 'DATA_SOURCE_UNAVAILABLE', outcomeUnknown: true });
        await runner.release();
      });
      relay.cut();
      relay.frozen = false;
      await waitFor(
        'a read',
        async () => (await codeOf(() => as(id, () => items.find()))) === 'no error',
      );
    }),
  );

  it.concurrent('lets a long statement and an unread stream go on', () =>
    behindRelay({}, ({ as, db }, _relay, id) =>
      as(id, async () => {
        const runner = db.createQueryRunner();
        const unread = await runner.stream('SELECT 1 AS one');
        await db.query(sleepFor(11));
        expect(await unread.toArray()).toHaveLength(1);
        await runner.release();
      }),
    ),
  );

  it.concurrent('closes its sockets at shutdown', () =>
    behindRelay(
      { isolation: 'database' },
      async (test, relay, id) => {
        const clients = await test.as(id, async () => {
          const runners = [test.db.createQueryRunner(), test.db.createQueryRunner()];
          const held = await Promise.all(runners.map((runner) => runner.connect()));
          await runners[0].release();
          return held;
        });
        relay.frozen = true;
        relay.silence();
        await test.close();
        for (const client of clients)
          expect((client.connection ?? client).stream.destroyed).toBe(true);
      },
      { shutdownTimeoutMs: 100 },
    ),
  );

  it.concurrent('boots without waiting for each tenant, and serves once the server answers', () => {
    const suffix = Math.random().toString(36).slice(2, 8);
    // At one time-out each, these would take longer than a test may.
    const tenants = Array.from({ length: 600 }, (_, n) => ({ id: `s${n}-${suffix}` }));
    return behindRelay(
      { isolation: 'database', ...connectTimeout },
      async ({ as, db }, relay) => {
        const count = () => as(tenants[0].id, () => db.manager.count(Item));
        expect(await codeOf(count)).toBe('DATA_SOURCE_UNAVAILABLE');
        relay.frozen = false;
        await waitFor('the server', async () => (await codeOf(count)) === 'no error');
      },
      { frozen: true, tenants },
    );
  });
});
