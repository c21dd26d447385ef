import { Injectable } from '@nestjs/common';
import { DataSource, Repository } from 'typeorm';
import { boot, sandbox } from '../support/app';
import { Item, namesIn } from '../support/item';
import { describeWith, sharedCluster } from '../support/servers';

@Injectable()
class WithRunner extends Repository<Item> {
  constructor(dataSource: DataSource) {
    super(Item, dataSource.createEntityManager(), dataSource.createQueryRunner());
  }
}

@Injectable()
class AsAdvised extends Repository<Item> {
  constructor(dataSource: DataSource) {
    super(Item, dataSource.manager);
  }
}

describeWith('postgres', 'a query runner that a singleton would keep', () => {
  it('is refused with advice that works', async () => {
    const box = await sandbox(sharedCluster('postgres'));
    const source = box.source({ isolation: 'schema', entities: [Item] });
    const test = await boot(
      { tenants: [{ id: 'a' }, { id: 'b' }], dataSources: { default: source } },
      { providers: [AsAdvised] },
    );
    try {
      expect(() => new WithRunner(test.db)).toThrow(
        /TENANT_REQUIRED: .* super\(Entity, dataSource.manager\)/,
      );

      const items = test.app.get(AsAdvised);
      for (const name of ['a', 'b']) await test.as(name, () => items.insert({ name }));
      for (const id of ['a', 'b']) expect(await test.as(id, () => namesIn(items))).toEqual([id]);
      await expect(items.find()).rejects.toThrow(/TenantContext.run\(id, ...\).$/);
    } finally {
      await test.close();
    }
  });
});
