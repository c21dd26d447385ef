import { type Isolation, TenantManager, TenantMigrator } from 'nestjs-typeorm-tenancy';
import { boot, codeOf, ISOLATIONS, sandbox, type TestApp } from '../support/app';
import { Item, namesIn } from '../support/item';
import { describeWith, type OwnedCluster, startCluster } from '../support/servers';

const SERVERS = [
  { engine: 'mariadb', title: 'on mariadb', partialRevokes: false },
  { engine: 'mysql', title: 'on mysql', partialRevokes: false },
  { engine: 'mysql', title: 'on mysql with partial_revokes', partialRevokes: true },
] as const;

for (const { engine, title, partialRevokes } of SERVERS) {
  describeWith(engine, `an admin account that is no superuser, ${title}`, () => {
    let cluster: OwnedCluster;
    let test: TestApp | undefined;

    beforeAll(async () => {
      cluster = await startCluster(engine, { replicas: 0 });
      await cluster.primary.query('SET GLOBAL log_bin_trust_function_creators = 1');
      if (partialRevokes) await cluster.primary.query('SET GLOBAL partial_revokes = ON');
    });
    afterEach(async () => {
      await test?.close();
      test = undefined;
    });
    afterAll(() => cluster?.stop());

    /** With the rights that docs/migrations.md lists, and no others. */
    async function start(isolation: Isolation) {
      const box = await sandbox(cluster);
      const admin = await cluster.createRole('admin');
      const ids = [box.id('a'), box.id('b')] as const;
      const own = [box.database, `${box.database}_rows`];
      const tenants = partialRevokes ? ids.map((id) => `tenant_${id}`) : ['tenant\\_%'];
      for (const name of [...own, ...tenants])
        await cluster.primary.query(
          `GRANT ALL ON \`${name}\`.* TO ${admin.user} WITH GRANT OPTION`,
        );
      const adminUrl = cluster.primary.url({ database: box.database, ...admin });
      const app = (test = await boot({
        tenants: ids.map((id) => ({ id })),
        dataSources: { default: box.source({ isolation, adminUrl, entities: [Item] }) },
      }));
      return { ...app, box, ids, items: app.db.getRepository(Item) };
    }

    it.each(ISOLATIONS)('sets up and removes tenants under %s isolation', async (isolation) => {
      const { app, as, ids, items, logs } = await start(isolation);
      expect(logs.filter((line) => /denied|fail/i.test(line))).toEqual([]);
      for (const id of ids) await as(id, () => items.save({ name: id }));
      for (const id of ids) expect(await as(id, () => namesIn(items))).toEqual([id]);

      const [a, b] = ids;
      await app.get(TenantManager).remove(a, { drop: true });
      expect(await codeOf(() => as(a, () => items.count()))).toBe('TENANT_UNKNOWN');
      expect(await as(b, () => namesIn(items))).toEqual([b]);
    });

    it('grants nothing on a database whose name only looks alike', async () => {
      const { box, ids } = await start('schema');
      const alike = `\`tenantx${ids[0]}\``;
      await cluster.primary.query(`CREATE DATABASE ${alike}; CREATE TABLE ${alike}.item (id int)`);
      const read = (database: string) =>
        cluster.primary.query(`SELECT * FROM ${database}.item`, [], { ...box.role, database: '' });
      expect(await read(`\`tenant_${ids[0]}\``)).toEqual([]);
      await expect(read(alike)).rejects.toThrow(/denied/);
    });

    if (partialRevokes) {
      it.each(ISOLATIONS)(
        'grants again in run() once that is on, under %s isolation',
        async (isolation) => {
          const box = await sandbox(cluster);
          const id = box.id('a');
          const options = (synchronize: boolean) => ({
            tenants: [{ id }],
            dataSources: { default: box.source({ isolation, synchronize, entities: [Item] }) },
          });
          await cluster.primary.query('SET GLOBAL partial_revokes = OFF');
          const { app, as, db } = (test = await boot(options(true)));
          await as(id, () => db.manager.save(Item, { name: id }));
          await cluster.primary.query('SET GLOBAL partial_revokes = ON');
          await app.get(TenantMigrator).run();
          await test.close();

          const again = (test = await boot(options(false)));
          expect(await again.as(id, () => namesIn(again.db.getRepository(Item)))).toEqual([id]);
        },
      );
    }
  });
}
