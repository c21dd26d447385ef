import { getDataSourceToken } from '@nestjs/typeorm';
import type { TenantEvent, TransferProgress } from 'nestjs-typeorm-tenancy';
import { ISOLATIONS } from '../support/app';
import { type OwnedCluster, startCluster } from '../support/servers';
import { TABLES } from './shop';
import { startTraffic } from './traffic';
import { casesFor, describeMoves, newShop, PATIENT, to, trustCreators } from './world';

const PAIRS = ISOLATIONS.flatMap((from) => ISOLATIONS.map((next) => [from, next] as const));

describeMoves('A move', (engine) => {
  // On MySQL, a schema is a database with the same default name.
  const pairs = PAIRS.filter(
    ([a, b]) => a !== b && (engine === 'postgres' || [a, b].includes('row')),
  );

  it.each(casesFor(engine, pairs))(
    'from %s to %s loses no write of two instances, and a neighbour notices nothing',
    async (from, next) => {
      const shop = await newShop(engine);
      const { a, b, app } = shop;
      await shop.create(a, from, 5_000_000);
      await shop.create(b, 'row', 1);
      const [before, neighbour, machinery] = [
        await shop.dump(a, from),
        await shop.dump(b, 'row'),
        await shop.machinery(b, 'row'),
      ];
      const deaf = await shop.instance({}, { deaf: true });
      const [own, other] = [
        await startTraffic(shop, a, [app, deaf]),
        await startTraffic(shop, b, [app, deaf]),
      ];

      const [result] = await app.transfer.move(a, to(next), PATIENT);
      await Promise.all([own.stop(), other.stop()]);

      expect(result).toMatchObject({ dataSource: 'default', status: 'moved', droppedOld: false });
      expect(result?.tables.map(({ name }) => name)).toEqual(expect.arrayContaining(TABLES));
      expect((await app.manager.get(a))?.dataSources.default?.isolation).toBe(next);
      await own.expectIn(next);
      await other.expectIn('row');
      expect(other.errors).toEqual([]);
      // An instance that has not heard may have a transaction refused halfway.
      expect(
        own.errors.filter((each) => !/^DATA_SOURCE_UNAVAILABLE.*changed nothing/.test(each)),
      ).toEqual([]);
      expect(await shop.entries(a)).toEqual(['default']);
      for (const isolation of [from, next])
        expect(await shop.machinery(a, isolation)).toEqual(machinery);
      // Some old rows are in kept tables until the tenant goes back.
      if (from === 'row') {
        await app.manager.remove(a);
        await app.manager.create({ id: a }, { adopt: true });
      }
      for (const [id, isolation, rows] of [
        [a, next, before],
        [a, from, before],
        [b, 'row', neighbour],
      ] as const) {
        const now = await shop.dump(id, isolation);
        for (const table of TABLES)
          expect(now[table]).toEqual(expect.arrayContaining(rows[table]!));
      }
    },
  );

  it('only holds up the statements of instances that have heard of it', async () => {
    const shop = await newShop(engine);
    const { a, app } = shop;
    await shop.create(a, 'row', 1);
    const traffic = await startTraffic(shop, a, [app, await shop.instance()]);
    for (const isolation of ['database', 'row', 'schema'] as const) {
      await app.transfer.move(a, to(isolation), PATIENT);
      await traffic.goOn();
      await app.transfer.cleanUp(a, { dropOld: true });
    }
    await traffic.stop();
    expect(traffic.errors).toEqual([]);
    await traffic.expectIn('schema');
  });

  it('copies every value as it is, reports its steps, and drops the old data when told to', async () => {
    const shop = await newShop(engine);
    const { a, b, app } = shop;
    await shop.create(a, 'row', 700);
    await shop.create(b, 'row', 1);
    const [before, neighbour] = [await shop.dump(a, 'row'), await shop.dump(b, 'row')];
    const [progress, events]: [TransferProgress[], TenantEvent[]] = [[], []];
    app.manager.events.subscribe((event) => events.push(event));

    const [result] = await app.transfer.move(a, to('database'), {
      ...PATIENT,
      dropOld: true,
      onProgress: (each) => progress.push(each),
    });

    expect(result?.droppedOld).toBe(true);
    expect(await shop.dump(a, 'database')).toEqual(before);
    expect(Object.values(await shop.dump(a, 'row')).flat()).toEqual([]);
    expect(await shop.inside(a, 'database', 'SELECT DISTINCT tenant FROM audit')).toEqual([
      { tenant: a },
    ]);
    expect([...new Set(progress.map(({ step }) => step))]).toEqual([
      'preparing',
      'copying',
      'verifying',
      'catchingUp',
      'paused',
      'switching',
      'cleaningUp',
    ]);
    expect(progress.at(-1)).toMatchObject({ rows: 10, totalRows: 10 });
    expect(events.map(({ type }) => type)).toEqual(['updated']);
    await app.sql(
      a,
      "INSERT INTO item (token, account) SELECT 'next', id FROM account WHERE name = 'boss'",
    );
    expect((await app.sql(a, "SELECT id FROM item WHERE token = 'next'"))[0].id).toBeGreaterThan(
      701,
    );
    await app.sql(a, "DELETE FROM item WHERE token = 'next'");
    await shop.inside(a, 'database', "DELETE FROM audit WHERE token = 'next'");

    await app.transfer.move(a, to('row'), { ...PATIENT, dropOld: true });
    expect(await shop.dump(a, 'row')).toEqual(before);
    expect(await shop.dump(b, 'row')).toEqual(neighbour);
    expect(await shop.has(a, 'database')).toBe(false);
    expect(await app.transfer.move(a, to('row'))).toMatchObject([{ status: 'current' }]);
  });

  describe('to another server', () => {
    let far: OwnedCluster;
    beforeAll(async () => {
      far = await startCluster(engine, { replicas: 0 });
      await trustCreators(far);
    });
    afterAll(() => far?.stop());

    it.each(casesFor(engine, ISOLATIONS))(
      'keeps the isolation %s, and stores no password as text',
      async (isolation) => {
        const shop = await newShop(engine);
        const { a, app, admin, database } = shop;
        for (const { user, password } of [admin, shop.role])
          await far.primary.query(
            `${far.primary.dialect.createRoleSql(user, password)} ${shop.isPostgres && user === admin.user ? 'CREATEDB' : ''}`,
          );
        await far.primary.query(
          `CREATE DATABASE ${database}${shop.isPostgres ? ` OWNER ${admin.user}` : ''}`,
        );
        for (const name of shop.isPostgres ? [] : [database, `${database}_rows`, 'tenant\\_%'])
          await far.primary.query(`GRANT ALL ON \`${name}\`.* TO ${admin.user} WITH GRANT OPTION`);
        await shop.create(a, isolation, 1);
        const traffic = await startTraffic(shop, a, [app, await shop.instance({}, { deaf: true })]);
        const name = isolation === 'database' ? `tenant_${a.toLowerCase()}` : database;
        const placement = {
          isolation,
          url: far.primary.url({ database: name, ...shop.role }),
          adminUrl: far.primary.url({ database, ...admin }),
        };
        const stored: Promise<unknown>[] = [];
        const look = () =>
          stored.push(
            app.app.get(getDataSourceToken('registry')).query('SELECT * FROM tenancy_tenants'),
          );

        await app.transfer.move(
          a,
          { default: placement },
          { ...PATIENT, dropOld: true, onProgress: ({ step }) => step === 'verifying' && look() },
        );
        await traffic.stop();

        await traffic.expectIn(isolation, far);
        const text = JSON.stringify(await Promise.all(stored));
        expect(text).toContain('default:to:');
        expect(text).not.toContain(admin.password);
      },
    );
  });
});
