import { type TenancyDataSourceOptions, TenantColumn } from 'nestjs-typeorm-tenancy';
import { types } from 'pg';
import { Column, Entity, type FindOptionsWhere, PrimaryColumn, Unique } from 'typeorm';
import { boot, codeOf, ISOLATIONS, type Sandbox, sandbox, type TestApp } from '../support/app';
import { within } from '../support/scopes';
import { describeWith, sharedCluster } from '../support/servers';

@Entity()
@Unique(['tenantId', 'count'])
@Unique(['tenantId', 'day'])
@Unique(['tenantId', 'code'])
@Unique(['tenantId', 'state'])
class Reading {
  @PrimaryColumn() id: number;
  @TenantColumn({ length: 64 }) tenantId: string;
  @Column('int', { default: 1 }) count: number;
  @Column('date', { default: '2030-01-02' }) day: string;
  @Column('text', { default: '07' }) code: string;
  @Column({ type: 'enum', enum: ['old', 'new'], default: 'old' }) state: string;
}

/** More than the five runs after which the server may keep one plan. */
const RUNS = 7;

describeWith(['postgres'], 'statements that are prepared by default', () => {
  const cluster = sharedCluster('postgres');
  let box: Sandbox;
  let test: TestApp;
  let a: string;
  let b: string;

  async function start(options: TenancyDataSourceOptions) {
    const source = box.source({ entities: [Reading], poolSize: 1, ...options });
    test = await boot({ tenants: [{ id: a }, { id: b }], dataSources: { default: source } });
    await test.as(a, () => test.db.manager.insert(Reading, { id: 1 }));
    if (!options.isolation) return;
    await test.as(b, () => test.db.manager.insert(Reading, { id: 2 }));
  }

  const ids = async (where: FindOptionsWhere<Reading>) =>
    (await test.db.manager.findBy(Reading, where)).map(({ id }) => id);
  const often = async (work: () => Promise<unknown>) => {
    for (let run = 0; run < RUNS; run++) await work();
  };
  const elsewhere = (sql: string) => cluster.primary.query(sql, [], { database: box.database });
  /** How many statements of the connection read the entity. */
  const prepared = async () => {
    const query = test.db.createQueryBuilder().select('s.statement', 'text');
    const all = await query.from('pg_prepared_statements', 's').getRawMany();
    return all.filter(({ text }) => text.includes('"Reading"')).length;
  };

  beforeEach(async () => {
    box = await sandbox(cluster);
    [a, b] = [box.id('a'), box.id('b')];
  });

  afterEach(() => test?.close());

  it.each(ISOLATIONS)('are kept for each tenant, under %s isolation', async (isolation) => {
    await start({ isolation });
    await test.as(a, () => often(() => ids({ count: 1 })));
    expect(await test.as(b, () => ids({ count: 1 }))).toEqual([2]);
    expect(await test.as(b, prepared)).toBe(isolation === 'database' ? 1 : 2);
  });

  // prettier-ignore
  const RETYPED = [
    ['a value that is too large for the old type', { count: 1 }, 'count TYPE bigint USING 5000000000', { count: 5e9 }, [1]],
    ['a fraction', { count: 1 }, 'count TYPE numeric USING 1.5', { count: 1.5 }, [1]],
    ['a time of day', { day: '2030-01-02' }, "day TYPE timestamp USING day + time '10:00'", { day: '2030-01-02 10:00' }, [1]],
    ['a number that was text', { code: '07' }, 'code DROP DEFAULT, ALTER code TYPE int USING code::int', { code: '7' }, [1]],
    ['text that was an enum', { state: 'old' }, "state DROP DEFAULT, ALTER state TYPE text USING 'any'; DROP TYPE reading_state_enum", { state: 'any' }, [1]],
  ] as const;

  it.each(RETYPED)('take %s once a column is retyped', async (_, before, change, after, found) => {
    await start({ isolation: 'row' });
    const reads = {
      alone: ids,
      first: (where) => within.required(() => ids(where)),
      later: (where) => within.required(() => ids({ id: 1 }).then(() => ids(where))),
      counted: async (where) => ((await test.db.manager.countBy(Reading, where)) ? [1] : []),
    } satisfies Record<string, typeof ids>;
    // Each way of reading is the first to meet the change on a connection of its own.
    const apps = [test];
    for (const read of Object.values(reads)) {
      const source = box.source({ entities: [Reading], poolSize: 1, isolation: 'row' });
      apps.push((test = await boot({ tenants: [{ id: a }], dataSources: { default: source } })));
      await test.as(a, () => often(() => read(before)));
    }
    await elsewhere(`ALTER TABLE reading ALTER ${change}`);
    const results: Record<string, unknown> = {};
    for (const [name, read] of Object.entries(reads)) {
      await apps.shift()!.close();
      test = apps[0]!;
      results[name] = await test.as(a, () => read(after));
    }
    expect(results).toEqual({ alone: found, first: found, later: found, counted: found });
  });

  /** The runs of the entity's statements that used one plan for all values. */
  const genericPlans = async () => {
    const query = test.db.createQueryBuilder().select('sum(s.generic_plans)::int', 'runs');
    query.from('pg_prepared_statements', 's').where(`s.statement LIKE 'SELECT "%'`);
    return (await query.getRawOne()).runs;
  };
  const FILL = `INSERT INTO reading (id, count, day, code, "tenantId")
    SELECT n, n, date '2040-01-01' + n, n, n FROM generate_series(3, 5000) n; ANALYZE reading`;
  const PARTITION = `ALTER TABLE reading RENAME TO plain;
    CREATE TABLE reading (LIKE plain, PRIMARY KEY (id)) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF reading FOR VALUES FROM (0) TO (10);
    CREATE TABLE high PARTITION OF reading DEFAULT;
    INSERT INTO reading SELECT * FROM plain; GRANT SELECT ON reading TO PUBLIC`;

  it.each([
    ['its primary key', '', { id: 1 }, true],
    ['a unique key', 'CREATE UNIQUE INDEX ON reading (count)', { count: 1 }, true],
    ['a column with a plain index', 'CREATE INDEX ON reading (count)', { count: 1 }, false],
    ['a partial key', 'CREATE UNIQUE INDEX ON reading (count) WHERE id > 9', { count: 1 }, false],
    ['its key and another column', '', { id: 1, count: 1 }, false],
    ['the key of a partitioned table', PARTITION, { id: 1 }, false],
    ['the key of a table with heirs', 'CREATE TABLE heir () INHERITS (reading)', { id: 1 }, false],
  ])('share one plan, or not, for a look-up by %s', async (_, change, where, isShared) => {
    await start({});
    await elsewhere(`${FILL}; ${change}`);
    await test.as(a, async () => {
      await often(async () => expect(await ids(where)).toEqual([1]));
      expect(await genericPlans()).toBe(isShared ? RUNS - 5 : 0);
    });
  });

  it('take the tenant column of a key from the row policy', async () => {
    await start({ isolation: 'row' });
    const find = () => test.db.manager.findBy(Reading, { count: 1 });
    await test.as(a, async () => {
      await often(find);
      const query = test.db.createQueryBuilder().select('generic_plans + custom_plans', 'runs');
      query.from('pg_prepared_statements', 's').where(`s.statement LIKE 'SELECT "%'`);
      expect(await query.getRawMany()).toEqual([{ runs: String(RUNS) }]);
    });
  });

  it("still fail for a value of the app's that does not fit", async () => {
    await start({ isolation: 'schema' });
    await test.as(a, async () => {
      await often(() => ids({ count: 1 }));
      expect(await codeOf(() => ids({ count: 5e9 }))).toBe('22003');
      expect(await ids({ count: 1 })).toEqual([1]);
    });
  });

  it.each(['row', undefined] as const)(
    'see a new table that hides one later on the path: %s',
    async (isolation) => {
      await elsewhere(
        `CREATE SCHEMA first; CREATE SCHEMA second; CREATE TABLE second.rate AS SELECT 1 AS id;
       GRANT USAGE ON SCHEMA first, second TO PUBLIC; GRANT SELECT ON second.rate TO PUBLIC;
       ALTER DATABASE ${box.database} SET search_path = first, second`,
      );
      await start({ isolation });
      const rate = () =>
        test.as(a, () => test.db.createQueryBuilder().select('id').from('rate', 'r').getRawOne());
      await often(rate);
      await elsewhere(
        'CREATE TABLE first.rate AS SELECT 2 AS id; GRANT SELECT ON first.rate TO PUBLIC',
      );
      expect(await rate()).toEqual({ id: 2 });
    },
  );

  it("follow a change of pg's type parsers", async () => {
    await start({ isolation: 'schema' });
    const code = async () => (await test.db.manager.findOneByOrFail(Reading, { id: 1 })).code;
    await test.as(a, () => often(code));
    const original = types.getTypeParser(types.builtins.TEXT);
    types.setTypeParser(types.builtins.TEXT, (text) => `<${text}>`);
    const read = await test
      .as(a, code)
      .finally(() => types.setTypeParser(types.builtins.TEXT, original));
    expect(read).toBe('<07>');
  });
});
