import { Watchdog } from '../../libs/tenancy/src/pools/watchdog';
import { fixtures } from '../isolation/fixture';
import { codeOf } from '../support/app';
import { FaultyProxy } from '../support/faulty-proxy';
import {
  describeWith,
  type PgBouncer,
  sharedCluster,
  startPgBouncer,
  waitFor,
} from '../support/servers';

describeWith(['postgres', 'pgbouncer'], 'a pooler whose backends are all busy', () => {
  const fixture = fixtures('postgres');
  let bouncer: PgBouncer;

  beforeAll(async () => {
    bouncer = await startPgBouncer(sharedCluster('postgres').primary, { poolSize: 1 });
  });
  afterAll(() => bouncer?.remove());

  async function filled(seconds: number, waitTimeoutMs: number) {
    const f = await fixture('schema');
    const url = bouncer.url({ database: f.database, ...f.role });
    const { db, as, logs } = await f.start({ url, pool: { waitTimeoutMs } });
    const query = (id: string, sql: string) => codeOf(() => as(id, () => db.query(sql)));
    const slow = query(f.a, `SELECT pg_sleep(${seconds})`);
    const sleepers = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    await waitFor('the slow statement', async () => (await f.admin(sleepers)).length > 0);
    return { ...f, url, slow, logs, next: () => query(f.b, 'SELECT 1') };
  }

  it('is no outage: statements run to their end, and new connections wait their turn', async () => {
    const { slow, next, logs } = await filled(8, 60_000);
    expect(await Promise.all([slow, next(), next()])).toEqual(Array(3).fill('no error'));
    expect(logs.join()).not.toMatch(/Cut a connection|Cannot connect/);
  });

  it("lets an instance's first connection wait too", async () => {
    const { slow, start, url, b } = await filled(3, 60_000);
    const { db, as } = await start({ url, synchronize: false, connectTimeoutMS: 500 });
    expect(await as(b, () => db.query('SELECT 1 AS one'))).toEqual([{ one: 1 }]);
    expect(await slow).toBe('no error');
  });

  it('is given up in the end, since a silent database behind it looks the same', async () => {
    const f = await fixture('schema');
    const relay = await new FaultyProxy(f.cluster.primary).start();
    const behind = Object.create(f.cluster.primary, { port: { value: relay.port } });
    const own = await startPgBouncer(behind, { poolSize: 2 });
    const tick = Reflect.get(Watchdog.prototype, 'tick');
    const faster = jest.spyOn(Watchdog.prototype, 'tick').mockImplementation(function (
      this: Watchdog,
    ) {
      for (let count = 0; count < 10; count++) tick.call(this);
    });
    try {
      const { db, as, logs } = await f.start({ url: own.url({ database: f.database }) });
      const read = () => codeOf(() => as(f.a, () => db.query('SELECT 1')));
      expect(await read()).toBe('no error');
      relay.frozen = true;
      expect(await read()).toBe('DATA_SOURCE_UNAVAILABLE');
      expect(logs.join()).toMatch(/Cut a connection.* 1\d{5} ms/);
    } finally {
      faster.mockRestore();
      relay.stop();
      await own.remove();
    }
  });

  it('gives POOL_EXHAUSTED after the wait that the pool allows', async () => {
    const { slow, next } = await filled(3, 500);
    expect([await next(), await slow, await next()]).toEqual([
      'POOL_EXHAUSTED',
      'no error',
      'no error',
    ]);
  });
});
