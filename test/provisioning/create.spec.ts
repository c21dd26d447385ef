import { TenantManager, type TenancyOptions } from 'nestjs-typeorm-tenancy';
import { codeOf, ISOLATIONS } from '../support/app';
import { describeEachEngine, freePort, waitFor } from '../support/servers';
import { AddStars, CreateNotes, migration } from './schema';
import { gate, newWorld, seedNote, start, type World } from './world';

const failingSeed: TenancyOptions['seed'] = async (tenant, app) => {
  await seedNote(tenant, app);
  throw new Error('no seeds');
};

describeEachEngine('TenantManager.create', (engine) => {
  let world: World;

  describe.each(ISOLATIONS)('under %s isolation', (isolation) => {
    beforeEach(async () => void (world = await newWorld(engine, isolation)));

    it.each([
      ['migrations alone', { migrationsRun: false }],
      ['migrationsRun', {}],
      ['synchronize', { migrationsRun: false, migrations: [], synchronize: true }],
      [
        'synchronize and migrations',
        { migrationsRun: false, migrations: [AddStars], synchronize: true },
      ],
    ])('makes, migrates and seeds a tenant, given %s', async (_, given) => {
      const { a, b } = world;
      const app = await world.start([], given, { seed: seedNote });
      expect(await app.manager.create({ id: a, name: 'Acme' })).toMatchObject({
        id: a,
        name: 'Acme',
        status: 'active',
        ready: ['default'],
      });
      await app.manager.create({ id: b });
      await app.write(a);
      expect([await app.read(a), await app.read(b)]).toEqual([[a, `seed ${a}`], [`seed ${b}`]]);
      expect((await app.migrator.run()).map(({ status }) => status)).toEqual([
        'current',
        'current',
      ]);
      expect((await app.manager.list()).map(({ id }) => id)).toEqual([a, b]);
    });

    it('lets traffic in only after the seed, and lets one of two creates win', async () => {
      const { a } = world;
      const [seeding, finish] = [gate(), gate()];
      const app = await world.start([], undefined, {
        seed: async (tenant, ref) => {
          await seedNote(tenant, ref);
          seeding.open();
          await finish.opened;
        },
      });
      const both = [a, a.toUpperCase()].map((id) => codeOf(() => app.manager.create({ id })));
      await seeding.opened;
      expect(await codeOf(() => app.read(a))).toBe('DATA_SOURCE_UNAVAILABLE');
      finish.open();
      expect(await Promise.all(both)).toEqual(['no error', 'TENANT_EXISTS']);
      expect(await app.read(a)).toEqual([`seed ${a}`]);
    });

    it('leaves nothing after a failed seed, and spares the other tenants', async () => {
      const { a, b } = world;
      let seed = failingSeed;
      const app = await world.start([b], undefined, { seed: (...args) => seed(...args) });
      await app.write(b);
      await expect(app.manager.create({ id: a })).rejects.toThrow('no seeds');
      expect(await app.manager.get(a)).toBeUndefined();
      expect(await world.hasPlacement(`tenant_${a}`)).toBe(false);
      seed = seedNote;
      await app.manager.create({ id: a });
      expect([await app.read(a), await app.read(b)]).toEqual([[`seed ${a}`], [b]]);
    });

    it("refuses a removed tenant's data unless told to adopt it, and never drops it", async () => {
      const { a, b } = world;
      let seed: TenancyOptions['seed'];
      const app = await world.start([a], undefined, { seed: (...args) => seed?.(...args) });
      await app.manager.create({ id: b });
      for (const id of [a, b]) {
        await app.write(id);
        await app.manager.remove(id);
        await expect(app.manager.create({ id })).rejects.toThrow(/TENANT_EXISTS.*adopt: true/);
        seed = () => Promise.reject(new Error('no seeds'));
        await expect(app.manager.create({ id }, { adopt: true })).rejects.toThrow('no seeds');
        seed = undefined;
        await app.manager.create({ id }, { adopt: true });
        expect(await app.read(id)).toEqual([id]);
      }
    });

    it('creates many tenants at once, within a small budget', async () => {
      const ids = Array.from({ length: 8 }, (_, index) => world.id(`t${index}`));
      const options = { seed: seedNote, connectionBudget: 3 };
      const app = await world.start([], { migrationsRun: false }, options);
      await Promise.all(ids.map((id) => app.manager.create({ id })));
      for (const id of ids) expect(await app.read(id)).toEqual([`seed ${id}`]);
    });
  });

  describe.each(['database', 'schema'] as const)('with a %s each', (isolation) => {
    beforeEach(async () => void (world = await newWorld(engine, isolation)));

    it('drops what it made when a migration fails', async () => {
      const migrations = [CreateNotes, migration(2, 'SELECT * FROM missing_table')];
      const app = await world.start([], { migrations });
      await expect(app.manager.create({ id: world.a })).rejects.toThrow('missing_table');
      expect(await world.hasPlacement(`tenant_${world.a}`)).toBe(false);
    });

    it('empties, but keeps, a placement that it found empty', async () => {
      const place = `tenant_${world.a}`;
      await world.makePlacement(place);
      const app = await world.start([], undefined, { seed: failingSeed });
      await expect(app.manager.create({ id: world.a })).rejects.toThrow('no seeds');
      expect(await world.hasPlacement(place)).toBe(true);
      const again = await world.start([], undefined, { seed: seedNote });
      await again.manager.create({ id: world.a });
      expect(await again.read(world.a)).toEqual([`seed ${world.a}`]);
    });

    it("leaves a stranger's tables alone", async () => {
      const place = `tenant_${world.a}`;
      await world.makePlacement(place);
      await world.inPlacement(place, 'CREATE TABLE $note AS SELECT 7 AS n');
      const app = await world.start([]);
      expect(await codeOf(() => app.manager.create({ id: world.a }))).toBe('TENANT_EXISTS');
      expect(await world.inPlacement(place, 'SELECT n FROM $note')).toEqual([{ n: 7 }]);
    });

    it('asks `place` where a tenant goes, unless the tenant says', async () => {
      const { a, b, at } = world;
      const app = await world.start([], undefined, { place: ({ id }) => at(`chosen_${id}`) });
      await app.manager.create({ id: a });
      await app.manager.create({ id: b, dataSources: at(`stated_${b}`) });
      for (const [id, place] of [
        [a, `chosen_${a}`],
        [b, `stated_${b}`],
      ] as const) {
        await app.write(id);
        expect(await world.inPlacement(place, 'SELECT text FROM $note')).toEqual([{ text: id }]);
      }
    });

    it('gives look-alike ids a placement each, or refuses them', async () => {
      const app = await world.start([]);
      const ids = ['x-y', 'x_y', 'x.y'].map(world.id);
      for (const id of ids) await app.manager.create({ id });
      for (const id of ids) await app.write(id);
      for (const id of ids) expect(await app.read(id)).toEqual([id]);
      const create = (id: string) => codeOf(() => app.manager.create({ id }));
      expect(await create(world.id('x-y').toUpperCase())).toBe('TENANT_EXISTS');
      for (const id of ["o'neil", 'a"b', `${'l'.repeat(63)}1`, `${'l'.repeat(63)}2`])
        expect(await create(id)).toBe('TENANT_INVALID');
      expect(await app.manager.list()).toHaveLength(3);
    });

    it("refuses another tenant's placement, even to adopt it", async () => {
      const { a, b } = world;
      const dataSources = world.at(`tenant_${a}`);
      const app = await world.start([a]);
      await app.write(a);
      const adopt = () => app.manager.create({ id: b, dataSources }, { adopt: true });
      expect(await codeOf(adopt)).toBe('TENANT_EXISTS');
      await app.manager.create({ id: b });
      expect(await codeOf(() => app.manager.update(b, { dataSources }))).toBe('TENANT_EXISTS');
      expect([await app.read(a), await app.read(b)]).toEqual([[a], []]);
      const tenants = [{ id: a }, { id: b, dataSources }];
      expect(await codeOf(() => world.start([], undefined, { tenants }))).toBe('TENANT_EXISTS');
    });

    it('refuses a placement that another process is filling for another tenant', async () => {
      const { a, b } = world;
      const dataSources = world.at(`one_${a}`);
      const finish = gate();
      const noTables = { migrations: [], migrationsRun: false };
      let seeding = false;
      const seed = () => ((seeding = true), finish.opened);
      const [one, two] = [
        await world.start([], noTables, { seed }),
        await world.start([], noTables),
      ];
      const first = one.manager.create({ id: a, dataSources });
      await waitFor('the seed', () => seeding);
      const second = await codeOf(() => two.manager.create({ id: b, dataSources }));
      finish.open();
      expect([second, (await first).status]).toEqual(['TENANT_EXISTS', 'active']);
    });
  });

  it('can be retried after a server that was out of reach', async () => {
    world = await newWorld(engine, 'database');
    const app = await world.start([]);
    const url = world.cluster.primary
      .url({ database: 'far' })
      .replace(/:\d+\//, `:${await freePort()}/`);
    const create = () => app.manager.create({ id: world.a, dataSources: { default: { url } } });
    expect(await codeOf(create)).toBe('DATA_SOURCE_UNAVAILABLE');
    expect((await app.manager.create({ id: world.a })).status).toBe('active');
  });

  it('refuses a seed hook that would wait for itself', async () => {
    world = await newWorld(engine, 'schema');
    const app = await start({
      tenants: [],
      dataSources: { default: world.source() },
      seed: ({ id }, ref) => ref.get(TenantManager, { strict: false }).update(id, { name: 'x' }),
    });
    expect(await codeOf(() => app.manager.create({ id: world.a }))).toBe('TENANT_LOCKED');
  });

  it('does not migrate the other row tenants', async () => {
    world = await newWorld(engine, 'row');
    await (await world.start([world.a])).close();
    const given = { migrationsRun: false, migrations: [CreateNotes, AddStars] };
    const app = await world.start([world.a], given);
    await app.manager.create({ id: world.b });
    expect((await app.migrator.status()).map(({ status }) => status)).toEqual([
      'pending',
      'pending',
    ]);
  });
});
