import { ClsPluginTransactional, Propagation, TransactionHost } from '@nestjs-cls/transactional';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { ClsModule } from 'nestjs-cls';
import { afterCommit, afterRollback, TenantDataSources } from 'nestjs-typeorm-tenancy';
import { DataSource, type Repository } from 'typeorm';
import { boot, codeOf, sandbox, type TestApp } from '../support/app';
import { FaultyProxy } from '../support/faulty-proxy';
import { gate, Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, sharedCluster, waitFor } from '../support/servers';

const fail = () => Promise.reject(new Error('failed'));

describeEachEngine('a pool of one connection', (engine) => {
  describe.each(['schema', 'row'] as const)('under %s isolation', (isolation) => {
    let test: TestApp;
    let proxy: FaultyProxy;
    let items: Repository<Item>;
    let a: string;
    let b: string;

    const write = () => within.required(() => items.save({ name: 'of a' }));

    async function expectCleanPool(ofA: string[] = []) {
      await test.as(b, () => within.required(() => items.save({ name: 'of b' })));
      expect(await test.as(b, () => namesIn(items))).toEqual(['of b']);
      expect(await test.as(a, () => namesIn(items))).toEqual(ofA);
      const pools = test.app
        .get(TenantDataSources)
        .stats()
        .pools.filter(({ role }) => role === 'primary');
      expect(pools).toMatchObject([{ open: 1, idle: 1, waiting: 0 }]);
      expect([proxy.cutAt, proxy.cutAfter]).toEqual([undefined, undefined]);
    }

    beforeAll(async () => {
      const cluster = sharedCluster(engine);
      const box = await sandbox(cluster);
      proxy = await new FaultyProxy(cluster.primary).start();
      [a, b] = [box.id('a'), box.id('b')];
      const source = box.source({ isolation, entities: [Item], poolSize: 1 });
      test = await boot({
        tenants: [{ id: a }, { id: b }],
        dataSources: { default: { ...source, url: proxy.via(source.url!) } },
      });
      items = test.db.getRepository(Item);
    });

    afterAll(async () => {
      await test?.close();
      proxy?.stop();
    });

    beforeEach(async () => {
      for (const id of [a, b]) await test.as(id, () => items.deleteAll());
    });

    it('runs nothing outside the transaction when BEGIN loses its connection', async () => {
      proxy.cutAt = /START TRANSACTION/;
      // On PostgreSQL, BEGIN travels with the write, which is not sent again.
      expect(await codeOf(() => test.as(a, write))).toBe(
        engine === 'postgres' ? 'DATA_SOURCE_UNAVAILABLE' : 'no error',
      );
      await expectCleanPool(engine === 'postgres' ? [] : ['of a']);
    });

    it('keeps the connection for a statement that is still on its way when its runner is released', async () => {
      const [reached, served] = [gate(), gate()];
      const stall = ({ query }: { query: string }) =>
        query.includes('of a') ? (reached.open(), served.opened) : undefined;
      test.db.subscribers.push({ beforeQuery: stall });
      const runner = await test.as(a, () => test.db.createQueryRunner());
      const late = runner.query("INSERT INTO item (name) VALUES ('of a')");
      await reached.opened;
      await runner.release();
      const waiting = () =>
        test.app
          .get(TenantDataSources)
          .stats()
          .pools.some((pool) => pool.waiting > 0);
      let began = false;
      const next = test.as(b, () =>
        within.required(() => items.count().then(() => ((began = true), late))),
      );
      await waitFor('the other tenant', () => began || waiting());
      served.open();
      await next;
      test.db.subscribers.pop();
      await expectCleanPool(['of a']);
    });

    it('sends nothing unbound when the binding loses its connection', async () => {
      // On PostgreSQL the binding is prepared by now, and goes by its name.
      proxy.cutAt = /tenancy_[0-9a-f]{16}|USE |@tenancy_tenant_id/;
      const code = await codeOf(() => test.as(a, () => items.insert({ name: 'of a' })));
      // On PostgreSQL the binding and the write are one message, so it is not sent again.
      expect(code).toBe(engine === 'postgres' ? 'DATA_SOURCE_UNAVAILABLE' : 'no error');
      await expectCleanPool(engine === 'postgres' ? [] : ['of a']);
    });

    it('reports a COMMIT that did not arrive', async () => {
      proxy.cutAt = /COMMIT/;
      expect(await codeOf(() => test.as(a, write))).toBe('DATA_SOURCE_UNAVAILABLE');
      await expectCleanPool();
    });

    it('neither repeats a write nor runs a hook when the answer to COMMIT is lost', async () => {
      const hook = jest.fn();
      proxy.cutAfter = /COMMIT/;
      const run = () => within.required(() => (afterCommit(hook), afterRollback(hook), write()));
      expect(await codeOf(() => test.as(a, run))).toBe('DATA_SOURCE_UNAVAILABLE');
      expect(hook).not.toHaveBeenCalled();
      await expectCleanPool(['of a']);
    });

    it('reports the first error when ROLLBACK fails too', async () => {
      proxy.cutAt = /ROLLBACK/;
      await expect(test.as(a, () => within.required(() => write().then(fail)))).rejects.toThrow(
        'failed',
      );
      await expectCleanPool();
    });

    it('does not go on outside the transaction after losing it', async () => {
      const run = () =>
        within.required(async () => {
          await write();
          proxy.cutAt = /INSERT/;
          for (const name of ['1', '2']) await items.insert({ name }).catch(() => undefined);
        });
      expect(await codeOf(() => test.as(a, run))).toBe('TRANSACTION_ABORTED');
      await expectCleanPool();
    });

    it.each(['startTransaction', 'raw BEGIN'])(
      'rolls back a runner that is released after %s',
      async (how) => {
        await test.as(a, async () => {
          const runner = test.db.createQueryRunner();
          await (how === 'raw BEGIN' ? runner.query('BEGIN') : runner.startTransaction());
          await runner.manager.insert(Item, { name: 'of a' });
          await runner.release();
        });
        await expectCleanPool();
      },
    );

    it('frees a lock that raw SQL took', async () => {
      const take =
        engine === 'postgres'
          ? `SELECT pg_try_advisory_lock(hashtext('${a}'))::int AS got`
          : `SELECT GET_LOCK('${a}', 0) AS got`;
      expect(Number((await test.as(a, () => test.db.query(take)))[0].got)).toBe(1);
      await expectCleanPool();
      const check =
        engine === 'postgres'
          ? "SELECT count(*) AS n FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"
          : `SELECT IS_USED_LOCK('${a}') AS n`;
      expect(Number((await test.as(a, () => test.db.query(check)))[0].n)).toBe(0);
    });
  });

  it('does not let the victim of a deadlock go on and commit', async () => {
    const box = await sandbox(sharedCluster(engine));
    const test = await boot({ dataSources: { default: box.source({ entities: [Item] }) } });
    const items = test.db.getRepository(Item);
    try {
      const rows = await items.save([{ name: '0' }, { name: '1' }]);
      const locked = [gate(), gate()];
      const outcomes = await Promise.all(
        [0, 1].map((n) =>
          codeOf(() =>
            within.required(async () => {
              await items.update(rows[n]!.id, { tenantId: `by ${n}` });
              locked[n]!.open();
              await locked[1 - n]!.opened;
              await items.update(rows[1 - n]!.id, { tenantId: `by ${n}` }).catch(() => undefined);
              await items.insert({ name: `after ${n}` }).catch(() => undefined);
            }),
          ),
        ),
      );
      expect([...outcomes].sort()).toEqual(['TRANSACTION_ABORTED', 'no error']);
      expect(await namesIn(items)).toEqual(['0', '1', `after ${outcomes.indexOf('no error')}`]);
    } finally {
      await test.close();
    }
  });

  it('keeps @nestjs-cls/transactional working', async () => {
    const box = await sandbox(sharedCluster(engine));
    const ids = [box.id('a'), box.id('b')];
    const plugin = new ClsPluginTransactional({
      adapter: new TransactionalAdapterTypeOrm({ dataSourceToken: DataSource }),
    });
    const test = await boot(
      {
        tenants: ids.map((id) => ({ id })),
        dataSources: { default: box.source({ isolation: 'schema', entities: [Item] }) },
      },
      { imports: [ClsModule.forRoot({ global: true, plugins: [plugin] })] },
    );
    const host = test.app.get<TransactionHost<TransactionalAdapterTypeOrm>>(TransactionHost);
    const add = (name: string) => host.tx.save(Item, { name });
    try {
      await Promise.all(
        ids.map((id) =>
          test.as(id, async () => {
            await host.withTransaction(() => add(`kept ${id}`));
            await expect(
              host.withTransaction(async () => {
                await add('undone');
                await host.withTransaction(Propagation.RequiresNew, () => add('new'));
                await host.withoutTransaction(() => add('outside'));
                return fail();
              }),
            ).rejects.toThrow('failed');
            expect(await namesIn(test.db.getRepository(Item))).toEqual([
              `kept ${id}`,
              'new',
              'outside',
            ]);
          }),
        ),
      );
    } finally {
      await test.close();
    }
  });
});
