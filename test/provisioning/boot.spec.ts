import { codeOf, ISOLATIONS } from '../support/app';
import { describeEachEngine, freePort, waitFor } from '../support/servers';
import { AddStars, CreateNotes, migration, placementOf } from './schema';
import { newWorld } from './world';

describeEachEngine('boot', (engine) => {
  describe.each(ISOLATIONS)('under %s isolation', (isolation) => {
    it('runs new migrations for every tenant, a suspended one too, and keeps the data', async () => {
      const { a, b, ...world } = await newWorld(engine, isolation);
      const first = await world.start([a, b]);
      await Promise.all([first.write(a), first.write(b)]);
      await first.close();
      const tenants = [{ id: a }, { id: b, status: 'suspended' as const }];
      const app = await world.start([], { migrations: [CreateNotes, AddStars] }, { tenants });
      expect((await app.migrator.status()).map(({ status }) => status)).toEqual([
        'current',
        'current',
      ]);
      await app.manager.resume(b);
      for (const id of [a, b]) {
        const rows = await app.as(id, () => app.db.query('SELECT text, stars FROM note'));
        expect(rows).toEqual([{ text: id, stars: 5 }]);
      }
    });

    it.each([
      ['migrationsRun', {}],
      ['synchronize', { migrationsRun: false, synchronize: true }],
    ])("empties the listed tenants' tables for dropSchema, with %s", async (_, given) => {
      const { a, b, ...world } = await newWorld(engine, isolation);
      const options = { ...given, dropSchema: true };
      const first = await world.start([a, b], options);
      await Promise.all([first.write(a), first.write(b)]);
      await first.close();
      const app = await world.start([a], options);
      expect(await app.read(a)).toEqual([]);
      await app.write(a);
      await app.manager.update(a, { name: 'changed' });
      expect(await app.read(a)).toEqual([a]);
      if (isolation !== 'row')
        expect(await world.inPlacement(`tenant_${b}`, 'SELECT text FROM $note')).toEqual([
          { text: b },
        ]);
    });
  });

  it.each(['database', 'schema'] as const)(
    'keeps a %s tenant whose migration failed unavailable until a retry succeeds',
    async (isolation) => {
      const { a, b, ...world } = await newWorld(engine, isolation);
      let broken = true;
      const Picky = migration(2, async (runner) => {
        if (broken && (await placementOf(runner)).includes(a)) throw new Error('not today');
      });
      const app = await world.start([a, b], { migrations: [CreateNotes, Picky] });
      expect(app.logs.join()).toMatch(new RegExp(`"${a}": not today`));
      expect(await codeOf(() => app.read(a))).toBe('DATA_SOURCE_UNAVAILABLE');
      await app.write(b);
      broken = false;
      await waitFor('a retry', async () => (await codeOf(() => app.write(a))) === 'no error');
      expect([await app.read(a), await app.read(b)]).toEqual([[a], [b]]);
    },
  );

  it("is not stopped by one tenant's dead server, and logs no password", async () => {
    const { a, b, cluster, ...world } = await newWorld(engine, 'database');
    const url = cluster.primary
      .url({ database: 'far', password: 'hunter2' })
      .replace(/:\d+\//, `:${await freePort()}/`);
    const tenants = [{ id: a, dataSources: { default: { url } } }, { id: b }];
    const app = await world.start([], undefined, { tenants });
    await app.write(b);
    expect(await codeOf(() => app.read(a))).toBe('DATA_SOURCE_UNAVAILABLE');
    expect(await app.read(b)).toEqual([b]);
    const results = await app.migrator.run();
    expect(results.map(({ status }) => status)).toEqual(['failed', 'current']);
    expect(JSON.stringify([app.logs, results])).not.toContain('hunter2');
    await app.manager.remove(a);
    expect(await app.manager.list()).toHaveLength(1);
  });

  it('serves no unprotected row table while it waits for the migrator', async () => {
    const { a, box, ...world } = await newWorld(engine, 'row');
    const tenantId = engine === 'postgres' ? '"tenantId"' : 'tenantId';
    await world.sql(`CREATE TABLE note (${tenantId} varchar(64), text varchar(100) PRIMARY KEY)`);
    await world.sql(`INSERT INTO note VALUES ('${a}', 'own'), ('other', 'theirs')`);
    if (engine === 'postgres') await world.sql(`GRANT SELECT ON note TO ${box.role.user}`);
    const none = { migrationsRun: false, migrations: [] };
    expect(await codeOf(() => world.start([a], none))).toBe('ISOLATION_UNSAFE');
    const app = await world.start([a], { ...none, migrations: [AddStars] });
    expect(await codeOf(() => app.read(a))).toBe('DATA_SOURCE_UNAVAILABLE');
    await app.migrator.run();
    expect(await app.read(a)).toEqual(['own']);
  });
});
