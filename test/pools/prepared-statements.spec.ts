import type { TenancyDataSourceOptions } from 'nestjs-typeorm-tenancy';
import { Column, Entity, Unique } from 'typeorm';
import { boot, codeOf, ISOLATIONS, type Sandbox, sandbox, type TestApp } from '../support/app';
import { Item } from '../support/item';
import { within } from '../support/scopes';
import { describeWith, sharedCluster, startPgBouncer } from '../support/servers';

@Entity()
@Unique(['tenantId', 'state'])
class Ticket extends Item {
  // Each schema has an enum type of its own under this one name.
  @Column({ type: 'enum', enum: ['open', 'done'], default: 'open' }) state: string;
}

const OF_APP = `statement LIKE 'SELECT "%'`;

describeWith(['postgres', 'pgbouncer'], 'one PostgreSQL connection', () => {
  const cluster = sharedCluster('postgres');
  let box: Sandbox;
  let test: TestApp;
  let ids: string[];

  async function start(options: TenancyDataSourceOptions) {
    const source = box.source({
      isolation: 'schema',
      entities: [Ticket],
      poolSize: 1,
      preparedStatements: 8,
      ...options,
    });
    test = await boot({ tenants: ids.map((id) => ({ id })), dataSources: { default: source } });
    for (const id of ids) await test.as(id, () => test.db.manager.save(Ticket, { name: id }));
  }

  const open = () => test.db.manager.findBy(Ticket, { state: 'open' });
  const select = async (expression: string) =>
    (await test.db.createQueryBuilder().select(expression, 'value').fromDummy().getRawOne()).value;
  const prepared = async () =>
    Number(await select(`(SELECT count(*) FROM pg_prepared_statements WHERE ${OF_APP})`));

  async function expectOwnRows() {
    for (const id of [...ids, ...ids]) {
      for (const read of [open, () => within.required(open), () => within.readOnly(open)]) {
        expect(await test.as(id, read)).toMatchObject([{ name: id }]);
      }
    }
  }

  beforeEach(async () => {
    box = await sandbox(cluster);
    ids = ['a', 'b', 'c'].map(box.id);
  });

  afterEach(() => test?.close());

  it.each(ISOLATIONS)(
    'gives each tenant its own rows from prepared statements, under %s isolation',
    async (isolation) => {
      await start({ isolation });
      await expectOwnRows();
      const reused =
        "(SELECT max(generic_plans + custom_plans) FROM pg_prepared_statements WHERE statement LIKE '%Ticket%')";
      expect(Number(await test.as(ids[0]!, () => select(reused)))).toBeGreaterThanOrEqual(5);
    },
  );

  it('keeps a bounded number prepared', async () => {
    await start({});
    await test.as(ids[0]!, async () => {
      for (let n = 0; n < 50; n++) {
        const query = test.db.createQueryBuilder(Ticket, `t${n}`).where({ state: 'open' });
        expect(await query.getMany()).toHaveLength(1);
      }
      expect(await prepared()).toBe(8);
    });
  });

  it('prepares again after a reset and after an error', async () => {
    await start({});
    for (const sql of ['SELECT 1', 'SET work_mem = 4096', 'SELECT nonsense', 'DEALLOCATE ALL']) {
      await test.as(ids[0]!, () => codeOf(() => test.db.query(sql)));
      await expectOwnRows();
    }
    for (let round = 0; round < 2; round++) {
      expect(await codeOf(() => test.as(ids[0]!, () => select('nonsense')))).toBe('42703');
    }
  });

  it('follows a migration that changes the type of a column', async () => {
    await start({ isolation: 'row', replicas: box.replicas });
    const rename = () =>
      test.as(ids[0]!, () => test.db.manager.update(Ticket, { state: 'open' }, { name: ids[0] }));
    await rename();
    expect(await test.as(ids[0]!, open)).toHaveLength(1);
    await cluster.primary.query(
      'ALTER TABLE ticket ALTER state DROP DEFAULT, ALTER state TYPE text',
      [],
      { database: box.database },
    );
    expect((await rename()).affected).toBe(1);
    await expectOwnRows();
  });

  it('stores the whole value once a migration has widened its column', async () => {
    await start({ isolation: 'row' });
    const asAdmin = (sql: string) => cluster.primary.query(sql, [], { database: box.database });
    const store = () =>
      test.as(ids[0]!, () => test.db.query('UPDATE ticket SET due = $1', ['2030-01-02 03:04']));
    await asAdmin('ALTER TABLE ticket ADD due date');
    await store();
    await asAdmin('ALTER TABLE ticket ALTER due TYPE timestamp');
    await store();
    expect(await asAdmin('SELECT due::text FROM ticket WHERE due IS NOT NULL')).toEqual([
      { due: '2030-01-02 03:04:00' },
    ]);
  });

  it('prepares only its own binding at 0, and does without it if it is gone', async () => {
    await start({ preparedStatements: 0 });
    await expectOwnRows();
    await test.as(ids[0]!, async () => {
      const texts = await select('(SELECT array_agg(statement) FROM pg_prepared_statements)');
      expect(texts).toContainEqual(expect.stringContaining("set_config('search_path', $1"));
      expect(await prepared()).toBe(0);
    });
    // Through the builder and a function, so that the connection is not reset for it.
    await cluster.primary.query(
      "CREATE FUNCTION public.lose() RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'DEALLOCATE ALL'; END $$",
      [],
      { database: box.database },
    );
    for (const read of [open, () => within.required(open)]) {
      await expectOwnRows();
      await test.as(ids[0]!, () => select('public.lose()'));
      expect(await test.as(ids[1]!, read)).toMatchObject([{ name: ids[1] }]);
    }
  });

  it("does not send a statement again for an error of the statement's own", async () => {
    await start({ preparedStatements: undefined });
    await cluster.primary.query(
      `CREATE SEQUENCE public.tries; GRANT ALL ON public.tries TO PUBLIC;
       CREATE FUNCTION public.refuse() RETURNS void LANGUAGE plpgsql
       AS $$ BEGIN PERFORM nextval('public.tries'); RAISE feature_not_supported; END $$`,
      [],
      { database: box.database },
    );
    await expectOwnRows();
    await test.as(ids[0]!, async () => {
      expect(await codeOf(() => select('public.refuse()'))).toBe('0A000');
      expect(await select("nextval('public.tries')::int")).toBe(2);
    });
  });

  it('prepares nothing behind PgBouncer', async () => {
    const bouncer = await startPgBouncer(cluster.primary, { poolSize: 2 });
    try {
      await start({ url: bouncer.url({ database: box.database, ...box.role }), poolSize: 4 });
      await Promise.all([expectOwnRows(), expectOwnRows(), expectOwnRows()]);
      const all = '(SELECT count(*)::int FROM pg_prepared_statements)';
      expect(await test.as(ids[0]!, () => select(all))).toBe(0);
    } finally {
      await bouncer.remove();
    }
  });

  it('is replaced once it has used more than maxSchemas', async () => {
    await start({ pool: { maxSchemas: 2 } });
    const backends: unknown[] = [];
    for (const id of [...ids, ids[0]!])
      backends.push(await test.as(id, () => select('pg_backend_pid()')));
    expect(backends.map((backend) => backend === backends[0])).toEqual([true, true, true, false]);
  });
});
