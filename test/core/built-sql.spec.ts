import { Column, DataSource, Entity, ManyToOne, PrimaryColumn, VirtualColumn } from 'typeorm';
import { boot, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster } from '../support/servers';

let rate = 0;

@Entity()
class Author {
  @PrimaryColumn() id: number;
  @Column({ name: 'full_name' }) title: string;
  @Column({ select: false }) secret: string;
}

@Entity()
class Book {
  @PrimaryColumn() id: number;
  @Column({ name: 'heading' }) title: string;
  @ManyToOne(() => Author) author: Author;
  @VirtualColumn({ query: (alias) => `SELECT ${alias}.id * ${rate}` }) price: number;
}

const entities = [Author, Book];

/** Several have the same alias or the same text, and differ in what those stand for. */
const BUILDERS: ((db: DataSource) => ReturnType<DataSource['createQueryBuilder']>)[] = [
  (db) => db.createQueryBuilder(Author, 'x').where('x.title = :title', { title: 'one' }),
  (db) => db.createQueryBuilder(Book, 'x').where('x.title = :title', { title: 'two' }),
  (db) => db.createQueryBuilder(Author, 'x').addSelect('x.secret'),
  (db) => db.createQueryBuilder(Author, 'x').addSelect('x.title', 'name'),
  (db) => db.createQueryBuilder(Author, 'x').select('x.title'),
  (db) => db.createQueryBuilder(Author, 'x').disableEscaping(),
  (db) => db.createQueryBuilder(Book, 'b').leftJoinAndSelect('b.author', 'x').clone(),
  (db) => db.createQueryBuilder(Book, 'b').leftJoin('b.author', 'x').orderBy('x.title'),
  (db) => db.createQueryBuilder().select('x.title').from('(SELECT 1)', 'x'),
];

describeWith(['postgres'], 'the SQL of a query builder', () => {
  let test: TestApp;
  let plain: DataSource;
  let id: string;

  beforeAll(async () => {
    const cluster = sharedCluster('postgres');
    const box = await sandbox(cluster);
    id = box.id('a');
    const source = box.source({ isolation: 'schema', entities });
    test = await boot({ tenants: [{ id }], dataSources: { default: source } });
    const url = cluster.primary.url({ database: box.database });
    plain = await new DataSource({ type: 'postgres', url, entities }).initialize();
  });

  afterAll(() => Promise.all([test?.close(), plain?.destroy()]));

  it("is plain TypeORM's, however often and in whatever order it is built", async () => {
    for (const build of [...BUILDERS, ...BUILDERS, ...BUILDERS.toReversed()]) {
      for (const queryEntity of [true, true, false]) {
        rate++;
        const sqlOf = (db: DataSource) => {
          const builder = build(db);
          builder.expressionMap.queryEntity = queryEntity;
          return builder.getQueryAndParameters();
        };
        expect(await test.as(id, () => sqlOf(test.db))).toEqual(sqlOf(plain));
      }
    }
  });
});
