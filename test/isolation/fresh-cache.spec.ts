import type { DataSource, QueryRunner } from 'typeorm';
import { currentContext, outsideContext } from '../../libs/tenancy/src/context/context';
import { readToken, writeToken } from '../../libs/tenancy/src/context/consistency-token';
import { portOf, type TestApp } from '../support/app';
import { gate, Item } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, describeWith, waitFor } from '../support/servers';
import { fixtures } from './fixture';

const CACHE = { id: 'names', milliseconds: 600_000 };

const read = async (db: Pick<DataSource, 'manager'>, cache: typeof CACHE | number = CACHE) =>
  (await db.manager.find(Item, { cache }))[0]?.name;
const write = (db: Pick<DataSource, 'manager'>, name: string) =>
  db.manager.updateAll(Item, { name });
const remove = (db: DataSource, runner?: QueryRunner) =>
  db.queryResultCache!.remove([CACHE.id], runner);

describeEachEngine('the query cache beside writes', (engine) => {
  const fixture = fixtures(engine);
  let app: TestApp;
  let other: TestApp;
  let a: string;
  let admin: (sql: string) => Promise<unknown>;

  /** A request of its own, on another instance. */
  const elsewhere = (cache?: number) =>
    outsideContext(() => other.as(a, () => read(other.db, cache)));

  beforeEach(async () => {
    const made = await fixture('row');
    ({ a, admin } = made);
    app = await made.start({ entities: [Item], cache: true });
    other = await made.start({ entities: [Item], cache: true, synchronize: false });
    await app.as(a, () => app.db.manager.insert(Item, { name: 'old' }));
  });

  it('gives a writer its write with no removal, and then serves it from the cache again', async () => {
    expect([await elsewhere(), await elsewhere(600_000)]).toEqual(['old', 'old']);
    await app.as(a, async () => {
      await write(app.db, 'new');
      expect([await read(app.db), await read(app.db, 600_000)]).toEqual(['new', 'new']);
      await admin("UPDATE item SET name = 'unseen'");
      expect(await read(app.db)).toBe('new');
    });
    expect(await elsewhere()).toBe('new');
  });

  it("counts a write on a runner of another request's, or on the driver's client", async () => {
    const foreign = await app.as(a, () => app.db.createQueryRunner());
    expect(await elsewhere()).toBe('old');
    expect(await app.as(a, () => write(foreign, 'new').then(() => read(app.db)))).toBe('new');
    await foreign.release();
    await app.as(a, async () => {
      const runner = app.db.createQueryRunner();
      const client = await runner.connect();
      await read(app.db);
      await (client.promise?.() ?? client).query("UPDATE item SET name = 'raw'");
      await runner.release();
      expect(await read(app.db)).toBe('raw');
    });
  });

  it('neither serves nor stores inside a transaction', async () => {
    expect(await elsewhere()).toBe('old');
    const undone = async (db: Pick<DataSource, 'manager'>) => {
      await write(db, 'uncommitted');
      const names = [await read(db), await read(db, 600_000), await elsewhere(600_000)];
      throw new Error(names.join());
    };
    await app.as(a, async () => {
      const seen = 'uncommitted,uncommitted,old';
      await expect(within.required(() => undone(app.db))).rejects.toThrow(seen);
      await expect(app.db.transaction((manager) => undone({ manager }))).rejects.toThrow(seen);
    });
  });

  it.each([
    ['remove()', CACHE, remove],
    ['clear()', 600_000, (db: DataSource) => db.queryResultCache!.clear()],
  ])('keeps no refill that read before a write and %s', async (_, cache, removal) => {
    const [hasRead, mayStore] = [gate(), gate()];
    other.db.subscribers.push({
      afterQuery({ query }) {
        if (!/FROM .item/.test(query)) return undefined;
        hasRead.open();
        return mayStore.opened;
      },
    });
    const refill = other.as(a, () => read(other.db, cache));
    await hasRead.opened;
    await app.as(a, () => write(app.db, 'new').then(() => removal(app.db)));
    mayStore.open();
    expect(await refill).toBe('old');
    expect(await app.as(a, () => read(app.db, cache))).toBe('new');
  });

  it('repeats a removal when the transaction around it commits', async () => {
    const { db } = app;
    const beforeCommit = () => remove(db).then(() => elsewhere());
    await app.as(a, () => db.transaction((manager) => write({ manager }, '1').then(beforeCommit)));
    expect(await elsewhere()).toBe('1');
    await app.as(a, async () => {
      const runner = db.createQueryRunner();
      await runner.startTransaction();
      await write(runner, '2').then(beforeCommit);
      await runner.commitTransaction();
      await runner.release();
    });
    expect(await elsewhere()).toBe('2');
    db.subscribers.push({
      afterUpdate: ({ metadata }) => (metadata.target === Item ? beforeCommit() : undefined),
    });
    await app.as(a, () => db.manager.save(Item, { id: 1, name: '3' }));
    expect(await elsewhere()).toBe('3');
    db.subscribers.push({ afterTransactionCommit: () => Promise.reject(new Error('Too late')) });
    const save = () => db.manager.save(Item, { id: 1, name: '4' });
    await expect(app.as(a, save)).rejects.toThrow('Too late');
    expect(await elsewhere()).toBe('4');
  });
});

describeWith(['postgres'], 'the query cache beside a replica that lags', () => {
  const fixture = fixtures('postgres');

  it("serves a token's bearer its write, and refills from the primary after a removal", async () => {
    const { a, start, replicas, cluster } = await fixture('row');
    const { as, db } = await start({ entities: [Item], cache: true, splitReads: true, replicas });
    await as(a, () => db.manager.insert(Item, { name: 'old' }));
    expect(await as(a, () => within.primary(() => read(db)))).toBe('old');
    await cluster.waitUntilCaughtUp();
    const port = () => as(a, () => within.readOnly(() => portOf(db)));
    await waitFor('the replica to serve', async () => (await port()) === cluster.replica.port);
    const state = () => currentContext()!.requestState;
    await cluster.replica.query('SELECT pg_wal_replay_pause()');
    try {
      const token = await as(a, () => write(db, 'new').then(() => writeToken(state())));
      expect(await as(a, () => (readToken(state(), token), read(db)))).toBe('new');

      const unseen = { ...CACHE, id: 'unseen' };
      await as(a, () => db.queryResultCache!.remove([unseen.id]));
      expect(await as(a, () => read(db, unseen))).toBe('new');
      // Filling the cache is no write of the reader's.
      const fill = () => within.primary(() => read(db, 600_000));
      expect(await as(a, () => fill().then(() => writeToken(state())))).toBeUndefined();
    } finally {
      await cluster.replica.query('SELECT pg_wal_replay_resume()');
    }
  });
});
