import { TenantDataSources } from 'nestjs-typeorm-tenancy';
import { EntityManager } from 'typeorm';
import { boot, codeOf, sandbox } from '../support/app';
import { Item } from '../support/item';
import { describeWith, sharedCluster } from '../support/servers';

describeWith(['postgres'], 'an app with no data source named default', () => {
  it('injects a manager and a DataSource that serve the chosen source, and name the lack elsewhere', async () => {
    const box = await sandbox(sharedCluster('postgres'));
    const id = box.id('a');
    const { app, as, db, close } = await boot({
      tenants: [{ id }],
      dataSources: { orders: box.source({ isolation: 'schema', entities: [Item] }) },
    });
    try {
      for (const manager of [app.get(EntityManager), db.manager]) {
        const count = () => manager.count(Item);
        expect(await as(id, () => app.get(TenantDataSources).use('orders', count))).toBe(0);
        expect(await as(id, () => codeOf(count))).toBe('DATA_SOURCE_UNKNOWN');
      }
    } finally {
      await close();
    }
  });
});
