import type { TenancyDataSourceOptions } from 'nestjs-typeorm-tenancy';
import { boot, type Sandbox, sandbox, type TestApp } from '../support/app';
import { gate, Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, Relay, sharedCluster } from '../support/servers';

describeEachEngine('the connection that a tenant gets', (engine) => {
  const cluster = sharedCluster(engine);
  let box: Sandbox;
  let test: TestApp;
  let ids: [string, string];

  async function start(options: TenancyDataSourceOptions) {
    const source = box.source({ entities: [Item], ...options });
    test = await boot({ tenants: ids.map((id) => ({ id })), dataSources: { default: source } });
    for (const id of ids) await test.as(id, () => test.db.manager.insert(Item, { name: id }));
  }

  const select = async (expression: string) =>
    (await test.db.createQueryBuilder().select(expression, 'value').fromDummy().getRawOne()).value;
  const backend = () => select(engine === 'postgres' ? 'pg_backend_pid()' : 'CONNECTION_ID()');
  const names = (id: string) => test.as(id, () => namesIn(test.db.getRepository(Item)));

  /** Holds a connection in a transaction, until `end` is called. */
  async function hold(id: string) {
    const [began, ended] = [gate(), gate()];
    const work = () => backend().then((held) => (began.open(), ended.opened.then(() => held)));
    const done = test.as(id, () => within.required(work));
    await began.opened;
    return { end: () => (ended.open(), done) };
  }

  beforeEach(async () => {
    box = await sandbox(cluster);
    ids = [box.id('a'), box.id('b')];
  });

  afterEach(() => test?.close());

  it.each(['schema', 'row'] as const)(
    'is the one it had last, under %s isolation',
    async (isolation) => {
      await start({ isolation, poolSize: 2 });
      const held = [await hold(ids[0]), await hold(ids[1])];
      const own = [await held[0]!.end(), await held[1]!.end()];
      expect(own[0]).not.toBe(own[1]);
      for (const index of [0, 1, 0, 0, 1])
        expect(await test.as(ids[index]!, backend)).toBe(own[index]);
    },
  );

  it('is another, if its own stays busy', async () => {
    await start({ isolation: 'schema', poolSize: 2, pool: { maxSchemas: 2 } });
    const [first, second] = [await hold(ids[0]), await hold(ids[1])];
    const [, other] = [await first.end(), await second.end()];
    const busy = await hold(ids[0]);
    expect(await test.as(ids[0], backend)).toBe(other);
    await busy.end();
  });

  if (engine === 'postgres') return;

  it.each(['schema', 'row'] as const)(
    'is not bound twice for it, under %s isolation',
    async (isolation) => {
      const relay = await new Relay(cluster.primary).start();
      try {
        await start({ isolation, poolSize: 1, url: relay.via(box.source().url!) });
        const before = await test.as(ids[0], backend);
        await names(ids[0]);
        relay.cutAt = /USE |@tenancy_tenant_id/;
        expect(await names(ids[0])).toEqual([ids[0]]);
        expect(await test.as(ids[0], backend)).toBe(before);
        // Another tenant does send a binding, which loses the connection.
        expect(await names(ids[1])).toEqual([ids[1]]);
        expect(await test.as(ids[1], backend)).not.toBe(before);
      } finally {
        await test.close();
        relay.stop();
      }
    },
  );

  it('is bound again after a function that has changed its tenant', async () => {
    await start({ isolation: 'row', poolSize: 1 });
    const swap = `${box.database}_rows.swap()`;
    await cluster.primary.query(
      `CREATE FUNCTION ${swap} RETURNS int DETERMINISTIC RETURN (@tenancy_tenant_id := '${ids[1]}') IS NULL`,
    );
    for (const call of [() => select(swap), () => test.db.query(`SELECT ${swap}`)]) {
      await test.as(ids[0], call);
      expect(await names(ids[0])).toEqual([ids[0]]);
    }
  });
});
