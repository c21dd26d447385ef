import { inspect } from 'node:util';
import {
  migrateTenantTable,
  type TenantRecord,
  tenantTable,
  type TenantTableOptions,
} from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { describeEachEngine, sharedCluster } from '../support/servers';
import {
  code,
  logged,
  NEW_KEY,
  newRegistry,
  OLD_KEY,
  passwordOf,
  start,
  withPassword,
} from './table-store';

describe('tenantTable()', () => {
  it.each([
    [{ keys: ['short-hunter2'] }, /options.keys must be .* at least 32 characters/],
    [{ keys: [undefined] }, /options.keys must be/],
    [{ key: OLD_KEY }, /did you mean "keys"/],
    [{ dataSource: undefined }, /options.dataSource must be a string/],
  ])('refuses the options %j', (options, message) => {
    const make = () => tenantTable({ dataSource: 'registry', ...options } as TenantTableOptions);
    expect(make).toThrow(message);
    expect(make).not.toThrow(/hunter2|old key/);
  });

  it('says so when it is used before it is open', async () => {
    await expect(tenantTable({ dataSource: 'registry' }).get('acme')).rejects.toThrow(/not open/);
  });
});

describeEachEngine('The tenant table', (engine) => {
  let registry: Awaited<ReturnType<typeof newRegistry>>;
  const dump = async () => JSON.stringify(await registry.sql('SELECT * FROM tenancy_tenants'));
  beforeEach(async () => {
    registry = await newRegistry(engine);
  });

  describe('migration', () => {
    it('lets six instances boot together', async () => {
      const instances = await Promise.all(Array.from({ length: 6 }, () => registry.instance()));
      await Promise.all(instances.map(({ store }, n) => store.create({ id: `t${n}` })));
      expect(await instances[0]?.store.list()).toHaveLength(6);
    });

    it('finishes after a crash half-way, and refuses a newer version', async () => {
      await (await registry.instance()).store.close();
      await registry.sql('UPDATE tenancy_registry SET version = 0; DROP TABLE tenancy_changes');
      const { store } = await registry.instance();
      await store.create({ id: 'acme' });
      expect(await store.get('acme')).toMatchObject({ id: 'acme' });

      await registry.sql('UPDATE tenancy_registry SET version = 99');
      await expect(registry.instance()).rejects.toThrow(/version 99.*Upgrade/);
    });

    it('needs no DDL rights once an owner has run it', async () => {
      const cluster = sharedCluster(engine);
      const { database } = registry;
      const role = await cluster.createRole('registry');
      const target = engine === 'postgres' ? 'ALL TABLES IN SCHEMA public' : `${database}.*`;
      const grant = `GRANT SELECT, INSERT, UPDATE, DELETE ON ${target} TO ${role.user}`;
      const asRole = () => start(engine, cluster.primary.url({ database, ...role }));
      await registry.sql(grant);
      await expect(asRole()).rejects.toThrow(/migrateTenantTable/);

      const owner = new DataSource({ type: engine, url: cluster.primary.url({ database }) });
      await migrateTenantTable(await owner.initialize()).finally(() => owner.destroy());
      await registry.sql(grant);
      const { store } = await asRole();
      await store.lock('acme', () => store.create({ id: 'acme' }));
      expect(await store.list()).toMatchObject([{ id: 'acme' }]);
    });
  });

  describe('records', () => {
    it('gives back every field, and stores no password as plain text', async () => {
      const { store } = await registry.instance({ keys: [OLD_KEY] });
      const record: TenantRecord = {
        id: 'Acme.EU',
        name: "Ünï 'code' 🦊 ?",
        description: 'two\nlines \\ $1',
        status: 'provisioning',
        dataSources: {
          default: {
            isolation: 'database',
            database: 'acme',
            url: 'postgres://app:hunter1@db/acme',
            username: 'app',
            password: 'hunter2',
            adminUrl: 'jdbc:postgresql://db/acme?user=owner&PassWord=hunter3',
            replicas: [
              { url: 'jdbc:sqlserver://db;password={hunter4}', weight: 2 },
              { url: 'mysql://db/acme?pass%77ord=hunter5' },
              { url: 'postgres://app@open-replica:5432/acme' },
            ],
          },
          reports: { schema: 'acme', password: '' },
        },
        settings: { z: [1, null, '🦊'], a: { big: 'x'.repeat(65_000) } },
        provisioning: { key: 'k', adopt: false, ready: ['orders'] },
        createdAt: new Date('2021-03-28T02:30:00.123Z'),
        updatedAt: new Date('2040-01-01T00:00:00.001Z'),
      };
      await store.create(record);

      expect(await store.get('acme.eu')).toEqual(record);
      expect(await store.list()).toEqual([record]);
      expect(await dump()).toContain('open-replica');
      expect(await dump()).not.toContain('hunter');
    });

    it('keeps ids and names unique ignoring case, also in a race', async () => {
      const [a, b] = await Promise.all([registry.instance(), registry.instance()]);
      const race = await Promise.allSettled([
        a.store.create({ id: 'acme', name: 'Émile' }),
        b.store.create({ id: 'ACME', name: 'Émile' }),
      ]);
      expect(race.filter(({ status }) => status === 'rejected')).toMatchObject([
        { reason: code('TENANT_EXISTS', /the id/) },
      ]);
      const nameTaken = code('TENANT_EXISTS', /The name/);
      await expect(a.store.create({ id: 'b', name: 'éMILE ' })).rejects.toMatchObject(nameTaken);
      await a.store.create({ id: 'b', name: 'Emile' });
      const rename = a.store.update('b', (record) => ({ ...record, name: 'Émile' }));
      await expect(rename).rejects.toMatchObject(nameTaken);
    });

    it('loses none of many parallel updates from two instances', async () => {
      const [a, b] = await Promise.all([registry.instance(), registry.instance({ poolSize: 1 })]);
      await a.store.create({ id: 'acme', settings: { n: 0 }, updatedAt: new Date(0) });
      const add = (record: TenantRecord) => ({
        ...record,
        settings: { n: Number(record.settings?.n) + 1 },
      });
      await Promise.all(
        Array.from({ length: 40 }, (_, n) => (n % 2 ? a : b).store.update('acme', add)),
      );
      const record = await a.store.get('acme');
      expect(record?.settings).toEqual({ n: 40 });
      expect(record?.updatedAt).not.toEqual(new Date(0));
    });

    it('writes nothing for a change that throws, is invalid or moves the id', async () => {
      const { store } = await registry.instance();
      await store.create({ id: 'acme' });
      const before = await dump();
      const mine = new Error('mine');
      const throwing = () => {
        throw mine;
      };
      await expect(store.update('acme', throwing)).rejects.toBe(mine);
      await expect(store.update('acme', () => ({ id: 'other' }))).rejects.toThrow(/cannot change/);
      await expect(store.update('acme', () => ({ id: 'acme', name: '\0' }))).rejects.toThrow(
        /name/,
      );
      expect(await store.update('nobody', (record) => record)).toBeUndefined();
      expect(await dump()).toBe(before);

      await store.remove('acme');
      expect(await store.get('acme')).toBeUndefined();
    });

    it('lists more tenants than one page holds', async () => {
      const { store } = await registry.instance();
      const rows = Array.from(
        { length: 2_001 },
        (_, n) => `('t${n}', 't${n}', 't${n}', now(), now())`,
      );
      await registry.sql(
        `INSERT INTO tenancy_tenants (id_key, id, name_key, created_at, updated_at) VALUES ${rows.join()}`,
      );
      expect(new Set((await store.list()).map(({ id }) => id)).size).toBe(2_001);
    });
  });

  describe('secrets', () => {
    it('refuses a password with no key, and a reference with no resolver', async () => {
      const { store } = await registry.instance();
      const url = 'mysql://app:hunter2@db/acme';
      const error = await store
        .create({ id: 'acme', dataSources: { default: { replicas: [{ url }] } } })
        .catch((thrown: unknown) => thrown);
      expect(error).toMatchObject(code('OPTIONS_INVALID', /default.replicas\[0\].url .* no key/));
      expect(inspect(error)).not.toContain('hunter2');
      await expect(store.create(withPassword('a', 'secret:a'))).rejects.toThrow(/resolveSecret/);
      expect(await store.list()).toEqual([]);
    });

    it('moves to a new key, and reports the rows that it could not move', async () => {
      const old = await registry.instance({ keys: [OLD_KEY] });
      const stranger = await registry.instance({ keys: ['x'.repeat(32)] });
      const both = await registry.instance({ keys: [NEW_KEY, OLD_KEY] });
      const next = await registry.instance({ keys: [NEW_KEY] });
      await old.store.create(withPassword('acme', 'hunter2'));
      await old.store.create({ id: 'plain' });
      await stranger.store.create(withPassword('lost', 'hunter3'));
      await expect(next.store.get('acme')).rejects.toThrow(/cannot be decrypted/);

      expect(await both.store.reencrypt()).toEqual({ reencrypted: ['acme'], failed: ['lost'] });
      expect(passwordOf(await next.store.get('acme'))).toBe('hunter2');
      expect(await next.store.reencrypt()).toEqual({ reencrypted: [], failed: ['lost'] });
    });

    it("does not decrypt one tenant's password in another's row, and serves the rest", async () => {
      const { store } = await registry.instance({ keys: [OLD_KEY] });
      for (const id of ['acme', 'copy', 'junk']) await store.create(withPassword(id, `of ${id}`));
      await registry.sql(
        `UPDATE tenancy_tenants SET data_sources = (SELECT data_sources FROM
           (SELECT data_sources FROM tenancy_tenants WHERE id = 'acme') original) WHERE id = 'copy';
         UPDATE tenancy_tenants SET status = 'junk' WHERE id = 'junk'`,
      );
      await expect(store.get('copy')).rejects.toThrow(/"copy" cannot be decrypted/);
      await expect(store.get('junk')).rejects.toThrow(/damaged \(status must be/);
      expect((await store.list()).map(passwordOf)).toEqual(['of acme']);
      expect(logged).toHaveLength(2);
      await store.remove('copy');
      expect(await store.get('copy')).toBeUndefined();
    });

    it('resolves references on each read, and never writes their values', async () => {
      const vault = new Map([
        ['pw', 'hunter2'],
        ['url', 'postgres://app:hunter3@db/acme'],
      ]);
      const resolveSecret = (reference: string) => vault.get(reference) as string;
      const { store } = await registry.instance({ keys: [OLD_KEY], resolveSecret });
      const placement = { password: 'secret:pw', replicas: [{ url: 'secret:url' }] };
      await store.create({ id: 'acme', dataSources: { default: placement } });

      const read = (await store.get('acme')) as TenantRecord;
      await store.update('acme', () => ({
        id: 'acme',
        dataSources: { ...read.dataSources, moved: { url: vault.get('url') } },
      }));
      expect(await dump()).not.toMatch(/hunter|encrypted/);
      vault.set('pw', 'rotated');
      expect(passwordOf(await store.get('acme'))).toBe('rotated');

      vault.delete('pw');
      await expect(store.get('acme')).rejects.toThrow(/default.password .* not resolved/);
      vault.set('other', 'mended');
      const mended = await store.update('acme', () => withPassword('acme', 'secret:other'));
      expect(passwordOf(mended)).toBe('mended');
    });

    it('does not wait for ever for a resolver', async () => {
      const resolveSecret = () => new Promise<string>(() => {});
      const { store } = await registry.instance({ resolveSecret, timeoutMs: 2_000 });
      await store.create(withPassword('acme', 'secret:pw'));
      await expect(store.list()).rejects.toThrow(/resolveSecret did not answer/);
    });
  });
});
