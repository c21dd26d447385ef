// Moves in apps that are set up otherwise than the shop.

import { Readable } from 'node:stream';
import { getDataSourceToken } from '@nestjs/typeorm';
import { SharedEntity, TenantColumn, tenantTable, TenantTransfer } from 'nestjs-typeorm-tenancy';
import {
  Column,
  type DataSource,
  Entity,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  ViewColumn,
  ViewEntity,
} from 'typeorm';
import * as copyStreams from '../../libs/tenancy/src/engines/postgres/transfer/copy-streams';
import { migration } from '../provisioning/schema';
import { start } from '../provisioning/world';
import { sandbox } from '../support/app';
import {
  describeWith,
  sharedCluster,
  startCluster,
  startPgBouncer,
  waitFor,
} from '../support/servers';
import { CreateShop1700000000001 } from './shop';
import { startTraffic } from './traffic';
import { describeMoves, messageOf, newShop, PATIENT, to, trustCreators } from './world';

jest.mock('../../libs/tenancy/src/engines/postgres/transfer/copy-streams', () => {
  const actual = jest.requireActual(
    '../../libs/tenancy/src/engines/postgres/transfer/copy-streams',
  );
  return { ...actual, loadCopyStreams: jest.fn(actual.loadCopyStreams) };
});

@Entity('Plan')
@SharedEntity()
class Plan {
  @PrimaryColumn({ length: 8 }) code: string;
}

@Entity('Memo')
class Memo {
  @PrimaryGeneratedColumn('uuid') id: string;
  @TenantColumn({ length: 64 }) tenantId: string;
  @Column({ default: '' }) text: string;
}

@Entity('Deal')
class Deal {
  @PrimaryColumn({ length: 64 }) id: string;
  @TenantColumn({ length: 64 }) tenantId: string;
  @ManyToOne(() => Plan) plan: Plan;
}

describeMoves('A move', (engine) => {
  const quoted = (name: string) => (engine === 'postgres' ? `"${name}"` : name);

  @ViewEntity('memo_texts', { expression: `SELECT text FROM ${quoted('Memo')}` })
  class MemoText {
    @ViewColumn() text: string;
  }

  it('works with synchronize and one superuser, and no view or stream shows old data', async () => {
    const cluster = sharedCluster(engine);
    const box = await sandbox(cluster);
    const id = box.id('acme');
    const url = cluster.primary.url({ database: box.database });
    const registry = {
      type: engine,
      url: cluster.primary.url({ database: await cluster.createDatabase('registry') }),
      entities: [],
    };
    const boot = () =>
      start({
        tenants: tenantTable({ dataSource: 'registry', listen: false, pollIntervalMs: 3_600_000 }),
        dataSources: {
          registry,
          default: box.source({
            url,
            adminUrl: undefined,
            isolation: 'schema',
            entities: [Memo, MemoText],
          }),
        },
      });
    const app = await boot();
    await app.manager.create({ id });
    const others = [await boot(), await boot()] as const;
    const texts = ({ as, db }: typeof app) =>
      as(id, async () => (await db.manager.find(MemoText)).map(({ text }) => text).sort());
    const expected: string[] = [];
    for (const database of [`${box.database}_one`, `${box.database}_two`]) {
      for (const other of others) expect(await texts(other)).toEqual(expected);
      await app.app
        .get(TenantTransfer)
        .move(id, { default: { isolation: 'database', database } }, PATIENT);
      await app.as(id, () => app.db.manager.save(Memo, { text: database }));
      expected.push(database);
      expect(await texts(others[0])).toEqual(expected);
      const streamed = () =>
        others[1].as(id, async () =>
          Readable.from(await others[1].db.createQueryBuilder(Memo, 'm').stream()).toArray(),
        );
      // A stream that was refused after it opened has made its instance look the tenant up.
      await waitFor('the stream', () =>
        streamed().then(
          (rows) => (expect(rows).toHaveLength(expected.length), true),
          (error: Error) => (expect(error.message).toMatch(/has moved/), false),
        ),
      );
    }
  });

  it('takes a listed tenant along in two data sources, and leaves shared entities where they are', async () => {
    const cluster = sharedCluster(engine);
    await trustCreators(cluster);
    const [box, second] = [await sandbox(cluster), await sandbox(cluster)];
    const [a, b] = [box.id('a'), box.id('b')];
    const app = await start({
      tenants: [{ id: a }, { id: b }],
      dataSources: {
        default: box.source({ isolation: 'row', entities: [Plan, Deal] }),
        memos: second.source({ isolation: 'row', entities: [Memo] }),
      },
    });
    const [transfer, memos] = [
      app.app.get(TenantTransfer),
      app.app.get<DataSource>(getDataSourceToken('memos')),
    ];
    await app.as(a, () => app.db.manager.save(Plan, { code: 'gold' }));
    for (const id of [a, b]) {
      await app.as(id, () => app.db.manager.save(Deal, { id, plan: { code: 'gold' } }));
      await app.as(id, () => memos.manager.save(Memo, { text: id }));
    }
    const read = (id: string) =>
      app.as(id, async () => [
        ...(await app.db.manager.find(Deal, { relations: { plan: true } })).map(
          (deal) => `${deal.id} ${deal.plan.code}`,
        ),
        ...(await memos.manager.find(Memo)).map(({ text }) => text),
      ]);

    const refused = transfer.move(a, {
      memos: { isolation: 'database' },
      default: { isolation: 'database' },
    });
    expect(await messageOf(refused)).toMatch(/cannot reach the @SharedEntity/);
    expect((await app.manager.get(a))?.dataSources.memos?.isolation).toBe('row');
    const results = await transfer.move(
      a,
      { ...to('schema'), memos: { isolation: 'database' } },
      { ...PATIENT, dropOld: true },
    );

    expect(results.map(({ tables }) => tables)).toEqual([
      [{ name: 'Deal', rows: 1 }],
      [{ name: 'Memo', rows: 1 }],
    ]);
    for (const id of [a, b]) expect(await read(id)).toEqual([`${id} gold`, id]);
    const copy = box.id('copy');
    await transfer.import(await transfer.export(a), {
      id: copy,
      dataSources: { memos: { isolation: 'schema' } },
    });
    expect(await read(copy)).toEqual([`${a} gold`, a]);
  });

  it('keeps a reference to a secret as a reference', async () => {
    const shop = await newShop(engine);
    const { a, role } = shop;
    await shop.create(a, 'row', 1);
    const app = await start({
      ...shop.options(),
      tenants: tenantTable({ dataSource: 'registry', resolveSecret: () => role.password }),
    });
    await app.app
      .get(TenantTransfer)
      .move(a, { default: { isolation: 'database', password: 'secret:app' } }, PATIENT);
    expect(await app.as(a, () => app.db.query('SELECT id FROM item'))).toHaveLength(2);
    const stored = await app.app
      .get(getDataSourceToken('registry'))
      .query('SELECT data_sources FROM tenancy_tenants');
    expect(JSON.stringify(stored)).toMatch(/reference\W+app/);
  });
});

describeWith('postgres', 'A move on PostgreSQL', () => {
  it('copies partitions, identity columns, arrays and other schemas, and refreshes a materialized view', async () => {
    const shop = await newShop('postgres');
    const { a } = shop;
    const More = migration(2, [
      'CREATE TABLE visit (id bigint GENERATED ALWAYS AS IDENTITY, day date, tags text[], span interval, code char(3), PRIMARY KEY (id, day)) PARTITION BY RANGE (day)',
      "CREATE TABLE visit_old PARTITION OF visit FOR VALUES FROM (MINVALUE) TO ('2026-01-01')",
      'CREATE TABLE visit_new PARTITION OF visit DEFAULT',
      'CREATE SEQUENCE countdown INCREMENT -5',
      'CREATE MATERIALIZED VIEW visits AS SELECT count(*)::int FROM visit',
      'CREATE SCHEMA IF NOT EXISTS history; CREATE TABLE IF NOT EXISTS history.past (id int PRIMARY KEY)',
    ]);
    const app = await shop.instance({
      isolation: 'database',
      migrations: [CreateShop1700000000001, More],
    });
    await app.manager.create({ id: a });
    const add = (day: string) =>
      app.sql(a, "INSERT INTO visit (day, tags, span, code) VALUES (?, ?, '1 mon -2 days', 'a')", [
        day,
        ['a"b', null],
      ]);
    await add('2025-06-01');
    await app.sql(a, "SELECT nextval('countdown'), nextval('countdown')");
    await shop.inside(a, 'database', 'INSERT INTO history.past VALUES (1)');
    let adding: Promise<unknown> | undefined;
    const database = `${shop.database}_own`;

    expect(await messageOf(app.transfer.move(a, to('schema')))).toMatch(/no table "history.past"/);
    await app.transfer.move(
      a,
      { default: { database } },
      {
        ...PATIENT,
        onProgress: ({ step }) => void (step === 'verifying' && (adding = add('2026-06-01'))),
      },
    );
    await adding;
    await add('2026-07-01');

    const visits = await app.sql(
      a,
      'SELECT tableoid::regclass AS part, tags, span::text, code FROM visit ORDER BY id',
    );
    expect(visits).toEqual(
      ['visit_old', 'visit_new', 'visit_new'].map((part) => ({
        part,
        tags: ['a"b', null],
        span: '1 mon -2 days',
        code: 'a  ',
      })),
    );
    expect(
      await app.sql(a, "SELECT nextval('countdown')::int AS next, count > 0 AS filled FROM visits"),
    ).toEqual([{ next: -11, filled: true }]);
    expect(
      await shop.cluster.primary.query('SELECT id FROM history.past', [], { database }),
    ).toEqual([{ id: 1 }]);
  });

  it('works without pg-copy-streams', async () => {
    const shop = await newShop('postgres');
    await shop.create(shop.a, 'row', 1);
    const before = await shop.dump(shop.a, 'row');
    const load = jest.mocked(copyStreams.loadCopyStreams).mockClear();
    await load.withImplementation(
      () => undefined,
      async () => void (await shop.app.transfer.move(shop.a, to('schema'), PATIENT)),
    );
    expect(load).toHaveBeenCalled();
    expect(await shop.dump(shop.a, 'schema')).toEqual(before);
  });

  describeWith('pgbouncer', 'behind PgBouncer in transaction mode', () => {
    it('loses no write, with the admin role behind it too', async () => {
      const cluster = await startCluster('postgres', { replicas: 0 });
      const pooler = await startPgBouncer(cluster.primary);
      try {
        const shop = await newShop('postgres', cluster);
        const { a, database } = shop;
        await shop.create(a, 'row', 1);
        const app = await shop.instance({
          url: pooler.url({ database, ...shop.role }),
          adminUrl: pooler.url({ database, ...shop.admin }),
        });
        const traffic = await startTraffic(shop, a, [app]);
        await app.transfer.move(a, to('schema'), { ...PATIENT, dropOld: true });
        await traffic.stop();
        expect(traffic.errors).toEqual([]);
        await traffic.expectIn('schema');
        await Promise.all([app.close(), shop.app.close()]);
      } finally {
        await pooler.remove();
        await cluster.stop();
      }
    });
  });
});
