import {
  type TenancyDataSourceOptions,
  TenantDataSources,
  TenantManager,
  type TenantPlacement,
} from 'nestjs-typeorm-tenancy';
import { boot, codeOf, type Sandbox, sandbox, type TestApp } from '../support/app';
import { gate, Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, sharedCluster, waitFor } from '../support/servers';

describeEachEngine('a pool that schema tenants share', (engine) => {
  const cluster = sharedCluster(engine);
  let box: Sandbox;
  let test: TestApp;
  let a: string;
  let b: string;

  async function start(source: TenancyDataSourceOptions, ofA: TenantPlacement, ofB = {}) {
    test = await boot({
      tenants: [
        { id: a, dataSources: { default: ofA } },
        { id: b, dataSources: { default: ofB } },
      ],
      dataSources: { default: box.source({ isolation: 'schema', entities: [Item], ...source }) },
    });
  }

  const items = () => test.db.getRepository(Item);
  const pools = () =>
    test.app
      .get(TenantDataSources)
      .stats()
      .pools.filter(({ role }) => role === 'primary');
  const saveAndWait = (id: string, name: string, until: () => Promise<void>) =>
    codeOf(() => test.as(id, () => within.required(() => items().save({ name }).then(until))));

  /** Another login than the data source's, which both tenants use. */
  async function otherLogin(): Promise<TenantPlacement> {
    const { user, password } = await cluster.createRole('other');
    return { username: user, password };
  }

  beforeEach(async () => {
    box = await sandbox(cluster);
    [a, b] = [box.id('a'), box.id('b')];
  });

  afterEach(() => test?.close());

  it.each<[string, () => Promise<TenantPlacement[]>]>([
    ['repeats the login of the data source', () => Promise.resolve([{ username: box.role.user }])],
    [
      'states a database',
      () => Promise.resolve([{ database: engine === 'postgres' ? box.database : `own_${a}` }]),
    ],
    ['states the same login as another', () => otherLogin().then((login) => [login, login])],
  ])('keeps room for others when its first user %s', async (_, placements) => {
    const [ofA = {}, ofB] = await placements();
    await start({ poolSize: 5 }, ofA, ofB);
    await expectRoomForOthers();
  });

  if (engine === 'postgres') {
    it("keeps room for others when its first user had the data source's database as its own", async () => {
      const source = box.source({ isolation: 'schema', entities: [Item], poolSize: 5 });
      const own = { isolation: 'database', database: box.database } as const;
      const tenants = [{ id: a, dataSources: { default: own } }];
      test = await boot({ tenants, dataSources: { default: source } });
      await test.as(a, () => items().count());
      const manager = test.app.get(TenantManager);
      await manager.update(a, {
        dataSources: { default: { isolation: 'schema', schema: 'public' } },
      });
      await manager.create({ id: b });
      await expectRoomForOthers();
    });
  }

  async function expectRoomForOthers(): Promise<void> {
    const done = gate();
    const held = ['1', '2', '3', '4', '5'].map((name) => saveAndWait(a, name, () => done.opened));
    try {
      await waitFor('the pool to fill', () =>
        pools().some(({ open, waiting }) => open + waiting === 5),
      );
      expect(pools()).toMatchObject([{ open: 4, waiting: 1 }]);
      expect(await test.as(b, () => namesIn(items()))).toEqual([]);
    } finally {
      done.open();
    }
    expect(await Promise.all(held)).toEqual(Array(5).fill('no error'));
  }

  it('is not cut off when the tenant that used it first is dropped', async () => {
    const login = await otherLogin();
    await start({}, login, login);
    await test.as(a, () => items().count());
    const [holding, done] = [gate(), gate()];
    const held = saveAndWait(b, 'kept', () => (holding.open(), done.opened));
    await holding.opened;
    await test.app.get(TenantManager).remove(a, { drop: true }).finally(done.open);
    expect(await held).toBe('no error');
    expect(await test.as(b, () => namesIn(items()))).toEqual(['kept']);
  });

  it("has the size of the driver's own option, as in TypeORM, and else poolSize", async () => {
    const option = engine === 'postgres' ? 'max' : 'connectionLimit';
    for (const [extra, max] of [
      [{ [option]: 3 }, 3],
      [{}, 7],
    ] as const) {
      await start({ poolSize: 7, extra }, {});
      await test.as(a, () => items().count());
      expect(pools()).toMatchObject([{ max }]);
      await test.close();
    }
  });
});
