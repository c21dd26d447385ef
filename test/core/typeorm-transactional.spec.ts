import { TenantDataSources } from 'nestjs-typeorm-tenancy';
import { DataSource, Repository } from 'typeorm';
import { boot, sandbox, type TestApp } from '../support/app';
import { Item } from '../support/item';
import { describeWith, sharedCluster } from '../support/servers';

const SWAP = /Import Transactional from nestjs-typeorm-tenancy .* @nestjs-cls\/transactional/;

/** What version 0.5's `addTransactionalDataSource()` does with a DataSource, in order. */
function register(dataSource: DataSource, patch: boolean): void {
  if (dataSource.constructor.name !== DataSource.name) throw new Error('Not a DataSource');
  if (patch) {
    const { manager } = dataSource;
    Object.defineProperty(dataSource, 'manager', { configurable: true, get: () => manager });
    for (const method of ['query', 'createQueryBuilder', 'transaction'] as const)
      Object.assign(dataSource, { [method]: Reflect.get(DataSource.prototype, method) });
  }
  Object.assign(dataSource, { '@transactional/data-source': 'default' });
}

describeWith('postgres', 'typeorm-transactional', () => {
  let test: TestApp;

  async function start(): Promise<TestApp> {
    const box = await sandbox(sharedCluster('postgres'));
    const source = box.source({ isolation: 'schema', entities: [Item] });
    return (test = await boot({ tenants: [{ id: 'a' }], dataSources: { default: source } }));
  }

  afterEach(() => test?.close());

  it.each([true, false])('is refused with the swap, with patch: %s', async (patch) => {
    const { app, as, db } = await start();
    for (const dataSource of [await app.get(TenantDataSources).get('a'), db]) {
      expect(() => register(dataSource, patch)).toThrow(SWAP);
      // An app that catches the refusal gets it again from each of the package's transactions.
      const write = () => dataSource.transaction(() => db.manager.insert(Item, { name: 'x' }));
      await expect(as('a', write)).rejects.toThrow(SWAP);
    }
    expect(await as('a', () => db.manager.count(Item))).toBe(0);
  });

  it('stops the boot when it is set up for some other DataSource', async () => {
    // What `initializeTransactionalContext()` does to every repository.
    Object.defineProperty(Repository.prototype, 'manager', {
      configurable: true,
      set(this: object, manager: unknown) {
        Object.assign(this, { '@transactional/entity-manager': manager });
      },
    });
    const booting = start().finally(() => Reflect.deleteProperty(Repository.prototype, 'manager'));
    await expect(booting).rejects.toThrow(SWAP);
  });
});
