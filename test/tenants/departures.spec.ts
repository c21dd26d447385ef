import { type Isolation, TenantTransfer } from 'nestjs-typeorm-tenancy';
import { startWithAdmin } from '../fleet/world';
import { hosted } from '../managed/hosted';
import { CreateNotes, Note } from '../provisioning/schema';
import { gate, newWorld, start } from '../provisioning/world';
import { codeOf, ISOLATIONS } from '../support/app';
import { sharedCluster, waitFor } from '../support/servers';
import { casesFor, describeMoves, PATIENT, trustCreators } from '../transfer/world';

const DEAF = { listen: false, pollIntervalMs: 3_600_000 };
const STALE = { tenantCache: { ttlMs: 3_600_000 } };
const LEFT = /moved from, or was dropped in/;

describeMoves('A placement that its tenant has left', (engine) => {
  beforeAll(() => trustCreators(sharedCluster(engine)));
  const own = casesFor<Isolation>(engine, ['schema', 'database']);

  async function listed(isolation: Isolation) {
    const world = await newWorld(engine, isolation);
    const boot = async (dataSources = {}) => {
      const tenants = [{ id: world.a, dataSources }, { id: world.b }];
      const app = await startWithAdmin({ tenants, dataSources: { default: world.source() } });
      return { ...app, transfer: app.app.get(TenantTransfer) };
    };
    const app = await boot();
    for (const id of [world.a, world.b]) await app.write(id);
    const away = { default: { isolation: 'database' as const, database: `own_${world.a}` } };
    return { ...world, app, boot, away };
  }

  it.each(
    [...own, 'row' as const].flatMap((from) => [true, false].map((drop) => [from, drop] as const)),
  )(
    'does not serve it after a restart with the old list (%s, dropOld: %s)',
    async (from, dropOld) => {
      const { a, b, app, boot, away, hasPlacement } = await listed(from);
      await app.transfer.move(a, away, { ...PATIENT, dropOld });
      await app.close();

      const stale = await boot();
      expect(await codeOf(() => stale.read(a))).toBe('DATA_SOURCE_UNAVAILABLE');
      expect(await codeOf(() => stale.write(a, 'lost'))).toBe('DATA_SOURCE_UNAVAILABLE');
      expect((await stale.manager.get(a))?.unavailable).toMatch(LEFT);
      expect(await stale.findings('tenants')).toMatchObject([
        { tenantId: a, status: 'failed', message: expect.stringMatching(LEFT) },
      ]);
      await stale.migrator.run();
      expect(await hasPlacement(`tenant_${a}`)).toBe(from !== 'row' && !dropOld);
      expect(await stale.read(b)).toEqual([b]);
      await stale.close();

      const corrected = await boot(away);
      await corrected.transfer.cleanUp(a, { dropOld: true });
      await corrected.transfer.move(a, { default: { isolation: from } }, PATIENT);
      await corrected.close();
      const back = await boot();
      expect(await back.read(a)).toEqual([a]);
      expect(await back.manager.get(a)).not.toHaveProperty('unavailable');
    },
  );

  it.each([...own, 'row' as const])(
    'does not take its writes after a drop and a restart, until it is created again (%s)',
    async (isolation) => {
      const { a, b, app, boot, hasPlacement } = await listed(isolation);
      await app.manager.remove(a, { drop: true });
      await app.close();

      const stale = await boot();
      expect(await codeOf(() => stale.write(a))).toBe('DATA_SOURCE_UNAVAILABLE');
      expect((await stale.get(`/tenants/${a}`)).unavailable).toMatch(LEFT);
      expect(await hasPlacement(`tenant_${a}`)).toBe(false);
      await stale.manager.remove(a);
      await stale.manager.create({ id: a });
      await stale.write(a, 'second');
      await stale.close();
      const again = await boot();
      expect([await again.read(a), await again.read(b)]).toEqual([['second'], [b]]);
    },
  );

  it('is remembered with an admin role that has only the documented rights', async () => {
    const { source, a } = await hosted(sharedCluster(engine));
    const notes = { entities: [Note], migrations: [CreateNotes], migrationsRun: true };
    const boot = () =>
      start({
        tenants: [{ id: a }],
        dataSources: { default: { ...source, ...notes, isolation: 'database' } as never },
      });
    const app = await boot();
    await app.write(a);
    await app.manager.remove(a, { drop: true });
    await app.close();
    const stale = await boot();
    expect(await codeOf(() => stale.read(a))).toBe('DATA_SOURCE_UNAVAILABLE');
    await stale.manager.remove(a);
    await stale.manager.create({ id: a });
    expect(await stale.read(a)).toEqual([]);
  });

  it.each(ISOLATIONS)(
    'takes no write from an instance that has not heard of the drop (%s)',
    async (isolation) => {
      const { a, b, hasPlacement, ...world } = await newWorld(engine, isolation);
      const options = await world.withTable();
      const app = await start(options());
      const unused = await start(options(STALE, DEAF));
      for (const id of [a, b]) await app.manager.create({ id });
      const used = await start(options(STALE, DEAF));
      await used.write(a);
      await unused.as(a, () => undefined);
      await app.manager.remove(a, { drop: true });

      for (const deaf of [used, unused]) await expect(deaf.write(a, 'late')).rejects.toThrow();
      expect(await hasPlacement(`tenant_${a}`)).toBe(false);
      await used.write(b);
      await app.manager.create({ id: a });
      await app.write(a, 'second');
      expect([await app.read(a), await app.read(b)]).toEqual([['second'], [b]]);
    },
  );

  it("deletes the rows of a transaction that was open, and waits for no other tenant's", async () => {
    const { a, b, id, sql, ...world } = await newWorld(engine, 'row');
    const options = await world.withTable();
    const app = await start(options());
    for (const each of [a, b, id('first')]) await app.manager.create({ id: each });
    await app.manager.remove(id('first'), { drop: true });
    const deaf = await start(options(STALE, DEAF));
    async function open(tenant: string) {
      const [begun, end] = [gate(), gate()];
      const done = deaf.as(tenant, () =>
        deaf.db.transaction(async (manager) => {
          // With no index on the tenant, MySQL's DELETE would wait for an uncommitted row.
          await manager.query('SAVEPOINT early');
          await manager.insert(Note, { text: `early ${tenant}` });
          if (tenant === b) await manager.query('ROLLBACK TO SAVEPOINT early');
          begun.open();
          await end.opened;
          await manager.insert(Note, { text: `late ${tenant}` });
        }),
      );
      await Promise.race([begun.opened, done]);
      return () => (end.open(), done);
    }
    const [endA, endB] = [await open(a), await open(b)];
    const dropping = app.manager.remove(a, { drop: true });
    await waitFor('the drop', async () => (await app.manager.get(a))?.status !== 'active');
    await app.write(b, 'meanwhile');
    await endA().catch(() => undefined);
    await dropping;
    await endB();
    expect((await sql('SELECT text FROM note ORDER BY text')).map(({ text }) => text)).toEqual([
      `late ${b}`,
      'meanwhile',
    ]);
  });

  it('lets a tenant with a dropped id move into the rows', async () => {
    const { a, ...world } = await newWorld(engine, 'row');
    const app = await start((await world.withTable())());
    await app.manager.create({ id: a });
    await app.manager.remove(a, { drop: true });
    await app.manager.create({ id: a, dataSources: { default: { isolation: 'database' } } });
    await app.write(a);
    await app.app.get(TenantTransfer).move(a, { default: { isolation: 'row' } }, PATIENT);
    await app.write(a, 'moved');
    expect(await app.read(a)).toEqual([a, 'moved']);
  });
});
