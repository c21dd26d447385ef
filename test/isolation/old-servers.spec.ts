import { TenantMigrator } from 'nestjs-typeorm-tenancy';
import { boot, sandbox } from '../support/app';
import { Item, namesIn } from '../support/item';
import { OLD_SERVERS } from '../support/requirements';
import { describeWith, type OwnedCluster, startCluster } from '../support/servers';
import { refusal } from './fixture';

const MESSAGES = {
  postgres: /"default" needs PostgreSQL 15 or later.*is 14\.\d+.*schema/,
  mysql: /"default" needs MySQL 8\.0\.29 or later.*is 8\.0\.28.*schema/,
};

for (const engine of ['postgres', 'mysql'] as const) {
  describeWith('oldServers', `the last ${engine} that is too old for row isolation`, () => {
    const tenants = [{ id: 'acme' }, { id: 'globex' }];
    let cluster: OwnedCluster;

    beforeAll(async () => {
      cluster = await startCluster(engine, { replicas: 0, installation: OLD_SERVERS[engine] });
    });
    afterAll(() => cluster.stop());

    it('is refused at boot, before any table is made', async () => {
      const { source, database } = await sandbox(cluster);
      await expect(
        boot({ tenants, dataSources: { default: source({ isolation: 'row', entities: [Item] }) } }),
      ).rejects.toMatchObject(refusal('ISOLATION_UNSAFE', MESSAGES[engine]));
      await expect(cluster.primary.query('SELECT * FROM item', [], { database })).rejects.toThrow(
        /exist/,
      );
    });

    it('is refused by TenantMigrator.run()', async () => {
      const { source } = await sandbox(cluster);
      const rows = source({ isolation: 'row', entities: [Item], synchronize: false });
      const { app, close } = await boot({ tenants, dataSources: { default: rows } });
      const results = await app.get(TenantMigrator).run().finally(close);
      expect(results).toMatchObject(
        tenants.map(({ id }) => ({
          tenantId: id,
          status: 'failed',
          error: expect.stringMatching(MESSAGES[engine]) as string,
        })),
      );
    });

    it('serves schema isolation, as the refusal advises', async () => {
      const { source } = await sandbox(cluster);
      const schemas = source({ isolation: 'schema', entities: [Item] });
      const { as, db, close } = await boot({ tenants, dataSources: { default: schemas } });
      try {
        for (const { id } of tenants) await as(id, () => db.manager.save(Item, { name: id }));
        for (const { id } of tenants)
          expect(await as(id, () => namesIn(db.getRepository(Item)))).toEqual([id]);
      } finally {
        await close();
      }
    });
  });
}
