import { Inject, Injectable, Scope } from '@nestjs/common';
import { TenantDataSources } from 'nestjs-typeorm-tenancy';
import {
  And,
  Brackets,
  Column,
  DataSource,
  DeleteDateColumn,
  Entity,
  type EntityManager,
  EntitySchema,
  Equal,
  In,
  JoinTable,
  ManyToMany,
  ManyToOne,
  Not,
  PrimaryColumn,
  Tree,
  TreeChildren,
  TreeParent,
  TreeRepository,
} from 'typeorm';
import { boot, codeOf, sandbox, type TestApp } from '../support/app';
import { describeEachEngine, sharedCluster } from '../support/servers';

@Entity()
@Tree('closure-table')
class Topic {
  @PrimaryColumn('int') id: number;
  @TreeParent() parent: Topic;
  @TreeChildren() children: Topic[];
}

@Entity()
class Post {
  @PrimaryColumn('int') id: number;
  @Column('int', { default: 0 }) likes: number;
  @DeleteDateColumn() deletedAt: Date;
  @ManyToOne(() => Topic) topic: Topic;
  @ManyToMany(() => Topic) @JoinTable() related: Topic[];
}

/** Its rows are plain objects. */
const Label = new EntitySchema<{ id: number }>({
  name: 'label',
  columns: { id: { type: 'int', primary: true } },
});

class Topics extends TreeRepository<Topic> {}

@Injectable({ scope: Scope.REQUEST })
class ScopedTopics extends TreeRepository<Topic> {
  constructor(@Inject(DataSource) db: DataSource) {
    super(Topic, db.manager);
  }
}

interface Given {
  manager: EntityManager;
  topic: Topic;
  post: Post;
  label: { id: number };
}

const posts = ({ manager }: Given) => manager.createQueryBuilder(Post, 'post');
const topics = ({ manager }: Given) => manager.getTreeRepository(Topic);
const relation = (given: Given, name: string) => posts(given).relation(name);

const USES: Record<string, (given: Given) => unknown> = {
  update: ({ manager, topic }) => manager.update(Post, { topic }, { likes: 1 }),
  increment: ({ manager, topic }) => manager.increment(Post, { topic }, 'likes', 1),
  decrement: ({ manager, topic }) => manager.decrement(Post, { topic }, 'likes', 1),
  softDelete: ({ manager, topic }) => manager.softDelete(Post, { topic }),
  restore: ({ manager, topic }) => manager.restore(Post, [{ topic }]),
  find: ({ manager, topic }) => manager.find(Post, { where: [{ id: 9 }, { topic }] }),
  nested: ({ manager, topic }) => manager.findOneBy(Post, { topic: { parent: topic } }),
  page: ({ manager, topic }) =>
    manager.findAndCount(Post, { where: { topic }, relations: { related: true }, take: 1 }),
  exists: ({ manager, topic }) => manager.existsBy(Post, { topic }),
  sum: ({ manager, topic }) => manager.sum(Post, 'likes', { topic }),
  whereInIds: (given) => posts(given).whereInIds([given.post]).getCount(),
  whereEntity: (given) => posts(given).update().set({ likes: 2 }).whereEntity(given.post).execute(),
  brackets: (given) =>
    posts(given)
      .where(new Brackets((inner) => inner.where({ topic: given.topic })))
      .clone()
      .getMany(),
  subQuery: (given) =>
    posts(given)
      .where((outer) => {
        const inner = outer.subQuery().select('inner.id').from(Post, 'inner');
        return `post.id IN ${inner.where({ topic: given.topic }).getQuery()}`;
      })
      .getMany(),
  set: (given) => posts(given).update().set({ topic: given.topic }).callListeners(false).execute(),
  upsert: ({ manager, topic }) => manager.upsert(Post, { id: 1, topic }, ['id']),
  values: (given) =>
    posts(given).insert().values([given.post]).orIgnore().callListeners(false).execute(),
  add: (given) => relation(given, 'related').of(1).add([given.topic]),
  remove: (given) => relation(given, 'related').of(1).remove(given.topic),
  addAndRemove: (given) => relation(given, 'related').of(1).addAndRemove(given.topic, 1),
  of: (given) => relation(given, 'topic').of(given.post).set(1),
  setRelation: (given) => relation(given, 'topic').of(1).set(given.topic),
  loadMany: (given) => relation(given, 'related').of(given.post).loadMany(),
  descendants: (given) => topics(given).findDescendants(given.topic),
  ancestors: (given) => topics(given).countAncestors(given.topic),
  extended: (given) => topics(given).extend({}).findDescendantsTree(given.topic),
  preload: ({ manager, post }) => manager.preload(Post, post),
  merge: ({ manager, topic }) => manager.merge(Post, new Post(), { related: [topic] }),
  create: ({ manager, topic }) => manager.create(Post, { topic }),
  plain: ({ manager, label }) => manager.delete(Label, label),
  builderDelete: (given) => posts(given).delete().where({ topic: given.topic }).execute(),
  delete: ({ manager, topic }) => manager.delete(Post, { topic }),
};

describeEachEngine("another tenant's entity", (engine) => {
  let test: TestApp;
  let a: string;
  let b: string;

  const load = (id: string) =>
    test.as(id, async () => ({
      topic: await test.db.manager.findOneByOrFail(Topic, { id: 1 }),
      post: await test.db.manager.findOneByOrFail(Post, { id: 1 }),
      label: await test.db.manager.findOneByOrFail(Label, { id: 1 }),
    }));

  async function codesOf(given: Given): Promise<Record<string, string>> {
    const codes: Record<string, string> = {};
    for (const [name, use] of Object.entries(USES)) codes[name] = await codeOf(() => use(given));
    return codes;
  }
  const all = (code: string) => Object.fromEntries(Object.keys(USES).map((name) => [name, code]));

  beforeAll(async () => {
    const box = await sandbox(sharedCluster(engine));
    [a, b] = [box.id('a'), box.id('b')];
    const source = box.source({ isolation: 'schema', entities: [Topic, Post, Label] });
    const useFactory = (db: DataSource) => new Topics(Topic, db.manager);
    test = await boot(
      { tenants: [{ id: a }, { id: b }], dataSources: { default: source } },
      { providers: [{ provide: Topics, inject: [DataSource], useFactory }, ScopedTopics] },
    );
    for (const id of [a, b]) {
      await test.as(id, async () => {
        const topic = await test.db.manager.save(Topic, { id: 1 });
        await test.db.manager.save(Post, { id: 1, topic });
        await test.db.manager.insert(Label, { id: 1 });
      });
    }
  });

  afterAll(() => test?.close());

  it('is refused by the injected manager, a pinned one and that of a runner', async () => {
    const ofA = await load(a);
    const pinned = await test.app.get(TenantDataSources).get(b);
    const runner = pinned.createQueryRunner();
    const refused = all('TENANT_LOCKED');
    expect(await test.as(b, () => codesOf({ ...ofA, manager: test.db.manager }))).toEqual(refused);
    expect(await codesOf({ ...ofA, manager: pinned.manager })).toEqual(refused);
    expect(await test.as(a, () => codesOf({ ...ofA, manager: runner.manager }))).toEqual(refused);
    await runner.release();
    expect((await load(b)).post).toMatchObject({ likes: 0, deletedAt: null });
  });

  it("is refused in find operators, by the app's tree repository, and by a builder that had no tenant", async () => {
    const { topic } = await load(a);
    const early = test.db.createQueryBuilder(Post, 'post').where({ topic });
    await test.as(b, async () => {
      for (const operator of [In([topic]), Equal(topic), Not(topic), And(Not(In([topic])))]) {
        const where = { topic: operator as never };
        expect(await codeOf(() => test.db.manager.findBy(Post, where))).toBe('TENANT_LOCKED');
      }
      expect(await codeOf(() => test.app.get(Topics).findAncestors(topic))).toBe('TENANT_LOCKED');
      const scoped = await test.app.resolve(ScopedTopics);
      expect(await codeOf(() => scoped.findDescendants(topic))).toBe('TENANT_LOCKED');
      expect(await codeOf(() => early.getMany())).toBe('TENANT_LOCKED');
    });
    expect(await test.as(a, () => early.getCount())).toBe(1);
  });

  it("is accepted by its own tenant's pinned data source, also under another tenant", async () => {
    const ofA = await load(a);
    const { manager } = await test.app.get(TenantDataSources).get(a);
    expect(await test.as(b, () => codesOf({ ...ofA, manager }))).toEqual(all('no error'));
  });
});
