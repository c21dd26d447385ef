import { TenantDataSources, TenantManager } from 'nestjs-typeorm-tenancy';
import { BaseEntity, Column, type DataSource, Entity, PrimaryColumn } from 'typeorm';
import { codeOf, ISOLATIONS, portOf } from '../support/app';
import { within } from '../support/scopes';
import { describeEachEngine, describeWith } from '../support/servers';
import { Category, Customer, ENTITIES, Note, Purchase } from './entities';
import { fixtures } from './fixture';

/** Makes an object from a DataSource, and gives the function that uses it later. */
type Maker = (db: DataSource, id: string) => () => Promise<unknown>;

const notesOf = (db: DataSource) => db.getMetadata(Customer).findRelationWithPropertyPath('notes')!;
const texts = (notes: { text?: string }[]) => notes.map(({ text }) => text).join();

const BUILDERS: Record<string, Maker> = {
  'a select builder': (db) => {
    const builder = db.createQueryBuilder(Note, 'note');
    return async () => texts(await builder.getMany());
  },
  'a clone with a subquery': (db) => {
    const builder = db.createQueryBuilder(Note, 'note');
    return async () => {
      const ids = builder.subQuery().select('n.id').from(Note, 'n').getQuery();
      return texts(await builder.clone().where(`note.id IN ${ids}`).getMany());
    };
  },
  'relations loaded by a query of their own': (db) => {
    const options = { relations: { notes: true }, relationLoadStrategy: 'query' } as const;
    const builder = db.createQueryBuilder(Customer, 'customer').setFindOptions(options);
    return async () => texts(await (await builder.getOneOrFail()).notes);
  },
  'loadMany()': (db, id) => {
    const builder = db.createQueryBuilder().relation(Customer, 'notes').of(id);
    return async () => texts(await builder.loadMany());
  },
  'loadOne()': (db, id) => {
    const builder = db.getRepository(Customer).createQueryBuilder().relation('notes').of({ id });
    return async () => (await builder.loadOne<Note>())?.text;
  },
  "a tree's builder": (db) => {
    const builder = db.getTreeRepository(Category).createQueryBuilder('category');
    return async () => (await builder.getOneOrFail()).name;
  },
  'a stream': (db) => {
    const builder = db.createQueryBuilder(Note, 'note').select('note.text', 'text');
    return async () => texts(await (await builder.stream()).toArray());
  },
};

const OF_PINNED: Record<string, Maker> = {
  relationLoader: (db, id) => async () => texts(await db.relationLoader.load(notesOf(db), { id })),
  relationIdLoader: (db, id) => async () => {
    const [group] = await db.relationIdLoader.loadManyToManyRelationIdsAndGroup(notesOf(db), {
      id,
    });
    return texts([group?.related ?? []].flat());
  },
  'the lazy relation of an entity that it made': (db, id) => async () =>
    texts(await db.manager.create(Customer, { id }).notes),
  'preload()': (db, id) => async () => (await db.manager.preload(Customer, { id }))?.name,
};

describeEachEngine("TypeORM's builders and loaders", (engine) => {
  const fixture = fixtures(engine);

  /** Each tenant's texts are its id. Where keys may repeat, they do, so a mix-up finds rows. */
  async function seeded(isolation: (typeof ISOLATIONS)[number], withReplica = false) {
    const { a, b, start, replicas, cluster } = await fixture(isolation);
    const test = await start({ entities: ENTITIES, replicas: withReplica ? replicas : [] });
    const customer = crypto.randomUUID();
    for (const id of [a, b]) {
      await test.as(id, async () => {
        const key = id === a || isolation !== 'row' ? customer : crypto.randomUUID();
        await test.db.manager.insert(Customer, { id: key, email: id, name: id });
        await test.db.manager.insert(Note, { text: id, customer: { id: key } });
        await test.db.manager.save(Category, { name: id });
      });
    }
    const pinned = await test.app.get(TenantDataSources).get(a);
    return { ...test, a, b, customer, pinned, cluster };
  }

  it.each(ISOLATIONS)(
    'stay with their tenant under another and under none, by %s',
    async (isolation) => {
      const { as, db, a, b, customer, pinned } = await seeded(isolation);
      const uses: [string, () => Promise<unknown>][] = [];
      for (const [name, make] of Object.entries(BUILDERS))
        uses.push([`${name}, made under a`, await as(a, () => make(db, customer))]);
      for (const [name, make] of Object.entries({ ...BUILDERS, ...OF_PINNED }))
        uses.push([`${name}, of the pinned source`, await as(b, () => make(pinned, customer))]);
      const runner = pinned.createQueryRunner();
      const manager = db.createEntityManager(runner);
      uses.push([
        'a manager',
        async () => (await manager.preload(Customer, { id: customer }))?.name,
      ]);

      for (const [name, use] of uses)
        expect([name, await as(b, use), await use()]).toEqual([name, a, a]);
      await runner.release();
    },
  );

  it("write to their own tenant through a relation, and refuse another's entity", async () => {
    const { as, db, a, b, customer, pinned } = await seeded('schema');
    const purchases = pinned.createQueryBuilder().relation(Customer, 'purchases').of(customer);
    for (const id of [a, b]) await as(id, () => db.manager.insert(Purchase, { item: id }));
    await as(b, () => purchases.add(1));
    const owned = () => db.manager.countBy(Purchase, { customer: { id: customer } });
    expect([await as(a, owned), await as(b, owned)]).toEqual([1, 0]);

    const ofB = await as(b, () => db.manager.findOneByOrFail(Customer, {}));
    expect(await codeOf(() => purchases.of(ofB).loadMany())).toBe('TENANT_LOCKED');
  });

  it('keep the role that they were made under', async () => {
    const { as, db, a, b, cluster } = await seeded('schema', true);
    await cluster.waitUntilCaughtUp();
    const port = engine === 'postgres' ? 'inet_server_port()' : '@@port';
    const make = () =>
      Promise.resolve({
        select: db.createQueryBuilder(Note, 'note').select(port, 'port'),
        update: db.createQueryBuilder().update(Note).set({ text: 'changed' }),
      });
    const portFrom = async ({ select }: Awaited<ReturnType<typeof make>>) =>
      Number((await select.getRawOne()).port);
    const readOnly = await as(a, () => within.readOnly(make));
    const primary = await as(a, () => within.primary(make));
    const plain = await as(a, make);
    const replica = await as(a, () => within.readOnly(() => portOf(db)));

    expect(replica).not.toBe(cluster.primary.port);
    expect(await as(b, () => portFrom(readOnly))).toBe(replica);
    expect(await codeOf(() => readOnly.update.execute())).toBe('READ_ONLY_VIOLATION');
    expect(await within.readOnly(() => portFrom(primary))).toBe(cluster.primary.port);
    expect(await within.readOnly(() => portFrom(plain))).toBe(replica);
    expect((await plain.update.execute()).affected).toBe(1);
  });

  it('end an open row stream when its tenant is suspended, and free its connection', async () => {
    const { as, db, app, a } = await seeded('schema');
    const rows = await as(a, () => db.createQueryBuilder(Note, 'note').stream());
    await app.get(TenantManager).suspend(a);
    expect(await codeOf(() => rows.toArray())).toBe('TENANT_SUSPENDED');
    await app.get(TenantManager).resume(a);
    expect(await as(a, () => db.manager.count(Note))).toBe(1);
  });
});

describeWith('postgres', 'an active record', () => {
  const fixture = fixtures('postgres');

  @Entity()
  class Plan extends BaseEntity {
    @PrimaryColumn() id: number;
    @Column() name: string;
  }

  it('reloads as its own tenant only', async () => {
    const { a, b, start } = await fixture('schema');
    const { as } = await start({ entities: [Plan] });
    for (const id of [a, b]) await as(id, () => Plan.insert({ id: 1, name: id }));
    const plan = Object.assign(await as(a, () => Plan.findOneByOrFail({ id: 1 })), { name: '' });
    expect(await codeOf(() => as(b, () => plan.reload()))).toBe('TENANT_LOCKED');
    await as(a, () => plan.reload());
    expect(plan.name).toBe(a);
  });
});
