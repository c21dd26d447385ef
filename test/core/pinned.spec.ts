import { TenantDataSources, TenantManager } from 'nestjs-typeorm-tenancy';
import type { InsertEvent } from 'typeorm';
import { boot, codeOf, sandbox, type TestApp } from '../support/app';
import { Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, sharedCluster } from '../support/servers';

describeEachEngine('what is made for one tenant', (engine) => {
  let test: TestApp;
  let a: string;
  let b: string;

  const names = (id: string, app = test) => app.as(id, () => namesIn(app.db.getRepository(Item)));
  const pinned = (id: string) => test.app.get(TenantDataSources).get(id);

  beforeEach(async () => {
    const box = await sandbox(sharedCluster(engine));
    [a, b] = [box.id('a'), box.id('b')];
    test = await boot({
      tenants: [{ id: a }, { id: b }],
      dataSources: { default: box.source({ isolation: 'database', entities: [Item] }) },
    });
  });

  afterEach(() => test?.close());

  it('runs its subscribers as that tenant, under another and under none', async () => {
    test.db.subscribers.push({
      afterInsert: ({ entity }: InsertEvent<Item>) =>
        entity.name.startsWith('audit')
          ? undefined
          : test.db.manager.insert(Item, { name: `audit ${entity.name}` }),
    });
    const ofA = await pinned(a);
    await test.as(b, () => ofA.manager.insert(Item, { name: '1' }));
    await ofA.manager.insert(Item, { name: '2' });
    expect([await names(a), await names(b)]).toEqual([['1', '2', 'audit 1', 'audit 2'], []]);
  });

  it('stops at suspension, also a runner that holds its connection, once its transaction has ended', async () => {
    const runner = (await pinned(a)).createQueryRunner();
    await runner.startTransaction();
    await test.app.get(TenantManager).suspend(a);
    await runner.manager.insert(Item, { name: 'in time' });
    await runner.commitTransaction();
    for (const late of [
      () => runner.query('SELECT 1'),
      () => runner.startTransaction(),
      () => runner.stream('SELECT 1'),
    ]) {
      expect(await codeOf(late)).toBe('TENANT_SUSPENDED');
    }
    await runner.release();
    await test.app.get(TenantManager).resume(a);
    expect(await names(a)).toEqual(['in time']);
  });

  it("runs synchronize() as the admin role, in that tenant's database alone", async () => {
    for (const id of [a, b]) await test.as(id, () => test.db.manager.insert(Item, { name: 'old' }));
    await test.as(a, () => test.db.synchronize(true));
    await test.as(a, () => test.db.manager.insert(Item, { name: 'new' }));
    expect([await names(a), await names(b)]).toEqual([['new'], ['old']]);
  });

  it("never joins a transaction on another app's source of the same name", async () => {
    const box = await sandbox(sharedCluster(engine));
    const other = await boot({ dataSources: { default: box.source({ entities: [Item] }) } });
    try {
      await other.db.manager.insert(Item, { name: 'theirs' });
      await test.as(a, () =>
        within.required(async () => {
          await test.db.manager.insert(Item, { name: 'ours' });
          expect(await namesIn(other.db.getRepository(Item))).toEqual(['theirs']);
          expect(await codeOf(() => other.db.manager.insert(Item, { name: 'stray' }))).toBe(
            'TRANSACTION_CONFLICT',
          );
        }),
      );
      expect(await names(a)).toEqual(['ours']);
    } finally {
      await other.close();
    }
  });

  if (engine !== 'postgres') {
    it('is refused a name that the disk cannot hold', async () => {
      expect(
        await codeOf(() => test.app.get(TenantManager).create({ id: `a${'-'.repeat(52)}` })),
      ).toBe('TENANT_INVALID');
    });
  }
});
