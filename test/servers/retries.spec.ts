import { afterCommit, afterRollback, Transactional } from 'nestjs-typeorm-tenancy';
import { defer, lastValueFrom, type Observable, toArray } from 'rxjs';
import type { Repository } from 'typeorm';
import { boot, codeOf, sandbox, type TestApp } from '../support/app';
import { gate, Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, Relay, sharedCluster } from '../support/servers';

type Work = () => Promise<unknown>;

class Retrying {
  @Transactional({ retries: 2 }) async run(work: Work) {
    return await work();
  }
  @Transactional({ retries: 20, isolationLevel: 'SERIALIZABLE' }) async serializable(work: Work) {
    return await work();
  }
  @Transactional({ retries: 2 }) stream(work: Work): Observable<unknown> {
    return defer(work);
  }
}
const retrying = new Retrying();

it.each([-1, 1.5, 101, NaN])('refuses retries: %d', (retries) => {
  expect(() => Transactional({ retries })).toThrow(/retries must be a whole number/);
});

describeEachEngine('@Transactional({ retries })', (engine) => {
  let test: TestApp;
  let relay: Relay;
  let id: string;
  let items: Repository<Item>;

  /** Has the server raise its error for a lost race. */
  const conflict = () =>
    test.db.query(
      engine === 'postgres'
        ? "DO $$ BEGIN RAISE 'lost' USING ERRCODE = '40001'; END $$"
        : "SIGNAL SQLSTATE '40001' SET MYSQL_ERRNO = 1213",
    );
  const asTenant = (work: Work) => async () => void (await test.as(id, work));

  beforeAll(async () => {
    const cluster = sharedCluster(engine);
    const box = await sandbox(cluster);
    relay = await new Relay(cluster.primary).start();
    id = box.id('a');
    const source = box.source({ isolation: 'schema', entities: [Item] });
    const dataSources = { default: { ...source, url: relay.via(source.url!) } };
    test = await boot({ tenants: [{ id }], dataSources });
    items = test.db.getRepository(Item);
  });

  beforeEach(asTenant(() => items.clear()));

  afterAll(async () => {
    await test?.close();
    relay?.stop();
  });

  it(
    "runs the victim of a deadlock again, and only the last attempt's afterCommit hooks",
    asTenant(async () => {
      const rows = await items.save([{ name: 'x' }, { name: 'y' }]);
      const gates = [gate(), gate()];
      const events: string[] = [];
      const lock = (index: number) =>
        items.findOne({ where: { id: rows[index].id }, lock: { mode: 'pessimistic_write' } });
      const cross = (own: number) =>
        retrying.run(async () => {
          afterCommit(() => events.push('commit'));
          afterRollback(() => events.push('rollback'));
          await items.insert({ name: `by-${own}` });
          await lock(own);
          gates[own].open();
          await gates[1 - own].opened;
          await lock(1 - own);
        });
      await Promise.all([cross(0), cross(1)]);
      expect(events.sort()).toEqual(['commit', 'commit', 'rollback']);
      expect(await namesIn(items)).toEqual(['by-0', 'by-1', 'x', 'y']);
    }),
  );

  it(
    'gets serializable rivals through, one after another',
    asTenant(async () => {
      const next = async () => items.insert({ name: `${await items.count()}-${Math.random()}` });
      await Promise.all([1, 2, 3].map(() => retrying.serializable(next)));
      expect((await namesIn(items)).map((name) => name[0])).toEqual(['0', '1', '2']);
    }),
  );

  it(
    "gives up after its retries, with the database's error",
    asTenant(async () => {
      const work = jest.fn(conflict);
      await expect(retrying.run(work)).rejects.toMatchObject({ name: 'QueryFailedError' });
      expect(work).toHaveBeenCalledTimes(3);
    }),
  );

  it(
    'retries only where the transaction starts',
    asTenant(async () => {
      const work = jest.fn(conflict);
      await expect(within.required(() => retrying.run(work))).rejects.toThrow();
      expect(work).toHaveBeenCalledTimes(1);
      await expect(retrying.run(() => retrying.run(() => within.nested(work)))).rejects.toThrow();
      expect(work).toHaveBeenCalledTimes(1 + 3);
    }),
  );

  it(
    'retries an Observable, and a conflict that the method wrapped in its own error',
    asTenant(async () => {
      let attempts = 0;
      const work = async () => {
        await items.insert({ name: 'once' });
        if (++attempts < 3) await conflict().catch(() => Promise.reject(new Error('Try later')));
        return attempts;
      };
      expect(await lastValueFrom(retrying.stream(work).pipe(toArray()))).toEqual([3]);
      expect(await namesIn(items)).toEqual(['once']);
    }),
  );

  it(
    'does not retry another failure',
    asTenant(async () => {
      const work = jest.fn(() => items.insert([{ name: 'twice' }, { name: 'twice' }]));
      await expect(retrying.run(work)).rejects.toThrow(/duplicate/i);
      expect(work).toHaveBeenCalledTimes(1);
    }),
  );

  it(
    'never repeats a commit whose outcome is unknown, even after a conflict in a savepoint',
    asTenant(async () => {
      const work = jest.fn(async () => {
        await items.insert({ name: 'in doubt' });
        await codeOf(() => within.nested(conflict));
        relay.cutAfter = /COMMIT/;
      });
      await expect(retrying.run(work)).rejects.toMatchObject({ outcomeUnknown: true });
      expect(work).toHaveBeenCalledTimes(1);
      expect(await namesIn(items)).toEqual(['in doubt']);
    }),
  );
});
