import {
  type Isolation,
  type TenancyOptions,
  type TenantTable,
  type TenantTableOptions,
  TenantTransfer,
} from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { getDataSourceToken } from '@nestjs/typeorm';
import { Note } from '../provisioning/schema';
import { KEY, newWorld, start } from '../provisioning/world';
import { codeOf, ISOLATIONS } from '../support/app';
import { describeEachEngine, describeWith, type Engine, waitFor } from '../support/servers';
import { newFleet, startWithAdmin } from './world';

/** Two services with a database each. `orders` drops, and `billing` may follow. */
async function twoServices(engine: Engine, isolation: Isolation) {
  const fleet = await newFleet(engine, isolation);
  const home = await newWorld(engine, isolation);
  const orders = await startWithAdmin(fleet.options({ service: 'orders' }));
  async function billing(more?: TenancyOptions, table?: Partial<TenantTableOptions>) {
    const options = fleet.options(
      { service: 'billing', followDrops: true, dataSources: { billing: home.source() }, ...more },
      table,
    );
    const app = await startWithAdmin(options);
    const { manager } = app.app.get<DataSource>(getDataSourceToken('billing'));
    const write = (id: string, text: string) => app.as(id, () => manager.insert(Note, { text }));
    const read = (id: string) =>
      app.as(id, async () => (await manager.find(Note)).map(({ text }) => text));
    return { ...app, write, read, store: options.tenants as TenantTable };
  }
  const holds = async (id: string) =>
    isolation === 'row'
      ? (await home.sql(`SELECT 1 FROM note WHERE text = 'of ${id}'`)).length > 0
      : home.hasPlacement(`billing_${id}`);
  const waiting = () =>
    fleet.inRegistry("SELECT content FROM tenancy_state WHERE kind = 'dropped'");
  const followed = () => waitFor('the drops', async () => (await waiting()).length === 0);
  async function create(into: Awaited<ReturnType<typeof billing>>, ...ids: string[]) {
    for (const id of ids) await orders.manager.create({ id });
    for (const id of ids) {
      await waitFor(
        'billing',
        async () => (await into.manager.get(id))?.ready?.includes('billing') === true,
      );
      await into.write(id, `of ${id}`);
    }
  }
  return { ...fleet, home, orders, billing, holds, waiting, followed, create };
}

describeEachEngine('a drop', (engine) => {
  // On MySQL and MariaDB, a schema is a database.
  it.each(ISOLATIONS.filter((each) => engine === 'postgres' || each !== 'schema'))(
    'reaches a service that is up, one that was down, and one that finds the id reused (%s)',
    async (isolation) => {
      const { orders, billing, holds, followed, create, id } = await twoServices(engine, isolation);
      const [up, down, reused, kept, staying] = ['up', 'down', 'reused', 'kept', 'staying'].map(
        id,
      ) as [string, string, string, string, string];
      const [first, second] = [await billing(), await billing()];
      await create(first, up, down, reused, kept, staying);

      await orders.manager.remove(kept);
      await orders.manager.remove(up, { drop: true });
      await followed();
      expect(await holds(up)).toBe(false);
      expect((await orders.get(`/history?tenant=${up}&action=dropped`)).items).toMatchObject([
        { service: 'billing', detail: { dataSources: ['billing'] } },
      ]);

      await Promise.all([first.close(), second.close()]);
      await orders.manager.remove(down, { drop: true });
      await orders.manager.remove(reused, { drop: true });
      await orders.manager.create({ id: reused });
      expect([await holds(down), await holds(reused)]).toEqual([true, true]);

      const back = await billing();
      expect(await back.read(reused)).toEqual([]);
      await back.write(reused, 'of the second');
      await followed();
      expect([await holds(down), await holds(kept)]).toEqual([false, true]);
      expect([await back.read(reused), await back.read(staying)]).toEqual([
        ['of the second'],
        [`of ${staying}`],
      ]);
      expect(await back.findings('leftovers')).toMatchObject([
        {
          tenantId: kept,
          dataSource: 'billing',
          message: expect.stringContaining('its data is still here'),
        },
      ]);
    },
  );
});

describeWith('postgres', 'a drop', () => {
  it('leaves a service that has not opted in alone, and doctor lists that until it does', async () => {
    const { orders, billing, holds, followed, create, options, a } = await twoServices(
      'postgres',
      'schema',
    );
    const gateway = await start(options({ service: 'gateway', dataSources: {} }));
    const unwilling = await billing({ followDrops: false });
    await create(unwilling, a);
    await gateway.close();
    await orders.manager.remove(a, { drop: true });
    for (const service of [orders, unwilling])
      expect(await service.findings('leftovers')).toMatchObject([
        {
          status: 'warning',
          tenantId: a,
          message: expect.stringContaining('"billing" still holds'),
        },
      ]);
    expect(await holds(a)).toBe(true);

    await billing();
    await followed();
    expect([await holds(a), await orders.findings('leftovers')]).toEqual([false, []]);
  });

  it('spares data that a tenant has adopted since, under the same id or another', async () => {
    const { orders, billing, followed, create, a, b, id } = await twoServices('postgres', 'schema');
    const before = await billing();
    await create(before, a, b);
    await before.close();
    for (const each of [a, b]) await orders.manager.remove(each, { drop: true });
    await orders.manager.create({ id: a }, { adopt: true });
    await orders.manager.create(
      { id: id('heir'), dataSources: { billing: { schema: `billing_${b}` } } },
      { adopt: true },
    );
    const back = await billing();
    await followed();
    expect([await back.read(a), await back.read(id('heir'))]).toEqual([[`of ${a}`], [`of ${b}`]]);
  });

  it('is tried again after a failure, and meanwhile lets no new tenant in', async () => {
    const { orders, billing, home, followed, create, a } = await twoServices('postgres', 'row');
    const service = await billing();
    await create(service, a);
    await home.sql('CREATE RULE pin AS ON DELETE TO note DO INSTEAD NOTHING');
    await orders.manager.remove(a, { drop: true });
    await waitFor('the failure', () =>
      service.logs.join().includes(`Could not drop the data of the dropped tenant "${a}"`),
    );
    await orders.manager.create({ id: a });
    await waitFor(
      'the new tenant',
      async () => (await service.manager.get(a))?.status === 'active',
    );
    expect(await codeOf(() => service.read(a))).toBe('DATA_SOURCE_UNAVAILABLE');
    await home.sql('DROP RULE pin ON note');
    await followed();
    await waitFor('its set-up', async () => (await codeOf(() => service.read(a))) === 'no error');
    expect(await service.read(a)).toEqual([]);
  });

  it("takes along what a move has kept, and keeps the tenant's password encrypted until then", async () => {
    const { orders, billing, home, cluster, waiting, followed, create, options, a } =
      await twoServices('postgres', 'schema');
    const before = await billing();
    await create(before, a);
    const url = cluster.primary.url({ database: `own_${a}` });
    await before.app.get(TenantTransfer).move(a, { billing: { isolation: 'database', url } });
    await before.close();
    await orders.manager.update(a, { settings: { apiKey: 'hunter2' } });
    await orders.manager.remove(a, { drop: true });
    const [{ content }] = (await waiting()) as [{ content: string }];
    expect(content).toContain('encrypted');
    expect(content).not.toMatch(/postgres:\/\/|hunter2/);

    const newKey = 'a newer key, which is for these tests too';
    const rotating = options({ service: 'gateway', dataSources: {} }, { keys: [newKey, KEY] });
    await start(rotating);
    expect((await (rotating.tenants as TenantTable).reencrypt()).failed).toEqual([]);
    await billing({}, { keys: [newKey] });
    await followed();
    expect(await home.hasPlacement(`billing_${a}`)).toBe(false);
    expect(await home.sql(`SELECT 1 FROM pg_database WHERE datname = 'own_${a}'`)).toEqual([]);
  });

  it('warns at boot where followDrops can have no effect', async () => {
    const { logs } = await start({ tenants: [], followDrops: true });
    expect(logs.join()).toContain('followDrops has no effect');
  });
});

describeWith('postgres', 'two services with a data source of one name', () => {
  async function warningsOf(isolation: Isolation, shareDatabase: boolean) {
    const { options, source, a, b } = await newFleet('postgres', isolation);
    const elsewhere = shareDatabase ? source : (await newWorld('postgres', isolation)).source;
    const orders = await startWithAdmin(options({ service: 'orders' }));
    const billing = await startWithAdmin(
      options({ service: 'billing', dataSources: { default: elsewhere() } }),
    );
    for (const id of [a, b]) await orders.manager.create({ id });
    await waitFor('billing', async () => (await billing.manager.get(b))?.ready?.length === 2);
    return [await orders.findings('services'), await billing.findings('services')];
  }

  it.each([
    ['schema', true],
    ['row', true],
    ['database', false],
  ] as const)(
    'are warned of by both doctors (%s isolation, one database: %s)',
    async (isolation, shareDatabase) => {
      const naming = (service: string) => [
        {
          status: 'warning',
          dataSource: 'default',
          message: expect.stringContaining(`"${service}" has the same placement for 2 tenants`),
        },
      ];
      expect(await warningsOf(isolation, shareDatabase)).toMatchObject([
        naming('billing'),
        naming('orders'),
      ]);
    },
  );

  it.each(['schema', 'row'] as const)(
    'are not warned of in two databases (%s isolation)',
    async (isolation) => {
      expect(await warningsOf(isolation, false)).toEqual([[], []]);
    },
  );
});
