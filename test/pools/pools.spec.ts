import {
  type TenancyDataSourceOptions,
  type TenancyOptions,
  TenantDataSources,
} from 'nestjs-typeorm-tenancy';
import { boot, codeOf, type Sandbox, sandbox, type TestApp } from '../support/app';
import { FaultyProxy } from '../support/faulty-proxy';
import { gate, Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, sharedCluster, waitFor } from '../support/servers';

describeEachEngine('pools', (engine) => {
  const cluster = sharedCluster(engine);
  let box: Sandbox;
  let test: TestApp;
  let ids: string[];
  let a: string;
  let b: string;

  async function start(
    source: TenancyDataSourceOptions,
    options: TenancyOptions = {},
    tenants = 3,
  ) {
    ids = Array.from({ length: tenants }, (_, n) => box.id(`t${n}`));
    [a, b] = ids as [string, string];
    test = await boot({
      ...options,
      tenants: ids.map((id) => ({ id })),
      dataSources: { default: box.source({ isolation: 'schema', entities: [Item], ...source }) },
    });
  }

  const items = () => test.db.getRepository(Item);
  const pools = () =>
    test.app
      .get(TenantDataSources)
      .stats()
      .pools.filter(({ role, open }) => role === 'primary' && open > 0);
  const backend = async (id = a) =>
    (
      await test.as(id, () =>
        test.db.query(
          `SELECT ${engine === 'postgres' ? 'pg_backend_pid()' : 'CONNECTION_ID()'} AS id`,
        ),
      )
    )[0].id;

  /** Resolves once the tenant holds a connection, in a transaction that ends when told to. */
  async function hold(id: string, name = 'held') {
    const [holding, done] = [gate(), gate()];
    const outcome = codeOf(() =>
      test.as(id, () =>
        within.required(async () => {
          await items().save({ name });
          holding.open();
          await done.opened;
          await items().save({ name: `${name} too` });
        }),
      ),
    );
    await holding.opened;
    return () => (done.open(), outcome);
  }

  beforeEach(async () => {
    box = await sandbox(cluster);
  });

  afterEach(() => test?.close());

  it('cycle 50 database tenants under a budget of 10 that the server enforces', async () => {
    await start(
      { isolation: 'database', pool: { waitTimeoutMs: 60_000 } },
      { connectionBudget: 10 },
      50,
    );
    await cluster.primary.query(
      engine === 'postgres'
        ? `ALTER ROLE ${box.role.user} CONNECTION LIMIT 10`
        : `ALTER USER ${box.role.user} WITH MAX_USER_CONNECTIONS 10`,
    );
    for (const round of ['1', '2']) {
      await Promise.all(
        ids.map((id) =>
          test.as(id, () => Promise.all([items().insert({ name: round + id }), items().count()])),
        ),
      );
    }
    for (const id of ids)
      expect(await test.as(id, () => namesIn(items()))).toEqual([`1${id}`, `2${id}`]);
    expect(test.app.get(TenantDataSources).stats().servers).toMatchObject([
      { budget: 10, open: 10 },
    ]);
  }, 300_000);

  it('close the least recently used first, and never a busy one', async () => {
    await start({ isolation: 'database' }, { connectionBudget: 3 }, 4);
    const finish = await hold(a);
    for (const id of [b, ids[2], b, ids[3]]) await backend(id);
    expect(
      pools()
        .map(({ database }) => database)
        .sort(),
    ).toEqual([a, b, ids[3]].map((id) => `tenant_${id}`));
    expect(await finish()).toBe('no error');
  });

  it('let a transaction commit during shutdown, under a budget of 1', async () => {
    await start({ isolation: 'database', pool: { waitTimeoutMs: 200 } }, { connectionBudget: 1 });
    const finish = await hold(a);
    expect(await codeOf(() => backend(b))).toBe('POOL_EXHAUSTED');
    const closed = test.close();
    await waitFor(
      'new work to be refused',
      async () => (await codeOf(() => backend(b))) === 'DATA_SOURCE_UNAVAILABLE',
    );
    expect(await finish()).toBe('no error');
    await closed;
    expect(
      await cluster.primary.query('SELECT name FROM item', [], { database: `tenant_${a}` }),
    ).toHaveLength(2);
  });

  it('cut off work that outlasts the shutdown deadline', async () => {
    await start({ isolation: 'database' }, { shutdownTimeoutMs: 50 });
    const finish = await hold(a);
    await test.close();
    expect(await finish()).toBe('DATA_SOURCE_UNAVAILABLE');
    expect(
      await cluster.primary.query('SELECT name FROM item', [], { database: `tenant_${a}` }),
    ).toEqual([]);
  });

  it('serve waiting tenants in turn', async () => {
    await start({ poolSize: 1 });
    await backend(b);
    const finish = await hold(a);
    const order: string[] = [];
    const waiting = [...Array<string>(20).fill(a), b].map((id) =>
      backend(id).then(() => order.push(id)),
    );
    await waitFor('all to wait', () => pools()[0]?.waiting === 21);
    await Promise.all([finish(), ...waiting]);
    expect(order.indexOf(b)).toBeLessThan(2);
  });

  it('keep connections for others when one tenant is at its cap', async () => {
    await start({ poolSize: 3, pool: { maxPerTenant: 2, waitTimeoutMs: 200 } });
    const finishers = [await hold(a, '1'), await hold(a, '2')];
    expect([await codeOf(() => backend(a)), await codeOf(() => backend(b))]).toEqual([
      'POOL_EXHAUSTED',
      'no error',
    ]);
    for (const finish of finishers) expect(await finish()).toBe('no error');
  });

  it.each([
    ['schema', 'POOL_EXHAUSTED'],
    ['database', 'no error'],
  ] as const)(
    'by default answer a %s tenant that holds four of five with %s',
    async (isolation, code) => {
      await start({ isolation, poolSize: 5, pool: { waitTimeoutMs: 1_000 } });
      const finishers = [];
      for (const name of '1234') finishers.push(await hold(a, name));
      expect([await codeOf(() => backend(a)), await codeOf(() => backend(b))]).toEqual([
        code,
        'no error',
      ]);
      for (const finish of finishers) expect(await finish()).toBe('no error');
    },
  );

  it('have the database cancel a statement that runs too long', async () => {
    await start({ statementTimeoutMs: 500, poolSize: 1 });
    const slow = () =>
      test.db.query(
        engine === 'postgres'
          ? 'SELECT pg_sleep(60)'
          : 'SELECT SLEEP(60) FROM (SELECT 1 UNION SELECT 2) t',
      );
    const cancelled = /statement timeout|max_statement_time|maximum statement execution time/;
    await expect(test.as(a, slow)).rejects.toThrow(cancelled);
    await expect(test.as(a, () => within.required(slow))).rejects.toThrow(cancelled);
    expect(await test.as(b, () => items().count())).toBe(0);
  });

  it('close idle connections down to the minimum', async () => {
    await start({ pool: { min: 1, idleTimeoutMs: 0 } });
    const finishers = [await hold(a), await hold(b)];
    expect(pools()).toMatchObject([{ open: 2, idle: 0 }]);
    for (const finish of finishers) await finish();
    await waitFor('one to close', () => pools()[0]?.open === 1);
  });

  it('replace a connection at the end of its lifetime', async () => {
    await start({ poolSize: 1, pool: { maxLifetimeMs: 1 } });
    const old = await backend();
    await waitFor('a new connection', async () => (await backend()) !== old);
    expect(await test.as(a, () => items().count())).toBe(0);
  });

  it('replace an idle connection that does not answer, before a write is sent on it', async () => {
    const proxy = await new FaultyProxy(cluster.primary).start();
    try {
      await start({ url: proxy.via(box.source().url!), pool: { validateAfterMs: 0 } });
      const old = await backend();
      proxy.cutAt = /./s;
      await test.as(a, () => items().insert({ name: 'once' }));
      expect([await test.as(a, () => namesIn(items())), (await backend()) === old]).toEqual([
        ['once'],
        false,
      ]);
    } finally {
      proxy.stop();
    }
  });
});
