import { gunzipSync } from 'node:zlib';
import { type Isolation, type TenancyOptions, TenantTransfer } from 'nestjs-typeorm-tenancy';
import { Entity, PrimaryColumn } from 'typeorm';
import { TenantColumn } from '../../libs/tenancy/src';
import { newFleet, startWithAdmin } from '../fleet/world';
import { CreateNotes, migration, Note } from '../provisioning/schema';
import { newWorld, start } from '../provisioning/world';
import { codeOf } from '../support/app';
import { sharedCluster, waitFor } from '../support/servers';
import { casesFor, describeMoves, messageOf, PATIENT, trustCreators } from '../transfer/world';

@Entity('bill')
class Bill {
  @TenantColumn({ length: 64 }) tenantId: string;
  @PrimaryColumn({ length: 100 }) text: string;
}

const BILLS = {
  entities: [Bill],
  migrations: [
    migration(2, (runner) =>
      runner.query(
        `CREATE TABLE bill (${runner.dataSource.driver.escape('tenantId')} varchar(64) NOT NULL, text varchar(100) PRIMARY KEY)`,
      ),
    ),
  ],
  migrationsTableName: 'billing_migrations',
};

async function service(options: TenancyOptions) {
  const app = await startWithAdmin(options);
  const transfer = app.app.get(TenantTransfer);
  const away = (id: string) => ({
    default: { isolation: 'database' as const, database: `own_${id}` },
  });
  return {
    ...app,
    transfer,
    move: (id: string) => transfer.move(id, away(id), { ...PATIENT, dropOld: true }),
    exportOf: async (id: string) => (await transfer.export(id)).toArray(),
    sizeError: async (id: string) => (await app.get(`/tenants/${id}/storage`)).items[0].error,
    bill: (id: string) => app.as(id, () => app.db.manager.insert(Bill, { text: id })),
    bills: (id: string) => app.as(id, () => app.db.manager.count(Bill)),
  };
}

describeMoves('Whose a placement is', (engine) => {
  beforeAll(() => trustCreators(sharedCluster(engine)));
  const own = casesFor<Isolation>(engine, ['schema', 'database']);

  it.each([...own, 'row' as const])(
    "gives a new tenant nothing of a removed one's, and says why it is not served (%s)",
    async (isolation) => {
      const { a, options } = await newFleet(engine, isolation);
      const orders = await service(options({ service: 'orders' }));
      const gateway = await start(options({ service: 'gateway', dataSources: {} }));
      await orders.manager.create({ id: a });
      await orders.write(a, 'confidential');
      await orders.manager.remove(a);
      await gateway.manager.create({ id: a });
      const inUse = /already holds data/;
      await waitFor('the reason', async () =>
        inUse.test((await orders.manager.get(a))?.unavailable ?? ''),
      );

      expect((await orders.get(`/tenants/${a}`)).unavailable).toMatch(inUse);
      expect(await gateway.manager.get(a)).not.toHaveProperty('unavailable');
      expect(await orders.findings('tenants')).toMatchObject([
        { tenantId: a, status: 'failed', message: expect.stringMatching(inUse) },
      ]);
      expect(await messageOf(orders.exportOf(a))).toMatch(/has not set it up/);
      expect(await orders.sizeError(a)).toMatch(/has not set it up/);
      expect(await codeOf(() => orders.move(a))).toBe('TENANT_EXISTS');

      await orders.manager.remove(a, { drop: true });
      await orders.manager.create({ id: a }, { adopt: true });
      expect(await orders.read(a)).toEqual(['confidential']);
      expect(await orders.sizeError(a)).toBeUndefined();
    },
  );

  it.each(own)(
    "touches no other tenant's placement that a record names, until it is adopted (%s)",
    async (isolation) => {
      const { a, b, options, at, hasPlacement } = await newFleet(engine, isolation);
      const app = await service(options());
      for (const id of [a, b]) await app.manager.create({ id });
      await app.write(a);
      await app.manager.remove(a);
      const dataSources = at(`tenant_${a}`);
      await app.manager.update(b, { dataSources });

      const refusal = expect.stringContaining(`holds the data of the tenant "${a}"`);
      expect([
        await messageOf(app.manager.remove(b, { drop: true })),
        await messageOf(app.exportOf(b)),
        await messageOf(app.move(b)),
        await app.sizeError(b),
        (await app.findings('tenants'))[0].message,
      ]).toEqual(Array(5).fill(refusal));

      await app.manager.remove(b);
      await app.manager.create({ id: b, dataSources }, { adopt: true });
      expect(await app.move(b)).toMatchObject([{ droppedOld: true }]);
      expect([await app.read(b), await hasPlacement(`tenant_${a}`)]).toEqual([[a], false]);
    },
  );

  it('drops nothing that an earlier tenant with the id has kept', async () => {
    const { a, options, at, hasPlacement } = await newFleet(engine, 'database');
    const app = await service(options());
    await app.manager.create({ id: a });
    await app.transfer.move(a, at(`second_${a}`), PATIENT);
    await app.manager.remove(a);
    await app.manager.create({ id: a, dataSources: at(`third_${a}`) });
    expect(await app.transfer.cleanUp(a, { dropOld: true })).toEqual([]);
    await app.manager.update(a, { dataSources: at(`second_${a}`) });
    expect(await messageOf(app.manager.remove(a, { drop: true }))).toMatch(/an earlier tenant/);
    expect([await hasPlacement(`tenant_${a}`), await hasPlacement(`second_${a}`)]).toEqual([
      true,
      true,
    ]);
  });

  it('trusts an adoption that an earlier release has left out of the marker', async () => {
    const { a, b, options, at, sql, hasPlacement } = await newFleet(engine, 'database');
    const app = await service(options());
    await app.manager.create({ id: a });
    await app.manager.remove(a);
    await app.manager.create({ id: b, dataSources: at(`tenant_${a}`) }, { adopt: true });
    const marker = `'tenancy:v1:{"tenant":"${a}","service":"default","key":"9f2c41d07ab3e655","made":true,"done":true}'`;
    await sql(
      engine === 'postgres'
        ? `COMMENT ON DATABASE tenant_${a} IS ${marker}`
        : `ALTER PROCEDURE tenant_${a}.tenancy_marker COMMENT ${marker}`,
    );
    await app.manager.remove(b, { drop: true });
    expect(await hasPlacement(`tenant_${a}`)).toBe(false);
  });

  describe('with two services whose data sources have one name', () => {
    it.each(own.flatMap((each) => [true, false].map((isList) => [each, isList] as const)))(
      "neither touches the other's tables (%s, a list: %s)",
      async (isolation, isList) => {
        const { a, options, source, inPlacement, hasPlacement } = await newFleet(engine, isolation);
        const boot = (name: string, tables = {}) => {
          const own = { service: name, dataSources: { default: source(tables) } };
          return service(isList ? { ...own, tenants: [{ id: a }] } : options(own));
        };
        const orders = await boot('orders');
        if (!isList) await orders.manager.create({ id: a });
        const billing = await boot('billing', BILLS);
        await Promise.all([orders.write(a), billing.bill(a)]);

        for (const [app, other] of [
          [orders, 'billing'],
          [billing, 'orders'],
        ] as const) {
          expect([
            await messageOf(app.manager.remove(a, { drop: true })),
            await messageOf(app.exportOf(a)),
            await messageOf(app.move(a)),
            await app.sizeError(a),
          ]).toEqual(Array(4).fill(expect.stringContaining(`the service "${other}"`)));
        }
        expect([await orders.read(a), await billing.bills(a)]).toEqual([[a], 1]);

        await billing.close();
        for (const table of ['bill', 'billing_migrations']) {
          const schema = engine === 'postgres' && isolation === 'schema' ? `tenant_${a}.` : '';
          await inPlacement(`tenant_${a}`, `DROP TABLE ${schema}${table}`);
        }
        await orders.manager.remove(a, { drop: true });
        expect(await hasPlacement(`tenant_${a}`)).toBe(false);
      },
    );

    it.each(['table', 'list'])(
      "leaves the other's rows in one database out of an export and a drop (%s)",
      async (store) => {
        const { a, options, source, sql } = await newFleet(engine, 'row');
        const boot = (name: string, tables = {}) => {
          const own = { service: name, dataSources: { default: source(tables) } };
          return service(store === 'list' ? { ...own, tenants: [{ id: a }] } : options(own));
        };
        const orders = await boot('orders');
        if (store === 'table') await orders.manager.create({ id: a });
        const billing = await boot('billing', BILLS);
        await Promise.all([orders.write(a), billing.bill(a)]);
        const archive = gunzipSync(Buffer.concat(await orders.exportOf(a))).toString();
        expect([archive.includes('"note"'), archive.includes('"bill"')]).toEqual([true, false]);
        expect(await messageOf(orders.move(a))).toMatch(/the service "billing"/);
        await orders.manager.remove(a, { drop: true });
        expect([await sql('SELECT text FROM note'), await sql('SELECT text FROM bill')]).toEqual([
          [],
          [{ text: a }],
        ]);
      },
    );

    it('a drop deletes from a table that the app has retired under its earlier name', async () => {
      const { a, source, sql } = await newFleet(engine, 'row');
      const migrations = [CreateNotes, ...BILLS.migrations];
      const boot = (name: string, entities: unknown[]) =>
        service({
          service: name,
          tenants: [{ id: a }],
          dataSources: { default: source({ entities, migrations } as never) },
        });
      await (await boot('default', [Note, Bill])).bill(a);
      await (await boot('orders', [Note])).manager.remove(a, { drop: true });
      expect(await sql('SELECT text FROM bill')).toEqual([]);
    });

    it('a move points no service in another database at an empty placement', async () => {
      const { a, options } = await newFleet(engine, 'row');
      const elsewhere = (await newWorld(engine, 'row')).source(BILLS);
      const orders = await service(options({ service: 'orders' }));
      await orders.manager.create({ id: a });
      const billing = await service(
        options({ service: 'billing', dataSources: { default: elsewhere } }),
      );
      await billing.bill(a);
      expect(await messageOf(orders.move(a))).toMatch(/"billing".*empty placement/);
      await orders.manager.remove(a, { drop: true });
    });

    it('the last to follow a drop deletes the placement', async () => {
      const { a, options, source, hasPlacement, inRegistry } = await newFleet(engine, 'schema');
      const gateway = await start(options({ service: 'gateway', dataSources: {} }));
      await gateway.manager.create({ id: a });
      const orders = await service(options({ service: 'orders', followDrops: true }));
      const billing = (followDrops: boolean) =>
        service(
          options({ service: 'billing', followDrops, dataSources: { default: source(BILLS) } }),
        );
      await orders.write(a);
      await (await billing(false)).bill(a);
      await gateway.manager.remove(a, { drop: true });
      await waitFor('orders', async () => {
        const [drop] = await inRegistry("SELECT content FROM tenancy_state WHERE kind = 'dropped'");
        return (drop?.content as string).includes('"holders":["billing"]');
      });
      expect(await hasPlacement(`tenant_${a}`)).toBe(true);
      await billing(true);
      await waitFor('the drop', async () => !(await hasPlacement(`tenant_${a}`)));
    });

    it('a worker with the same entities follows a move, and stops no drop', async () => {
      const { a, options, hasPlacement } = await newFleet(engine, 'schema');
      const web = await service(options({ service: 'web' }));
      await web.manager.create({ id: a });
      const worker = await service(options({ service: 'worker' }));
      await worker.write(a);
      await web.move(a);
      expect(await worker.read(a)).toEqual([a]);
      await web.manager.remove(a, { drop: true });
      expect(await hasPlacement(`tenant_${a}`)).toBe(false);
    });
  });
});
