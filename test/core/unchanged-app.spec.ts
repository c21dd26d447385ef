import { inspect } from 'node:util';
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  InjectDataSource,
  InjectEntityManager,
  InjectRepository,
  TypeOrmModule,
} from '@nestjs/typeorm';
import { TenancyModule, TenantContext, TenantDataSources } from 'nestjs-typeorm-tenancy';
import {
  BaseEntity,
  Column,
  DataSource,
  Entity,
  EntityManager,
  EntitySchema,
  type EntitySubscriberInterface,
  type InsertEvent,
  PrimaryGeneratedColumn,
  Repository,
  Tree,
  TreeChildren,
  TreeParent,
  TreeRepository,
} from 'typeorm';
import { boot, codeOf, type Sandbox, sandbox, type TestApp } from '../support/app';
import { describeEachEngine, sharedCluster } from '../support/servers';

@Entity()
class Post extends BaseEntity {
  @PrimaryGeneratedColumn('uuid') id: string;
  @Column() title: string;
}

@Entity()
@Tree('closure-table')
class Topic {
  @PrimaryGeneratedColumn() id: number;
  @Column() name: string;
  @TreeParent() parent: Topic;
  @TreeChildren() children: Topic[];
}

const Audit = new EntitySchema<{ id: number; line: string }>({
  name: 'Audit',
  columns: { id: { type: Number, primary: true, generated: true }, line: { type: String } },
});

@Injectable()
class PostRepository extends Repository<Post> {
  constructor(dataSource: DataSource) {
    super(Post, dataSource.createEntityManager());
  }

  async titles() {
    return (await this.find({ order: { title: 'ASC' } })).map(({ title }) => title);
  }
}

@Injectable()
class AuditSubscriber implements EntitySubscriberInterface<Post> {
  constructor(dataSource: DataSource) {
    dataSource.subscribers.push(this);
  }

  listenTo() {
    return Post;
  }

  afterInsert({ manager, entity }: InsertEvent<Post>) {
    return manager.insert(Audit, { line: entity.title });
  }
}

@Injectable()
class Blog {
  static built = 0;
  readonly extended;

  constructor(
    @InjectRepository(Post) readonly posts: Repository<Post>,
    @InjectRepository(Topic) readonly topics: TreeRepository<Topic>,
    @InjectEntityManager() readonly manager: EntityManager,
    @InjectDataSource() readonly dataSource: DataSource,
    readonly custom: PostRepository,
  ) {
    Blog.built++;
    this.extended = posts.extend({
      first(this: Repository<Post>) {
        return this.createQueryBuilder('p').orderBy('p.title').getOne();
      },
    });
  }
}

@Module({
  imports: [TypeOrmModule.forFeature([Post, Topic, Audit])],
  providers: [Blog, PostRepository, AuditSubscriber],
})
class BlogModule {}

describeEachEngine('an app written for one database', (engine) => {
  let box: Sandbox;
  let test: TestApp;
  let blog: Blog;
  let ids: string[];

  const each = (step: (id: string) => Promise<unknown>) =>
    Promise.all(ids.map((id) => test.as(id, () => step(id))));
  const stored = async (id: string, sql: string) =>
    (
      await sharedCluster(engine).primary.query<object>(sql, [], { database: `tenant_${id}` })
    ).flatMap(Object.values);

  beforeAll(async () => {
    Blog.built = 0;
    box = await sandbox(sharedCluster(engine));
    ids = [box.id('a'), box.id('b')];
    test = await boot(
      {
        tenants: ids.map((id) => ({ id })),
        dataSources: { default: box.source({ isolation: 'database', autoLoadEntities: true }) },
      },
      { imports: [BlogModule] },
    );
    blog = test.app.get(Blog);
  });

  afterAll(() => test?.close());

  it('opens no pool for a tenant before its first statement', async () => {
    const open = () =>
      test.app
        .get(TenantDataSources)
        .stats()
        .pools.filter((pool) => pool.role === 'primary');
    expect(open()).toEqual([]);
    await test.as(ids[0]!, () => Promise.all([blog.posts.count(), blog.posts.count()]));
    expect(open()).toMatchObject([{ database: `tenant_${ids[0]}` }]);
  });

  it("writes to each tenant's own database through every API", async () => {
    await each(async (id) => {
      await blog.posts.save({ title: `1 ${id}` });
      await blog.manager.save(Post, { title: `2 ${id}` });
      await Post.create({ title: `3 ${id}` }).save();
      await blog.custom.insert({ title: `4 ${id}` });
      await blog.dataSource.transaction((manager) =>
        manager.withRepository(blog.extended).save({ title: `5 ${id}` }),
      );
      const runner = blog.dataSource.createQueryRunner();
      await runner.connect();
      await runner.startTransaction();
      await runner.manager.save(Post, { title: `6 ${id}` });
      await runner.commitTransaction();
      await runner.startTransaction();
      await runner.manager.save(Post, { title: 'rolled back' });
      await runner.rollbackTransaction();
      await runner.release();
    });
    for (const id of ids) {
      const titles = [1, 2, 3, 4, 5, 6].map((n) => `${n} ${id}`);
      expect(await stored(id, 'SELECT title FROM post ORDER BY title')).toEqual(titles);
      expect(await stored(id, 'SELECT line FROM audit ORDER BY line')).toEqual(titles);
    }
  });

  it('reads them back through every API, from singletons', async () => {
    await each(async (id) => {
      expect((await blog.custom.titles())[0]).toBe(`1 ${id}`);
      expect((await blog.extended.first())?.title).toBe(`1 ${id}`);
      expect(await Post.countBy({ title: `3 ${id}` })).toBe(1);
      expect(
        await blog.dataSource.sql`SELECT title FROM post WHERE title = ${`2 ${id}`}`,
      ).toHaveLength(1);
      await blog.topics.save({ name: 'child', parent: await blog.topics.save({ name: id }) });
      expect(await blog.topics.findTrees()).toMatchObject([
        { name: id, children: [{ name: 'child' }] },
      ]);
    });
    expect(Blog.built).toBe(1);
  });

  it('does what needs no database with no tenant', async () => {
    expect([
      blog.posts.create({ title: 'x' }) instanceof Post,
      blog.posts.metadata.tableName,
    ]).toEqual([true, 'post']);
    const madeEarly = blog.posts.createQueryBuilder('p').orderBy('p.title');
    await each(async (id) => expect((await madeEarly.clone().getOne())?.title).toBe(`1 ${id}`));
    await expect(blog.posts.find()).rejects.toThrow(
      'used the data source "default", which is isolated by database, but no tenant is set',
    );
  });

  it('hands out a real DataSource for one tenant, whose destroy() closes nothing shared', async () => {
    const [a, b] = ids as [string, string];
    const sources = test.app.get(TenantDataSources);
    const pinned = await sources.get(a);
    expect(pinned).toBeInstanceOf(DataSource);
    expect(await pinned.getRepository(Post).countBy({ title: `1 ${a}` })).toBe(1);
    expect(await pinned.createQueryRunner()[Symbol.asyncDispose]?.()).toBeUndefined();
    await pinned.destroy();
    expect(await test.as(a, () => blog.posts.count())).toBe(6);
    expect(await codeOf(() => test.as(b, () => sources.get(a)))).toBe('TENANT_LOCKED');
  });

  it('shows no password in a logged DataSource, repository or entity', async () => {
    const pinned = await test.app.get(TenantDataSources).get(ids[0]!);
    const shown = inspect(
      [blog.posts, blog.dataSource.options, pinned, await pinned.manager.find(Post)],
      { depth: 7 },
    );
    expect(shown).toContain('title');
    expect(shown).not.toContain(box.role.password);
  });

  it('takes its options from forRootAsync, and closes its connections at shutdown', async () => {
    const own = await sandbox(sharedCluster(engine));
    const id = own.id('async');
    @Module({ providers: [{ provide: 'ID', useValue: id }], exports: ['ID'] })
    class Config {}
    const options = TenancyModule.forRootAsync({
      imports: [Config],
      inject: ['ID'],
      dataSourceNames: ['shared'],
      useFactory: (tenant: string) =>
        Promise.resolve({
          tenants: [{ id: tenant }],
          dataSources: {
            default: own.source({ isolation: 'database', entities: [Audit] }),
            shared: own.source(),
          },
        }),
    });
    @Module({ imports: [options, TypeOrmModule.forFeature([Audit], 'shared')] })
    class Root {}
    const app = await NestFactory.createApplicationContext(Root, {
      logger: false,
      abortOnError: false,
    });
    await app
      .get(TenantContext)
      .run(id, () => app.get(EntityManager).insert(Audit, { line: 'own' }));
    expect([
      await stored(id, 'SELECT line FROM audit'),
      await app.get('shared_AuditRepository').count(),
    ]).toEqual([['own'], 0]);

    const sessions = () =>
      sharedCluster(engine).primary.query(
        engine === 'postgres'
          ? `SELECT 1 FROM pg_stat_activity WHERE usename = '${own.role.user}'`
          : `SELECT 1 FROM information_schema.PROCESSLIST WHERE USER = '${own.role.user}' AND COMMAND = 'Sleep'`,
      );
    expect(await sessions()).not.toEqual([]);
    await app.close();
    expect(await sessions()).toEqual([]);
  });
});
