import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { TenantDataSources } from 'nestjs-typeorm-tenancy';
import { boot, sandbox } from '../support/app';
import { Item } from '../support/item';
import { describeEachEngine, sharedCluster } from '../support/servers';

const TENANTS = 1_000;

async function heapUsed(): Promise<number> {
  setFlagsFromString('--expose-gc');
  // Weak references are cleared only after the current turn.
  await new Promise(setImmediate);
  runInNewContext('gc(); gc()');
  return process.memoryUsage().heapUsed;
}

describeEachEngine('a thousand schema tenants', (engine) => {
  it('share one pool, and the heap levels off', async () => {
    const cluster = sharedCluster(engine);
    const { database, id } = await sandbox(cluster);
    const ids = Array.from({ length: TENANTS }, (_, n) => id(`t${n}`));
    const url = cluster.primary.url({ database });
    const test = await boot({
      tenants: ids.map((each) => ({ id: each })),
      tenantCache: { max: 100 },
      dataSources: {
        default: { type: cluster.type, url, isolation: 'schema', entities: [Item] },
        plain: { type: cluster.type, url },
      },
    });
    const sources = test.app.get(TenantDataSources);
    const pinned: WeakRef<object>[] = [];
    async function touchAll() {
      for (const each of ids) {
        const dataSource = await sources.get(each);
        const [{ own }] = await dataSource.query(
          `SELECT ${engine === 'postgres' ? 'current_schema()' : 'DATABASE()'} AS own`,
        );
        if (own !== `tenant_${each}`) throw new Error(`${each} was served from ${own}`);
        if (pinned.length < TENANTS) pinned.push(new WeakRef(dataSource));
      }
    }
    try {
      for (const each of ids) {
        await sources.use('plain', () =>
          test.db.query(`CREATE SCHEMA ${test.db.driver.escape(`tenant_${each}`)}`),
        );
      }
      await touchAll();
      await touchAll();
      const warm = await heapUsed();
      for (let pass = 0; pass < 3; pass++) await touchAll();
      // A pinned data source kept per request would add several times this.
      expect((await heapUsed()) - warm).toBeLessThan(1_500_000);
      expect(pinned.filter((dataSource) => dataSource.deref())).toEqual([]);
      // The pool that read the search path stays listed for a few seconds after it has closed.
      const pools = sources.stats().pools.filter(({ role, open }) => role !== 'admin' || open > 0);
      expect(pools.filter(({ source }) => source === 'default')).toMatchObject([
        { role: 'primary' },
      ]);
    } finally {
      await test.close();
    }
  }, 300_000);
});
