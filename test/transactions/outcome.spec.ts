import { afterCommit, afterRollback, type TenancyError } from 'nestjs-typeorm-tenancy';
import { boot, sandbox, type TestApp } from '../support/app';
import { FaultyProxy } from '../support/faulty-proxy';
import { Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, sharedCluster } from '../support/servers';

describeEachEngine('a lost connection', (engine) => {
  let test: TestApp;
  let proxy: FaultyProxy;

  const items = () => test.db.getRepository(Item);
  const insert = () => test.db.query("INSERT INTO item (name) VALUES ('saved')");

  beforeEach(async () => {
    const cluster = sharedCluster(engine);
    const { database, role, source } = await sandbox(cluster);
    proxy = await new FaultyProxy(cluster.primary).start();
    const url = proxy.via(cluster.primary.url({ database, ...role }));
    test = await boot({ dataSources: { default: source({ entities: [Item], url }) } });
  });

  afterEach(async () => {
    await test?.close();
    proxy?.stop();
  });

  it.each<[string, RegExp, () => Promise<unknown>, boolean]>([
    ['a write', /INSERT/, insert, true],
    ['a commit', /COMMIT/, () => within.required(insert), true],
    ["TypeORM's own commit", /COMMIT/, () => items().save({ name: 'saved' }), true],
    ['a write in a transaction', /INSERT/, () => within.required(insert), false],
    ['a savepoint', /RELEASE/, () => within.required(() => within.nested(insert)), false],
    ['a read', /FROM .item/, () => items().find(), false],
  ])('says whether %s may have taken effect', async (_, cut, work, outcomeUnknown) => {
    proxy.cutAfter = cut;
    const error = (await work().catch((thrown: unknown) => thrown)) as TenancyError;
    expect(error).toMatchObject({ code: 'DATA_SOURCE_UNAVAILABLE', outcomeUnknown });
    expect('outcomeUnknown' in (error.getResponse() as object)).toBe(outcomeUnknown);
    expect(await namesIn(items())).toEqual(outcomeUnknown ? ['saved'] : []);
  });

  it.each<[string, (work: (db: Pick<TestApp['db'], 'query'>) => Promise<void>) => Promise<void>]>([
    ['@Transactional', (work) => within.required(() => work(test.db))],
    ['dataSource.transaction()', (work) => test.db.transaction(work)],
  ])('runs no hook of %s when the answer to its COMMIT is lost', async (_, transaction) => {
    const hook = jest.fn();
    proxy.cutAfter = /COMMIT/;
    const saving = transaction(async (db) => {
      await db.query("INSERT INTO item (name) VALUES ('saved')");
      afterCommit(hook);
      afterRollback(hook);
    });
    await expect(saving).rejects.toMatchObject({ outcomeUnknown: true });
    expect(await namesIn(items())).toEqual(['saved']);
    expect(hook).not.toHaveBeenCalled();
  });
});
