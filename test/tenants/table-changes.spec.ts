import {
  describeEachEngine,
  describeWith,
  type Engine,
  Relay,
  sharedCluster,
  startCluster,
  startPgBouncer,
  waitFor,
} from '../support/servers';
import { cleanups, code, gate, logged, NEVER_MS, newRegistry, start } from './table-store';

describeEachEngine('The tenant table', (engine) => {
  let registry: Awaited<ReturnType<typeof newRegistry>>;
  const dump = async () => JSON.stringify(await registry.sql('SELECT * FROM tenancy_tenants'));
  beforeEach(async () => {
    registry = await newRegistry(engine);
  });

  describe('changes', () => {
    it('tells another instance of each change, by id', async () => {
      const [a, b] = await Promise.all([registry.instance(), registry.instance({ listen: false })]);
      await a.store.create({ id: 'Acme' });
      await waitFor('the creation', () => b.changes.length === 1);
      await a.store.update('acme', (record) => ({ ...record, status: 'suspended' }));
      await waitFor('the update', () => b.changes.length === 2);
      await a.store.remove('acme');
      await waitFor('the removal', () => b.changes.length === 3);
      expect(b.changes).toEqual(['acme', 'acme', 'acme']);
    });

    it('bounds the log, and tells an instance that fell behind it that any may have changed', async () => {
      const [a, b] = await Promise.all([registry.instance(), registry.instance()]);
      await registry.sql('UPDATE tenancy_registry SET revision = 5000');
      await a.store.create({ id: 'acme' });
      await waitFor('the change', () => b.changes.length > 0);
      expect(b.changes).toEqual([undefined]);
      expect(await registry.sql('SELECT id_key FROM tenancy_changes')).toEqual([
        { id_key: 'acme' },
      ]);
    });

    it('flushes nothing while the server is down, and follows again afterwards', async () => {
      const cluster = await startCluster(engine, { replicas: 0 });
      cleanups.push(() => cluster.stop());
      const a = await start(engine, cluster.primary.url());
      const b = await start(engine, cluster.primary.url());
      await cluster.primary.stop();
      await expect(b.store.get('acme')).rejects.toMatchObject(code('DATA_SOURCE_UNAVAILABLE'));
      await waitFor('a warning', () => logged.some((line) => line.includes('delayed')));

      await cluster.primary.start();
      await a.store.create({ id: 'acme' });
      await waitFor('the change', () => b.changes.length > 0);
      expect(b.changes).toEqual(['acme']);
    });
  });

  describe('lock', () => {
    it('lets one caller lock an id at a time, across instances', async () => {
      const [a, b] = await Promise.all([registry.instance(), registry.instance()]);
      await a.store.create({ id: 'acme', settings: { n: 0 } });
      const add = ({ store }: Instance, id: string) =>
        store.lock(id, async () => {
          const n = Number((await store.get('acme'))?.settings?.n) + 1;
          await store.update('acme', (record) => ({ ...record, settings: { n } }));
        });
      await Promise.all([1, 2, 3, 4, 5].flatMap(() => [add(a, 'acme'), add(b, 'ACME')]));
      expect((await a.store.get('acme'))?.settings).toEqual({ n: 10 });
    });

    it.each([2, 3, 10])('runs 30 locks through a pool of %i', async (poolSize) => {
      const { store } = await registry.instance({ poolSize });
      const ids = Array.from({ length: 30 }, (_, n) => `t${n}`);
      await Promise.all(ids.map((id) => store.lock(id, () => store.create({ id }))));
      expect(await store.list()).toHaveLength(30);
    });

    it('gives up waiting, blocks no other id, and is free after a throw', async () => {
      const a = await registry.instance();
      const b = await registry.instance({ lockTimeoutMs: 200 });
      const [entered, finish] = [gate(), gate()];
      const holding = a.store.lock('acme', async () => {
        entered.open();
        await finish.opened;
        throw new Error('mine');
      });
      await entered.opened;
      const run = (id: string) => b.store.lock(id, () => Promise.resolve('ran'));
      await expect(run('acme')).rejects.toMatchObject(code('POOL_EXHAUSTED', /"acme"/));
      expect(await run('globex')).toBe('ran');

      finish.open();
      await expect(holding).rejects.toThrow('mine');
      expect(await run('acme')).toBe('ran');
    });

    it('is freed when its connection dies, and then does not report success', async () => {
      const { store } = await registry.instance();
      const holding = store.lock('acme', async () => {
        await endConnections(engine, registry.database);
        const other = await registry.instance();
        await other.store.lock('acme', () => other.store.create({ id: 'acme' }));
      });
      await expect(holding).rejects.toThrow(/lock for the tenant "acme" was lost/);
      expect(await dump()).toContain('acme');
    });

    it('refuses a pool in which it would deadlock', async () => {
      const { store } = await registry.instance({ poolSize: 1 });
      await expect(store.lock('acme', () => store.list())).rejects.toThrow(/poolSize/);
    });
  });
});

async function endConnections(engine: Engine, database: string): Promise<void> {
  const { query } = sharedCluster(engine).primary;
  if (engine === 'postgres') {
    const sql = 'SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = $1';
    await query(sql, [database]);
    return;
  }
  const sql = 'SELECT id FROM information_schema.processlist WHERE db = ?';
  for (const { id } of await query(sql, [database])) await query('KILL ?', [id]);
}

describeWith('postgres', 'The tenant table on PostgreSQL alone', () => {
  it('hears of a change without polling, also after its connection was lost', async () => {
    const registry = await newRegistry('postgres');
    const { changes } = await registry.instance({ pollIntervalMs: NEVER_MS });
    const create = async (id: string) => {
      const { store } = await registry.instance({ listen: false });
      await store.create({ id });
      await waitFor(`news of ${id}`, () => changes.includes(id));
    };
    await create('first');
    await endConnections('postgres', registry.database);
    await create('second');
    expect(changes).toEqual(['first', 'second']);
  });

  it('follows again after a connection is lost in one packet with the end of its log-in', async () => {
    const registry = await newRegistry('postgres');
    const { primary } = sharedCluster('postgres');
    const relay = await new Relay(primary).start();
    cleanups.push(() => Promise.resolve(relay.stop()));
    const url = relay.via(primary.url({ database: registry.database }));
    const { changes } = await start('postgres', url);
    // The server states its settings as it ends a log-in.
    relay.holdAt = /server_version/;
    await endConnections('postgres', registry.database);
    await waitFor('a log-in', () => relay.holdAt === undefined);
    await endConnections('postgres', registry.database);

    await (await registry.instance()).store.create({ id: 'acme' });
    await waitFor('the change', () => changes.length > 0);
    expect(changes).toEqual(['acme']);
  });

  it('does not hold up CREATE INDEX CONCURRENTLY while a lock is held', async () => {
    const registry = await newRegistry('postgres');
    const { store } = await registry.instance();
    await registry.sql('CREATE TABLE note (id int)');
    await store.lock('acme', () => registry.sql('CREATE INDEX CONCURRENTLY by_id ON note (id)'));
    const valid = `SELECT indisvalid FROM pg_index WHERE indexrelid = 'by_id'::regclass`;
    expect(await registry.sql(valid)).toEqual([{ indisvalid: true }]);
  });
});

describeWith(['postgres', 'pgbouncer'], 'The tenant table behind PgBouncer', () => {
  it('migrates, locks and spreads changes in transaction mode', async () => {
    const { database, sql } = await newRegistry('postgres');
    const pgbouncer = await startPgBouncer(sharedCluster('postgres').primary, { poolSize: 5 });
    cleanups.push(() => pgbouncer.remove());
    const instance = () => start('postgres', pgbouncer.url({ database }), { lockTimeoutMs: 3_000 });
    const [a, b] = await Promise.all([instance(), instance()]);

    await a.store.lock('acme', async () => {
      await expect(b.store.lock('acme', () => b.store.list())).rejects.toThrow(/not free/);
      await a.store.create({ id: 'acme' });
    });
    await waitFor('the change', () => b.changes.includes('acme'));
    const locks = `SELECT 1 FROM pg_locks JOIN pg_database d ON d.oid = database
      WHERE locktype = 'advisory' AND datname = current_database()`;
    expect(await sql(locks)).toEqual([]);
  });
});
