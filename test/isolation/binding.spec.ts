import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { Client } from 'pg';
import QueryStream from 'pg-query-stream';
import { codeOf, type TestApp } from '../support/app';
import { Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeWith, type PgBouncer, sharedCluster, startPgBouncer } from '../support/servers';
import { ENTITIES } from './entities';
import { fixtures, SHARED_POOL_ISOLATIONS } from './fixture';

const seed = ({ as, db }: TestApp, ids: string[]) =>
  Promise.all(ids.map((id) => as(id, () => db.manager.insert(Item, { name: id }))));

/** Counts a round trip whenever the server answers a client that has spoken since its last answer. */
async function countingProxy(port: number) {
  const count = { trips: 0 };
  const server = createServer((client) => {
    const backend = connect(port, '127.0.0.1');
    let asked = false;
    client.on('data', () => (asked = true));
    backend.on('data', () => {
      if (asked) count.trips++;
      asked = false;
    });
    client.on('error', () => backend.destroy()).pipe(backend);
    backend.on('error', () => client.destroy()).pipe(client);
  });
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  return {
    via: (url: string) => url.replace(`:${port}`, `:${(server.address() as AddressInfo).port}`),
    stop: () => void server.close(),
    tripsOf: async (work: () => Promise<unknown>) => {
      const before = count.trips;
      await work();
      return count.trips - before;
    },
  };
}

describeWith('postgres', 'the binding on PostgreSQL', () => {
  const fixture = fixtures('postgres');

  describe.each(SHARED_POOL_ISOLATIONS)('under %s isolation', (isolation) => {
    async function started() {
      const f = await fixture(isolation);
      const app = await f.start({ entities: [Item], poolSize: 1 });
      await seed(app, [f.a, f.b]);
      return { ...f, ...app, names: () => namesIn(app.db.getRepository(Item)) };
    }

    // An agent may add round trips of its own.
    const itAlone = globalThis.agent ? () => undefined : it;

    itAlone('adds no round trip to a read, raw SQL or a transaction', async () => {
      const { a, b, cluster, runtimeUrl, start } = await fixture(isolation);
      const proxy = await countingProxy(cluster.primary.port);
      const pool = { validateAfterMs: 600_000 };
      const app = await start({ entities: [Item], url: proxy.via(runtimeUrl), poolSize: 1, pool });
      await seed(app, [a, b]);
      const find = () => app.db.manager.find(Item);
      const raw = () => app.db.query('SELECT name FROM item');
      const trips = (id: string, work: () => Promise<unknown>) =>
        proxy.tripsOf(() => app.as(id, work));
      expect({
        find: await trips(a, find),
        findAsAnother: await trips(b, find),
        readOnly: await trips(a, () => within.readOnly(find)),
        beginFindCommit: await trips(b, () => within.required(find)),
        raw: await trips(a, raw),
        rawAsAnother: await trips(b, raw),
      }).toEqual({
        find: 1,
        findAsAnother: 1,
        readOnly: 1,
        beginFindCommit: 2,
        raw: 1,
        rawAsAnother: 1,
      });
      proxy.stop();
    });

    it('covers every statement of a text', async () => {
      const { a, b, as, db, names } = await started();
      await as(a, async () => {
        await db.query(
          "INSERT INTO item (name) VALUES ('x;'); UPDATE item SET name = name || '!' -- end",
        );
        await db.query("BEGIN; DELETE FROM item WHERE name = 'x;!'; COMMIT;");
        expect(await names()).toEqual([`${a}!`]);
      });
      expect(await as(b, names)).toEqual([b]);
    });

    it('refuses a text that goes on after its transaction has ended', async () => {
      const { a, as, db, names } = await started();
      await as(a, async () => {
        for (const end of ['COMMIT', 'rollback work', '/* c */ END', 'ABORT']) {
          const text = `DELETE FROM item; ${end}; SELECT * FROM item`;
          expect(await codeOf(() => db.query(text))).toBe('ISOLATION_UNSAFE');
        }
        for (const chain of ['COMMIT AND CHAIN', '/* c */ COMMIT AND CHAIN']) {
          const chained = () => db.transaction((manager) => manager.query(chain));
          expect(await codeOf(chained)).toBe('ISOLATION_UNSAFE');
        }
        await db.query(
          "SELECT '; COMMIT; x'; SELECT $$; END; y$$, CASE WHEN true THEN 1 END; SELECT 1",
        );
        expect(await names()).toEqual([a]);
      });
    });

    it('binds DO and CALL, also after they have committed', async () => {
      const { a, b, as, db, admin, names } = await started();
      const mark = "UPDATE item SET name = name || '!';";
      const body = `BEGIN ${mark} COMMIT; ${mark} END`;
      await admin(`CREATE PROCEDURE public.commits() LANGUAGE plpgsql AS $$ ${body} $$`);
      await as(a, async () => {
        await db.query('CALL public.commits()');
        await db.query(`-- note\nDO $$ ${body} $$`);
        await db.query(`DO $$ BEGIN ${mark} END $$`);
        expect(await names()).toEqual([`${a}!!!!!`]);
      });
      expect(await as(b, names)).toEqual([b]);
    });

    it('binds the client that QueryRunner.connect() returns', async () => {
      const { a, b, as, db } = await started();
      for (const id of [a, b]) {
        const runner = await as(id, () => db.createQueryRunner());
        const client = (await runner.connect()) as Client;
        expect((await client.query('SELECT name FROM item')).rows).toEqual([{ name: id }]);
        const config = { text: 'SELECT name FROM item WHERE $1', values: [true] };
        expect((await client.query(config)).rows).toEqual([{ name: id }]);
        const cursor = () => client.query(new QueryStream('SELECT name FROM item')).toArray();
        expect(await codeOf(cursor)).toBe('ISOLATION_UNSAFE');
        await runner.startTransaction();
        expect(await cursor()).toEqual([{ name: id }]);
        await runner.commitTransaction();
        await runner.release();
      }
    });

    it('is not replaced by a session setting that raw SQL left', async () => {
      const { a, b, as, db, names } = await started();
      await as(a, async () => {
        const runner = db.createQueryRunner();
        await runner.query(`SET search_path = "tenant_${b}"; SET tenancy.tenant_id = '${b}'`);
        expect(await runner.query('SELECT name FROM item')).toEqual([{ name: a }]);
        await runner.release();
      });
      expect(await as(b, names)).toEqual([b]);
    });
  });
});

describeWith(['postgres', 'pgbouncer'], 'behind PgBouncer in transaction mode', () => {
  const fixture = fixtures('postgres');
  let bouncer: PgBouncer;

  beforeAll(async () => {
    bouncer = await startPgBouncer(sharedCluster('postgres').primary, { poolSize: 1 });
  });
  afterAll(() => bouncer?.remove());

  describe.each(SHARED_POOL_ISOLATIONS)('under %s isolation', (isolation) => {
    /** The admin goes through PgBouncer too, and each role has a single backend. */
    async function started() {
      const f = await fixture(isolation);
      const { database, role } = f;
      const url = bouncer.url({ database, ...role });
      const options = { entities: [Item, ...ENTITIES], url, adminUrl: bouncer.url({ database }) };
      await (await f.start(options)).close();
      const app = await f.start(options);
      await seed(app, [f.a, f.b]);
      const outsider = (sql: string) => bouncer.query(sql, undefined, { database, ...role });
      return { ...f, ...app, url, outsider };
    }

    it('synchronizes, answers 2,000 interleaved reads rightly and leaves no setting', async () => {
      const { a, b, as, db, outsider, logs } = await started();
      const find = () => db.manager.find(Item);
      const reads: (() => Promise<{ name: string }[]>)[] = [
        find,
        () => db.query('SELECT name FROM item'),
        () => within.readOnly(find),
        () => within.required(find),
        async () => (await db.createQueryBuilder(Item, 'i').select('name').stream()).toArray(),
      ];
      const answers: string[] = [];
      const lanes = [a, b, a, b, a, b, a, b].map(async (id) => {
        for (let n = 0; n < 250; n++) {
          const rows = await as(id, reads[n % reads.length]!);
          answers.push(rows.map(({ name }) => name).join() === id ? 'own' : 'wrong');
        }
      });
      await Promise.all(lanes);
      expect(answers).toEqual(Array(2000).fill('own'));
      expect(logs.filter((line) => line.includes('Could not'))).toEqual([]);
      expect(
        await outsider(`SELECT current_setting('search_path') AS path,
          coalesce(current_setting('tenancy.tenant_id', true), '') AS tenant,
          current_setting('transaction_read_only') AS "readOnly"`),
      ).toEqual([{ path: '"$user", public', tenant: '', readOnly: 'off' }]);
    });

    it('denies a query with no tenant on the backend that a tenant just used', async () => {
      const { a, as, db, outsider } = await started();
      expect(await as(a, () => db.manager.count(Item))).toBe(1);
      const answer = await outsider('SELECT * FROM item').catch((error: Error) => error.message);
      expect(answer).toEqual(isolation === 'row' ? [] : 'relation "item" does not exist');
    });

    it("would show another tenant's rows if a session SET did the binding", async () => {
      const { a, b, url } = await started();
      const bind = (id: string) =>
        isolation === 'row'
          ? `SET tenancy.tenant_id = '${id}'`
          : `SET search_path = "tenant_${id}"`;
      const [ofA, ofB] = [new Client(url), new Client(url)];
      await Promise.all([ofA.connect(), ofB.connect()]);
      await ofA.query(bind(a));
      await ofB.query(bind(b));
      const { rows } = await ofA.query('SELECT name FROM item');
      await Promise.all([ofA.end(), ofB.end()]);
      expect(rows).toEqual([{ name: b }]);
    });
  });
});
