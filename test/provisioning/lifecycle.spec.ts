import { existsSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { TenantDataSources } from 'nestjs-typeorm-tenancy';
import { codeOf, ISOLATIONS } from '../support/app';
import { describeEachEngine, describeWith, waitFor } from '../support/servers';
import { CreateNotes, Note } from './schema';
import { gate, newWorld, seedNote, start } from './world';

describeEachEngine("a tenant's life", (engine) => {
  describe.each(ISOLATIONS)('under %s isolation', (isolation) => {
    it('stops at suspend, a pinned DataSource too, and goes on at resume', async () => {
      const { a, b, ...world } = await newWorld(engine, isolation);
      const app = await world.start([a, b]);
      await Promise.all([app.write(a), app.write(b)]);
      const pinned = await app.app.get(TenantDataSources).get(a);
      expect((await app.manager.suspend(a)).status).toBe('suspended');
      expect(await codeOf(() => app.read(a))).toBe('TENANT_SUSPENDED');
      expect(await codeOf(() => pinned.manager.count(Note))).toBe('TENANT_SUSPENDED');
      expect(await app.read(b)).toEqual([b]);
      await app.manager.resume(a);
      expect([await app.read(a), await pinned.manager.count(Note)]).toEqual([[a], 1]);
      await app.manager.remove(a);
      expect(await codeOf(() => pinned.manager.count(Note))).toBe('TENANT_UNKNOWN');
    });

    it("drops one tenant's data when told to, and no other's", async () => {
      const { a, b, ...world } = await newWorld(engine, isolation);
      const app = await world.start([a, b]);
      await Promise.all([app.write(a), app.write(b)]);
      await app.manager.remove(a, { drop: true });
      expect(await codeOf(() => app.read(a))).toBe('TENANT_UNKNOWN');
      expect(await world.hasPlacement(`tenant_${a}`)).toBe(false);
      await app.manager.create({ id: a });
      expect([await app.read(a), await app.read(b)]).toEqual([[], [b]]);
    });

    it('takes new credentials with no restart, and lets old connections finish', async () => {
      const { a, cluster, ...world } = await newWorld(engine, isolation);
      const { user, password } = await cluster.createRole('own');
      const tenants = [{ id: a, dataSources: { default: { username: user, password } } }];
      const app = await world.start([], undefined, { tenants });
      const [begun, finish] = [gate(), gate()];
      const idSql = `SELECT ${engine === 'postgres' ? 'pg_backend_pid' : 'connection_id'}() AS id`;
      const slow = app.as(a, () =>
        app.db.transaction(async (manager) => {
          await manager.insert(Note, { text: 'old' });
          begun.open();
          await finish.opened;
          return Number((await manager.query(idSql))[0].id);
        }),
      );
      await Promise.race([begun.opened, slow]);
      await world.sql(
        `ALTER USER ${user} ${engine === 'postgres' ? 'PASSWORD' : 'IDENTIFIED BY'} 'second'`,
      );
      const details = await app.manager.update(a, {
        dataSources: { default: { password: 'second' } },
      });
      expect(JSON.stringify(details)).not.toMatch(new RegExp(`second|${user}`));
      await app.write(a, 'new');
      finish.open();
      const sessions =
        engine === 'postgres'
          ? 'pg_stat_activity WHERE pid'
          : 'information_schema.processlist WHERE id';
      const old = `SELECT 1 FROM ${sessions} = ${await slow}`;
      // Well below the idle timeout, which would close it too.
      await waitFor(
        'the old connection to close',
        async () => (await world.sql(old)).length === 0,
        20_000,
      );
      expect(await app.read(a)).toEqual(['new', 'old']);
    });
  });

  it('tells of each change, and merges an update key by key', async () => {
    const { a, ...world } = await newWorld(engine, 'schema');
    const { manager } = await world.start([]);
    const events: string[] = [];
    manager.events.subscribe(({ type, tenant }) => events.push(`${type} ${tenant.id}`));
    await manager.create({ id: a, description: 'd', settings: { x: 1, y: 2, z: { p: 1 } } });
    const updated = await manager.update(a, {
      description: null,
      settings: { x: null, z: { q: 1 } },
    });
    expect([updated.description, updated.settings]).toEqual([undefined, { y: 2, z: { q: 1 } }]);
    for (const changes of [{ status: 'active' }, { name: 7 }, { settings: { f: () => 1 } }, null])
      expect(await codeOf(() => manager.update(a, changes as never))).toBe('TENANT_INVALID');
    await manager.suspend(a);
    await manager.resume(a);
    await manager.remove(a);
    for (const method of ['suspend', 'resume', 'remove'] as const)
      expect(await codeOf(() => manager[method](a))).toBe('TENANT_UNKNOWN');
    const types = ['created', 'updated', 'suspended', 'resumed', 'removed'];
    expect(events).toEqual(types.map((type) => `${type} ${a}`));
  });

  it("never drops a source's own database, and then changes nothing", async () => {
    const { a, cluster, ...world } = await newWorld(engine, 'database');
    const database = await cluster.createDatabase('catalog');
    const app = await start({
      tenants: [{ id: a, dataSources: { default: { database } } }],
      dataSources: {
        default: world.source(),
        catalog: { type: engine, url: cluster.primary.url({ database }), entities: [] },
      },
    });
    await app.write(a);
    await expect(app.manager.remove(a, { drop: true })).rejects.toThrow(/"catalog".*never dropped/);
    expect(await app.read(a)).toEqual([a]);
  });

  it("checks a row tenant's own role before it serves that tenant", async () => {
    const { a, b, cluster, ...world } = await newWorld(engine, 'row');
    const app = await world.start([a, b]);
    await app.write(b);
    const { dialect, address } = cluster.primary;
    const superuser = { username: dialect.superuser, password: address.password };
    await app.manager.update(a, { dataSources: { default: superuser } });
    expect(await codeOf(() => app.read(a))).toBe('DATA_SOURCE_UNAVAILABLE');
    expect(app.logs.join()).toMatch(/ISOLATION_UNSAFE/);
    expect(await app.read(b)).toEqual([b]);
  });
});

describeWith('postgres', "a tenant's own database", () => {
  it("cannot hold another tenant's schema, whichever came first", async () => {
    const { a, b, cluster, ...world } = await newWorld('postgres', 'schema');
    const database = await cluster.createDatabase('both');
    const inSchema = { id: a, dataSources: { default: { database } } };
    const whole = { id: b, dataSources: { default: { database, isolation: 'database' as const } } };
    for (const tenants of [
      [inSchema, whole],
      [whole, inSchema],
    ])
      expect(await codeOf(() => world.start([], undefined, { tenants }))).toBe('TENANT_EXISTS');
  });
});

describeWith('sqlite', "a tenant's life on SQLite", () => {
  let folder: string;
  beforeEach(async () => void (folder = await mkdtemp(join(tmpdir(), 'tenancy-'))));
  afterEach(() => rm(folder, { recursive: true, force: true }));

  const open = (database: string, failing = new Set<string>()) =>
    start({
      tenants: [],
      dataSources: {
        default: {
          type: 'better-sqlite3',
          database,
          isolation: 'database',
          entities: [Note],
          migrations: [CreateNotes],
        },
      },
      seed: async (tenant, app) => {
        await seedNote(tenant, app);
        if (failing.delete(tenant.id)) throw new Error('no seeds');
      },
    });

  it('makes, keeps, adopts and drops a file per tenant', async () => {
    const app = await open(join(folder, 'app.db'), new Set(['a']));
    const file = join(folder, 'tenant_a.db');
    await expect(app.manager.create({ id: 'a' })).rejects.toThrow('no seeds');
    expect(existsSync(file)).toBe(false);
    for (const id of ['a', 'b']) await app.manager.create({ id });
    await app.write('a');
    await app.as('a', () => app.db.manager.delete(Note, { text: 'seed a' }));
    await app.manager.remove('a');
    expect(await codeOf(() => app.manager.create({ id: 'a' }))).toBe('TENANT_EXISTS');
    await app.manager.create({ id: 'a' }, { adopt: true });
    expect(await app.read('a')).toEqual(['a', 'seed a']);
    await app.manager.remove('a', { drop: true });
    expect(existsSync(file)).toBe(false);
    expect(await app.read('b')).toEqual(['seed b']);
  });

  it('keeps a database in memory across suspend and resume', async () => {
    const app = await open(':memory:');
    for (const id of ['a', 'b']) await app.manager.create({ id });
    await app.manager.suspend('a');
    await app.manager.resume('a');
    expect([await app.read('a'), await app.read('b')]).toEqual([['seed a'], ['seed b']]);
    await app.write('a');
    await app.manager.remove('a', { drop: true });
    await app.manager.create({ id: 'a' });
    expect(await app.read('a')).toEqual(['seed a']);
  });
});
