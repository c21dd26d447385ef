import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { getDataSourceToken } from '@nestjs/typeorm';
import { type TenancyOptions, tenantFiles, tenantTable } from 'nestjs-typeorm-tenancy';
import { Note } from '../provisioning/schema';
import { newWorld, seedNote, start } from '../provisioning/world';
import { codeOf, ISOLATIONS } from '../support/app';
import { describeEachEngine, startCluster, waitFor } from '../support/servers';

const until = (code: string, work: () => unknown) =>
  waitFor(code, async () => (await codeOf(work)) === code);

describeEachEngine('an app whose tenants are in files', (engine) => {
  let folder: string;
  beforeEach(async () => void (folder = await mkdtemp(join(tmpdir(), 'tenants-'))));
  afterEach(() => rm(folder, { recursive: true, force: true }));
  const put = (id: string, fields = {}) =>
    writeFile(join(folder, `${id}.json`), JSON.stringify({ id, ...fields }));

  it('follows the folder, setting a new tenant up at its first use', async () => {
    const { a, b, ...world } = await newWorld(engine, 'schema');
    await put(a);
    const app = await world.start([], undefined, { tenants: tenantFiles(folder) });
    await app.write(a);
    await put(b);
    await until('no error', () => app.write(b));
    expect([await app.read(a), await app.read(b)]).toEqual([[a], [b]]);
    await put(a, { status: 'suspended' });
    await until('TENANT_SUSPENDED', () => app.read(a));
    await rm(join(folder, `${b}.json`));
    await until('TENANT_UNKNOWN', () => app.read(b));
    await expect(app.manager.resume(a)).rejects.toThrow(/read-only/);
  });

  it("gives a file that names another tenant's placement no access to it, also after a restart", async () => {
    const { a, b, ...world } = await newWorld(engine, 'schema');
    await put(b);
    const first = await world.start([], undefined, { tenants: tenantFiles(folder) });
    await first.write(b);
    await put(a, { dataSources: world.at(`tenant_${b}`) });
    await until('TENANT_EXISTS', () => first.read(a));
    const second = await world.start([], undefined, { tenants: tenantFiles(folder) });
    expect([await codeOf(() => second.read(a)), await second.read(b)]).toEqual([
      'TENANT_EXISTS',
      [b],
    ]);
  });
});

describeEachEngine('apps whose tenants are in a table', (engine) => {
  it('connect with a referenced password, and keep no tenant whose reference is wrong', async () => {
    const { a, cluster, ...world } = await newWorld(engine, 'database');
    const { user, password } = await cluster.createRole('own');
    const vault = new Map([['first', password]]);
    const resolveSecret = (reference: string) => vault.get(reference) ?? '';
    const app = await start((await world.withTable())({}, { resolveSecret }));
    const create = (password: string) =>
      app.manager.create({ id: a, dataSources: { default: { username: user, password } } });
    expect(await codeOf(() => create('secret:missing'))).toBe('DATA_SOURCE_UNAVAILABLE');
    await create('secret:first');
    await app.write(a);

    await world.sql(
      `ALTER USER ${user} ${engine === 'postgres' ? 'PASSWORD' : 'IDENTIFIED BY'} 'new'`,
    );
    vault.set('second', 'new').delete('first');
    await app.manager.update(a, { dataSources: { default: { password: 'secret:second' } } });
    expect(await app.read(a)).toEqual([a]);

    vault.clear();
    await app.manager.suspend(a);
    await app.manager.remove(a);
    expect(await app.manager.get(a)).toBeUndefined();
  });

  it('serve cached tenants while the table is down', async () => {
    const { a, b, ...world } = await newWorld(engine, 'schema');
    const own = await startCluster(engine, { replicas: 0 });
    try {
      const url = own.primary.url({ database: await own.createDatabase('registry') });
      const app = await start({
        tenants: tenantTable({ dataSource: 'registry', timeoutMs: 3_000 }),
        tenantCache: { ttlMs: 1 },
        dataSources: { registry: { type: engine, url, entities: [] }, default: world.source() },
      });
      await app.manager.create({ id: a });
      await app.write(a);
      await own.primary.stop();
      expect(await app.read(a)).toEqual([a]);
      expect(await codeOf(() => app.read(b))).toBe('DATA_SOURCE_UNAVAILABLE');
      await own.primary.start();
      await until('no error', () => app.manager.suspend(a));
      expect(await codeOf(() => app.read(a))).toBe('TENANT_SUSPENDED');
      await app.close();
    } finally {
      await own.stop();
    }
  });

  describe.each(ISOLATIONS)('under %s isolation', (isolation) => {
    async function twoServices() {
      const world = await newWorld(engine, isolation);
      const other = await newWorld(engine, isolation);
      const withTable = await world.withTable();
      const sharing = (
        service: string,
        name: string,
        { source }: typeof world,
        seed: TenancyOptions['seed'],
      ) => start(withTable({ service, seed, dataSources: { [name]: source() } }));
      return {
        ...world,
        orders: () => sharing('orders', 'default', world, seedNote),
        billing: async (seed?: TenancyOptions['seed']) => {
          const app = await sharing('billing', 'billing', other, seed);
          const { manager } = app.app.get(getDataSourceToken('billing'));
          return {
            ...app,
            write: (id: string) => app.as(id, () => manager.insert(Note, { text: 'bill' })),
            count: (id: string) => app.as(id, () => manager.count(Note)),
          };
        },
      };
    }

    it('let one of two instances create a tenant, and serve it from both', async () => {
      const { a, orders } = await twoServices();
      const apps = [await orders(), await orders()];
      const codes = await Promise.all(
        apps.map((app) => codeOf(() => app.manager.create({ id: a }))),
      );
      expect(codes.sort()).toEqual(['TENANT_EXISTS', 'no error']);
      for (const app of apps) {
        await until('no error', () => app.read(a));
        expect(await app.read(a)).toEqual([`seed ${a}`]);
      }
    });

    it('set up their own part of a tenant, once, also one that was down at the time', async () => {
      const { a, b, orders, billing } = await twoServices();
      const creator = await orders();
      expect((await creator.manager.create({ id: a })).ready).toEqual(['orders']);
      const seeded: string[] = [];
      const seed = ({ id }: { id: string }) => Promise.resolve(seeded.push(id));
      const [one] = await Promise.all([billing(seed), billing(seed)]);
      await creator.manager.create({ id: b });
      for (const id of [a, b])
        await waitFor('billing', async () => (await creator.manager.get(id))?.ready?.length === 2);
      expect(seeded.sort()).toEqual([a, b]);
      await one.write(a);
      expect([await one.count(a), await one.count(b)]).toEqual([1, 0]);
      expect(await creator.read(a)).toEqual([`seed ${a}`]);
    });

    it('serve a tenant only once their own part has succeeded', async () => {
      const { a, orders, billing } = await twoServices();
      const creator = await orders();
      let broken = true;
      const joiner = await billing(async (_tenant, app) => {
        await app
          .get(getDataSourceToken('billing'), { strict: false })
          .manager.insert(Note, { text: 'seed' });
        if (broken) throw new Error('no seeds');
      });
      await creator.manager.create({ id: a });
      await waitFor('the failure', () => joiner.logs.join().includes('no seeds'));
      expect(await codeOf(() => joiner.count(a))).toBe('DATA_SOURCE_UNAVAILABLE');
      expect(await creator.read(a)).toEqual([`seed ${a}`]);
      broken = false;
      await until('no error', () => joiner.count(a));
      expect(await joiner.count(a)).toBe(1);
    });

    it("neither serve nor drop an earlier tenant's data that one of them has kept", async () => {
      const { a, orders, billing } = await twoServices();
      const [creator, joiner] = [await orders(), await billing()];
      await creator.manager.create({ id: a });
      await until('no error', () => joiner.write(a));
      await creator.manager.remove(a, { drop: true });
      await creator.manager.create({ id: a });
      await waitFor('the refusal', () => joiner.logs.join().includes('already holds data'));
      expect(await codeOf(() => joiner.count(a))).toBe('DATA_SOURCE_UNAVAILABLE');
      await joiner.manager.remove(a, { drop: true });
      await joiner.manager.create({ id: a }, { adopt: true });
      expect(await joiner.count(a)).toBe(1);
    });
  });
});
