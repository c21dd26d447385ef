import { Controller, Post } from '@nestjs/common';
import { type TenancyDataSourceOptions, TenantDataSources } from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { boot, portOf, type Sandbox, sandbox, type TestApp } from '../support/app';
import { Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeWith, type OwnedCluster, startCluster, waitFor } from '../support/servers';

@Controller()
class Items {
  constructor(private readonly db: DataSource) {}

  @Post() insert() {
    return this.db.manager.insert(Item, { name: String(Math.random()) });
  }
}

describeWith('postgres', 'a PostgreSQL standby', () => {
  let cluster: OwnedCluster;
  let box: Sandbox;
  let test: TestApp;
  let id: string;

  const asSuperuser = async (sql: string) => {
    await cluster.primary.query(sql, [], { database: box.database });
    await cluster.waitUntilCaughtUp();
  };
  const port = () => portOf(test.db);
  const names = () => within.readOnly(() => namesIn(test.db.getRepository(Item)));

  async function start(options: TenancyDataSourceOptions = {}) {
    const replicas = { replicas: box.replicas, replicaCheckIntervalMs: 50 };
    const source = box.source({ entities: [Item], ...replicas, ...options });
    const tenancy = { tenants: [{ id }], dataSources: { default: source } };
    test = await boot(tenancy, { controllers: [Items], listen: 'express' });
    await cluster.waitUntilCaughtUp();
    await waitFor(
      'the replica',
      async () => (await within.readOnly(port)) === cluster.replica.port,
    );
  }

  beforeAll(async () => void (cluster = await startCluster('postgres')));
  beforeEach(async () => {
    box = await sandbox(cluster);
    id = box.id('a');
  });
  afterEach(async () => {
    await test?.close();
    await cluster.replica.resumeReplay();
  });
  afterAll(() => cluster?.stop());

  it('leaves to the primary the reads that it cannot do', async () => {
    await start();
    await asSuperuser(
      'CREATE UNLOGGED TABLE scratch AS SELECT 1; GRANT SELECT ON scratch TO PUBLIC',
    );
    const after = (sql: string) => () => test.db.query(sql).then(port);
    const primary = cluster.primary.port;
    expect(await within.readOnly(() => within.serializable(port))).toBe(primary);
    expect(
      await within.readOnly(() =>
        test.db.transaction('SERIALIZABLE', (m) => portOf(m, 'postgres')),
      ),
    ).toBe(primary);
    for (const sql of ['TABLE scratch', 'SELECT pg_current_wal_lsn()', 'SELECT txid_current()']) {
      expect(await within.readOnly(() => test.db.query(sql))).toHaveLength(1);
      expect(await within.readOnlyTransaction(after(sql))).toBe(primary);
    }
    // A transaction that has read on the standby stays there.
    await expect(
      within.readOnlyTransaction(() => port().then(after('TABLE scratch'))),
    ).rejects.toThrow('unlogged');
    expect(await within.readOnlyTransaction(port)).toBe(cluster.replica.port);
  });

  it("is not read past a commit that did not wait, or a write by the app's own function", async () => {
    await start();
    await asSuperuser(`CREATE FUNCTION to_archive(name text) RETURNS void LANGUAGE sql AS $$
      SELECT set_config('synchronous_commit', 'off', true); INSERT INTO item (name) VALUES (name) $$`);
    await cluster.replica.pauseReplay();
    const writes = {
      local: () =>
        within.required(async () => {
          await test.db.query('SET LOCAL synchronous_commit = off');
          await test.db.manager.insert(Item, { name: 'local' });
        }),
      inside: () => test.db.query("SELECT to_archive('inside')"),
    };
    for (const [name, write] of Object.entries(writes)) {
      expect(await test.as(id, () => write().then(names))).toContain(name);
      await cluster.replica.resumeReplay();
      await asSuperuser('CREATE TABLE flushed (); DROP TABLE flushed');
      await cluster.replica.pauseReplay();
    }
  });

  it.each([
    ['the replica', 'pg_last_wal_replay_lsn(), pg_last_xact_replay_timestamp()'],
    ['the primary', 'pg_current_wal_flush_lsn(), pg_current_wal_lsn(), pg_control_system()'],
  ])(
    'serves, and the log says once what is off, if %s hides its position',
    async (_, functions) => {
      await asSuperuser(`REVOKE EXECUTE ON FUNCTION ${functions} FROM PUBLIC`);
      await start({ maxLag: 1 });
      await cluster.replica.pauseReplay();
      for (const name of ['a', 'b', 'c']) {
        const own = await test.as(id, () => test.db.manager.insert(Item, { name }).then(names));
        expect(own).toContain(name);
        expect(await names()).toEqual([]);
      }
      expect(test.app.get(TenantDataSources).stats().replicas).toMatchObject([
        { state: 'healthy' },
      ]);
      expect(test.logs.filter((line) => line.includes('maxLag is not enforced'))).toHaveLength(1);
    },
  );

  it('is not kept idle by a token with a position that no server has', async () => {
    await start();
    const tokenAfter = async (headers: Record<string, string>) =>
      (await fetch(test.url, { method: 'POST', headers })).headers.get('x-consistency-token')!;
    const [server, expiry] = (await tokenAfter({})).split('.');
    const impossible = Buffer.from('FFFF/0').toString('base64url');
    const renewed = await tokenAfter({
      'x-consistency-token': `${server}.${expiry}.${impossible}`,
    });
    expect(Buffer.from(renewed.split('.')[2], 'base64url').toString()).toMatch(/^0\/[0-9A-F]+$/);
  });
});
