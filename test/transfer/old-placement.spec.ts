import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type * as library from 'nestjs-typeorm-tenancy';
import {
  DataSource,
  type EntitySubscriberInterface,
  EventSubscriber,
  type TransactionStartEvent,
} from 'typeorm';
import { buildRelease, RELEASE } from '../released/released-build';
import { codeOf } from '../support/app';
import { describeWith, sharedCluster, waitFor } from '../support/servers';
import { startTraffic } from './traffic';
import {
  casesFor,
  describeMoves,
  type Isolation,
  messageOf,
  newShop,
  PATIENT,
  to,
  trustCreators,
} from './world';

const away = (from: Isolation): Isolation => (from === 'row' ? 'database' : 'row');
const ADD_TAG = 'INSERT INTO tag (id) VALUES (?)';

let build: ReturnType<typeof buildRelease> | undefined;
afterAll(() => build?.remove());

describeMoves('The placement that a tenant has moved from', (engine) => {
  describe.each([...casesFor(engine, ['schema', 'database'] as const), 'row' as const])(
    'with the isolation %s',
    (from) => {
      it.each([false, true])(
        'sends an instance that has not heard on to the new one (dropOld: %s)',
        async (dropOld) => {
          const shop = await newShop(engine);
          const { a, app } = shop;
          await shop.create(a, from, 1);
          const deaf = () => shop.instance({}, { deaf: true });
          const instances = [await deaf(), await deaf(), await deaf(), await deaf()] as const;
          const [reader, writer, transactor, holder] = instances;
          for (const each of instances) await each.sql(a, 'SELECT * FROM tag');
          const runner = await holder.as(a, () => holder.db.createQueryRunner());
          await runner.connect();
          await runner.query('SELECT * FROM tag');

          await app.transfer.move(a, to(away(from)), PATIENT);
          await app.sql(a, ADD_TAG, ['after']);
          // A database cannot be dropped under a connection that is held, so that one goes on first.
          expect(await runner.query("SELECT id FROM tag WHERE id = 'after'")).toHaveLength(1);
          await runner.query("INSERT INTO tag (id) VALUES ('held')");
          await runner.release();
          await app.transfer.cleanUp(a, { dropOld });

          expect(await reader.sql(a, "SELECT id FROM tag WHERE id = 'after'")).toHaveLength(1);
          await writer.sql(a, ADD_TAG, ['lone']);
          await transactor.as(a, () =>
            transactor.db.transaction('REPEATABLE READ', (manager) =>
              Promise.all(['one', 'two'].map((id) => manager.query(shop.marks(ADD_TAG), [id]))),
            ),
          );
          const tags = await shop.inside(a, away(from), 'SELECT id FROM $.tag ORDER BY id');
          expect(tags.map(({ id }) => id)).toEqual([
            'after',
            'held',
            'lone',
            `new-${a}`,
            'one',
            'two',
          ]);
          if (!dropOld) expect((await shop.dump(a, from)).tag).toHaveLength(1);
        },
      );

      it('refuses a transaction whose snapshot is older than the move, and a runner with state', async () => {
        const shop = await newShop(engine);
        const { a, app } = shop;
        await shop.create(a, from, 1);
        const deaf = await shop.instance({}, { deaf: true });
        const [early, stateful] = await deaf.as(
          a,
          () => [deaf.db.createQueryRunner(), deaf.db.createQueryRunner()] as const,
        );
        await stateful.query('CREATE TEMPORARY TABLE scratch (id int)');
        // On PostgreSQL, a row tenant's transaction is waited for once it has a snapshot.
        const snapshot = shop.isPostgres ? (from === 'row' ? 'SHOW work_mem' : 'SELECT 2') : 'DO 0';
        await early.query(
          shop.isPostgres
            ? 'BEGIN ISOLATION LEVEL REPEATABLE READ'
            : 'START TRANSACTION WITH CONSISTENT SNAPSHOT',
        );
        await early.query(snapshot);

        await app.transfer.move(a, to(away(from)), PATIENT);

        for (const runner of [early, stateful]) {
          expect(await codeOf(() => runner.query("INSERT INTO tag (id) VALUES ('late')"))).toBe(
            'DATA_SOURCE_UNAVAILABLE',
          );
          await runner.release();
        }
        for (const isolation of [from, away(from)])
          expect((await shop.dump(a, isolation)).tag).toHaveLength(1);
      });

      describeWith('release', `beside an instance of ${RELEASE}`, () => {
        it('refuses its writes, so that none is lost, and still lets it boot', async () => {
          const released = jest.requireActual<typeof library>((build ??= buildRelease()).dist);
          const shop = await newShop(engine);
          const { a, b, app } = shop;
          await shop.create(a, from, 5_000_000);
          await shop.create(b, 'row', 1);
          const bootOld = async () => {
            @Module({
              imports: [released.TenancyModule.forRoot(shop.options({}, { deaf: true }, released))],
            })
            class Old {}
            const old = await NestFactory.createApplicationContext(Old, {
              logger: false,
              abortOnError: false,
            });
            const context = old.get(released.TenantContext);
            return {
              close: () => old.close(),
              db: old.get(DataSource),
              as: <T>(id: string, work: () => T) => context.run(id, work),
            };
          };
          const old = await bootOld();
          try {
            const traffic = await startTraffic(shop, a, [old], { reads: false });
            await app.transfer.move(a, to(away(from)), PATIENT);
            await traffic.stop();
            await traffic.expectIn(away(from));
            expect(
              await messageOf(
                old.as(a, () => old.db.query("INSERT INTO tag (id) VALUES ('late')")),
              ),
            ).toMatch(/has moved/);
            await old.as(b, () => old.db.query("INSERT INTO tag (id) VALUES ('neighbour')"));
          } finally {
            await old.close();
          }
          const restarted = await bootOld();
          const tags = await restarted
            .as(a, () => restarted.db.query('SELECT id FROM tag'))
            .finally(restarted.close);
          expect(tags).toEqual([{ id: `new-${a}` }]);
        });
      });

      it('refuses a transaction whose subscriber queries as it begins, and serves the next', async () => {
        @EventSubscriber()
        class Greeter implements EntitySubscriberInterface {
          async afterTransactionStart({ queryRunner }: TransactionStartEvent) {
            if (greets) await queryRunner.query('SELECT id FROM tag');
          }
        }
        let greets = false;
        const shop = await newShop(engine);
        const { a, app } = shop;
        await shop.create(a, from, 1);
        const deaf = await shop.instance({ subscribers: [Greeter] }, { deaf: true });
        const count = () =>
          deaf.as(a, () => deaf.db.transaction((manager) => manager.count('tag')));
        await count();
        await app.transfer.move(a, to(away(from)), PATIENT);
        greets = true;
        expect(await codeOf(count)).toBe('DATA_SOURCE_UNAVAILABLE');
        expect(await count()).toBe(1);
      });

      it('is dropped with the tenant, and then serves a new tenant with its id', async () => {
        const shop = await newShop(engine);
        const { a, app } = shop;
        await shop.create(a, from, 1);
        await app.transfer.move(a, to(away(from)), PATIENT);
        await app.manager.remove(a, { drop: true });

        await app.manager.create({ id: a, dataSources: to(from) });
        await app.sql(a, ADD_TAG, ['second']);
        expect(Object.values(await shop.dump(a, from)).flat()).toEqual(['{"id":"second"}']);
      });

      it('can be adopted again, with the data that it had', async () => {
        const shop = await newShop(engine);
        const { a, app } = shop;
        await shop.create(a, from, 1);
        const before = await shop.dump(a, from);
        await app.transfer.move(a, to(away(from)), PATIENT);
        await app.manager.update(a, { dataSources: to(from) });
        expect(await messageOf(app.sql(a, 'SELECT * FROM tag'))).toMatch(
          /record names the old placement/,
        );

        await app.manager.remove(a);
        await app.manager.create({ id: a, dataSources: to(from) }, { adopt: true });
        expect(await shop.dump(a, from)).toEqual(before);
        await app.sql(a, ADD_TAG, ['again']);
        expect(await app.sql(a, 'SELECT * FROM tag')).toHaveLength(2);
      });
    },
  );
});

describeWith('mariadb', 'A write that waits for the RENAME that closes a fence', () => {
  afterAll(() => trustCreators(sharedCluster('mariadb'), false));

  it('gets the refusal of the view, and is not told that the view is invalid', async () => {
    const shop = await newShop('mariadb');
    const { a, app } = shop;
    await shop.create(a, 'database', 1);
    const inside = (text: string) => shop.inside(a, 'database', text);
    const waiters = (count: number) =>
      waitFor('a wait for a lock', async () => {
        const waiting = await inside(
          "SELECT 1 FROM information_schema.PROCESSLIST WHERE DB = DATABASE() AND STATE LIKE 'Waiting for table%'",
        );
        return waiting.length === count;
      });
    await inside(`CREATE FUNCTION refuse() RETURNS boolean DETERMINISTIC NO SQL
      BEGIN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'The fence is closed'; RETURN TRUE; END`);
    // A RENAME locks its tables by name. This one has `audit`, and then waits for `gate`.
    await inside('CREATE TABLE gate (id int)');
    const renames = [];
    for (const name of ['audit', 'gate', 'item']) {
      await inside(`CREATE TABLE kept_${name} LIKE ${name}`);
      await inside(
        `CREATE ALGORITHM = MERGE VIEW spare_${name} AS SELECT * FROM kept_${name} WHERE refuse() = 1 WITH CHECK OPTION`,
      );
      await inside(`DROP TABLE kept_${name}`);
      renames.push(`${name} TO kept_${name}, spare_${name} TO ${name}`);
    }
    const [{ id: account }] = await app.sql(a, 'SELECT id FROM account');
    const holder = await app.as(a, () => app.db.createQueryRunner());
    await holder.startTransaction();
    await holder.query('SELECT * FROM gate');

    const renamed = inside(`RENAME TABLE ${renames.join(', ')}`);
    await waiters(1);
    const outcome = messageOf(
      app.sql(a, "INSERT INTO item (token, account) VALUES ('late', ?)", [account]),
    );
    await waiters(2);
    await holder.commitTransaction();
    await holder.release();
    await renamed;

    expect(await outcome).toBe('The fence is closed');
    expect(await inside("SELECT 1 FROM kept_item WHERE token = 'late'")).toEqual([]);
  });
});
