// An instance that has not heard of a drop never reaches the next tenant with that id.

import { type TenantRecord, type TenantStore, TenantTransfer } from 'nestjs-typeorm-tenancy';
import { Note } from '../provisioning/schema';
import { gate, newWorld, start } from '../provisioning/world';
import { codeOf, ISOLATIONS } from '../support/app';
import { sharedCluster, waitFor } from '../support/servers';
import { describeMoves, PATIENT, trustCreators } from '../transfer/world';

const DEAF = { listen: false, pollIntervalMs: 3_600_000 };
const STALE = { tenantCache: { ttlMs: 3_600_000 } };

/** An instance's view of a store of the app's own, which reports no changes. */
function storeOver(records: Map<string, TenantRecord>) {
  const reach = <T>(work: () => T) =>
    store.isDown
      ? Promise.reject(new Error('The store is out of reach'))
      : Promise.resolve(structuredClone(work()));
  const store: TenantStore & { isDown?: boolean } = {
    get: (id) => reach(() => records.get(id)),
    list: () => reach(() => [...records.values()]),
    create: (record) => reach(() => void records.set(record.id.toLowerCase(), record)),
    update: (id, change) => reach(() => records.set(id, change(records.get(id)!)).get(id)),
    remove: (id) => reach(() => void records.delete(id)),
  };
  return store;
}

describeMoves('An id that is dropped and created again', (engine) => {
  beforeAll(() => trustCreators(sharedCluster(engine)));

  it.each(ISOLATIONS)("gets none of the old tenant's work (%s)", async (isolation) => {
    const { a, b, ...world } = await newWorld(engine, isolation);
    const options = await world.withTable();
    const app = await start(options());
    for (const id of [a, b]) await app.manager.create({ id });
    const [deaf, holder] = [await start(options(STALE, DEAF)), await start(options(STALE, DEAF))];
    const runner = await holder.as(a, () => holder.db.createQueryRunner());
    await runner.manager.find(Note);
    for (const id of [a, b]) await deaf.write(id);

    await app.manager.remove(a, { drop: true });
    await app.manager.create({ id: a });
    await app.write(a, 'second');

    expect(await codeOf(() => deaf.write(a, 'late'))).toBe('TENANT_UNKNOWN');
    await expect(runner.manager.insert(Note, { text: 'held' })).rejects.toThrow();
    await runner.release();
    expect([await deaf.read(a), await deaf.read(b)]).toEqual([['second'], [b]]);
  });

  it.each(ISOLATIONS)(
    'is refused by an instance that is cut off from the store, which serves the others (%s)',
    async (isolation) => {
      const { a, b, ...world } = await newWorld(engine, isolation);
      const records = new Map<string, TenantRecord>();
      const boot = (tenants: TenantStore) =>
        start({ tenants, ...STALE, dataSources: { default: world.source() } });
      const app = await boot(storeOver(records));
      for (const id of [a, b]) await app.manager.create({ id });
      const transfer = app.app.get(TenantTransfer);
      const away = { isolation: 'database' as const, database: `own_${b}` };
      for (const placement of [away, { isolation }])
        await transfer.move(b, { default: placement }, { ...PATIENT, dropOld: true });
      const store = storeOver(records);
      const cutOff = await boot(store);
      for (const id of [a, b]) await cutOff.write(id);
      store.isDown = true;

      await app.manager.remove(a, { drop: true });
      await app.manager.create({ id: a });
      await app.write(a, 'second');

      expect(await codeOf(() => cutOff.read(a))).toBe('DATA_SOURCE_UNAVAILABLE');
      expect(await codeOf(() => cutOff.write(a, 'late'))).toBe('DATA_SOURCE_UNAVAILABLE');
      expect([await app.read(a), await cutOff.read(b)]).toEqual([['second'], [b]]);
    },
  );

  it("gets none of the old tenant's work if it is created with adopt", async () => {
    const { a, ...world } = await newWorld(engine, 'row');
    const options = await world.withTable();
    const app = await start(options());
    await app.manager.create({ id: a });
    const deaf = await start(options(STALE, DEAF));
    await deaf.write(a);

    await app.manager.remove(a, { drop: true });
    await app.manager.create({ id: a }, { adopt: true });
    expect(await codeOf(() => deaf.write(a, 'late'))).toBe('TENANT_UNKNOWN');
  });

  it('gets nothing from a transaction that had touched no table yet', async () => {
    const { a, ...world } = await newWorld(engine, 'schema');
    const app = await start((await world.withTable())());
    await app.manager.create({ id: a });
    const [begun, replaced] = [gate(), gate()];
    const work = codeOf(() =>
      app.as(a, () =>
        app.db.transaction(async (manager) => {
          await manager.query('SELECT 1');
          begun.open();
          await replaced.opened;
          await manager.insert(Note, { text: 'late' });
        }),
      ),
    );
    await begun.opened;
    await app.manager.remove(a, { drop: true });
    await app.manager.create({ id: a });
    await waitFor('the new tenant', async () => (await app.read(a)).length === 0);
    replaced.open();
    expect(await work).toBe('TENANT_UNKNOWN');
    expect(await app.read(a)).toEqual([]);
  });
});
