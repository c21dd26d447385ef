import { type EventEmitter, once } from 'node:events';
import { afterCommit, afterRollback, tenantTable } from 'nestjs-typeorm-tenancy';
import { boot, codeOf, type Sandbox, sandbox, type TestApp } from '../support/app';
import { Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeWith, Relay, sharedCluster, waitFor } from '../support/servers';

describeWith('postgres', 'A connection that is lost while it is held and idle', () => {
  let test: TestApp;
  let box: Sandbox;

  const onServer = (sql: string) => sharedCluster('postgres').primary.query(sql, [box.database]);
  const terminate = () =>
    onServer('SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = $1');

  beforeEach(async () => {
    box = await sandbox(sharedCluster('postgres'));
  });

  afterEach(() => test?.close());

  it('fails its transaction as an outage, and runs the rollback hooks', async () => {
    test = await boot({ dataSources: { default: box.source({ entities: [Item] }) } });
    const items = test.db.getRepository(Item);
    const [committed, rolledBack] = [jest.fn(), jest.fn()];
    const run = () =>
      within.required(async () => {
        afterCommit(committed);
        afterRollback(rolledBack);
        await items.insert({ name: 'lost' });
        const client: EventEmitter = await test.db.createQueryRunner().connect();
        await Promise.all([once(client, 'error'), terminate()]);
      });
    expect(await codeOf(run)).toBe('DATA_SOURCE_UNAVAILABLE');
    expect(committed).not.toHaveBeenCalled();
    expect(rolledBack).toHaveBeenCalledTimes(1);
    expect(await namesIn(items)).toEqual([]);
  });

  it('releases its query runner, as in TypeORM, and frees its place in the pool', async () => {
    test = await boot({ dataSources: { default: box.source({ entities: [], poolSize: 1 }) } });
    const runner = test.db.createQueryRunner();
    const client: EventEmitter = await runner.connect();
    await Promise.all([once(client, 'error'), terminate()]);
    expect(runner.isReleased).toBe(true);
    expect(await test.db.query('SELECT 1 AS one')).toEqual([{ one: 1 }]);
  });

  it('is replaced by the tenant table, which listens again', async () => {
    const url = sharedCluster('postgres').primary.url({ database: box.database });
    test = await boot({
      tenants: tenantTable({ dataSource: 'default' }),
      dataSources: { default: { type: 'postgres', url, entities: [] } },
    });
    const listeners = () =>
      onServer(`SELECT pid FROM pg_stat_activity WHERE datname = $1 AND query LIKE 'LISTEN%'`);
    const [first] = await listeners();
    expect(first).toBeDefined();
    await terminate();
    await waitFor('a new listener', async () =>
      (await listeners()).some(({ pid }) => pid !== first?.pid),
    );
  });

  it('does not end the process if the loss arrives in one packet with the end of its log-in', async () => {
    const { primary } = sharedCluster('postgres');
    const relay = await new Relay(primary).start();
    try {
      const url = relay.via(primary.url({ database: box.database }));
      const tenants = tenantTable({ dataSource: 'default' });
      test = await boot({
        tenants,
        dataSources: { default: { type: 'postgres', url, entities: [] } },
      });
      // The server states its settings as it ends a log-in. The tenant table logs in by itself.
      relay.holdAt = /server_version/;
      await terminate();
      await waitFor('a log-in', () => relay.holdAt === undefined);
      await terminate();
      await waitFor('the tenant table', () => tenants.list().catch(() => undefined));
      expect(await test.db.query('SELECT 1 AS one')).toEqual([{ one: 1 }]);
      await test.close();
    } finally {
      relay.stop();
    }
  });
});
