import { fixtures } from '../isolation/fixture';
import { codeOf } from '../support/app';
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
    return { slow, logs, next: () => query(f.b, 'SELECT 1') };
  }

  it('is no outage: statements run to their end, and new connections wait their turn', async () => {
    const { slow, next, logs } = await filled(8, 60_000);
    expect(await Promise.all([slow, next(), next()])).toEqual(Array(3).fill('no error'));
    expect(logs.join()).not.toMatch(/Cut a connection|Cannot connect/);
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
