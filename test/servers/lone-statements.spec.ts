import { TenantMigrator } from 'nestjs-typeorm-tenancy';
import type { QueryRunner } from 'typeorm';
import { boot, codeOf, ISOLATIONS, sandbox, type TestApp } from '../support/app';
import { Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeWith, type PgBouncer, sharedCluster, startPgBouncer } from '../support/servers';

const PROCEDURE = `CREATE PROCEDURE fill(fails boolean) LANGUAGE plpgsql AS $$ BEGIN
  INSERT INTO item (name) VALUES ('one' || fails); COMMIT;
  IF fails THEN RAISE 'gave up'; END IF;
  INSERT INTO item (name) VALUES ('two');
END $$`;

class Indexes1700000000000 {
  transaction = false;
  async up(runner: QueryRunner) {
    await runner.query(PROCEDURE);
    await runner.query("/* ; */ CREATE INDEX CONCURRENTLY ON item (id) WHERE name <> ';a'; -- why");
  }
  async down() {}
}

describeWith(['postgres', 'pgbouncer'], 'statements that run alone', () => {
  let test: TestApp;
  let pgbouncer: PgBouncer;

  beforeAll(async () => {
    pgbouncer = await startPgBouncer(sharedCluster('postgres').primary, { poolSize: 1 });
  });
  afterEach(() => test?.close());
  afterAll(() => pgbouncer?.remove());

  for (const isolation of ISOLATIONS) {
    it.each(['directly', 'behind PgBouncer'])(
      `work under ${isolation} isolation, %s`,
      async (how) => {
        const cluster = sharedCluster('postgres');
        const box = await sandbox(cluster);
        const [a, b] = [box.id('a'), box.id('b')];
        const server = how === 'directly' ? cluster.primary : pgbouncer;
        const source = box.source({
          isolation,
          entities: [Item],
          url: server.url({ database: box.database, ...box.role }),
          poolSize: 1,
          statementTimeoutMs: 60_000,
          migrations: [Indexes1700000000000],
          migrationsTransactionMode: 'each',
        });
        test = await boot({ tenants: [{ id: a }, { id: b }], dataSources: { default: source } });
        const results = await test.app.get(TenantMigrator).run();
        expect(results.map(({ error }) => error)).toEqual([undefined, undefined]);
        const { db, as } = test;
        const names = (id: string) => as(id, () => namesIn(db.getRepository(Item)));
        /** What another client of the same backend sees. */
        const leftBehind = async () => {
          const database = isolation === 'database' ? `tenant_${a}` : box.database;
          const settings = `SELECT current_setting('search_path') || current_setting('statement_timeout')
          || coalesce(current_setting('tenancy.tenant_id', true), '') AS all`;
          return (await server.query(settings, [], { database, ...box.role }))[0].all;
        };

        await as(a, async () => {
          await db.query('VACUUM item; -- tidy');
          await db.query('CALL fill($1)', [false]);
          await db.query("DO $$ BEGIN COMMIT; INSERT INTO item (name) VALUES ('do'); END $$");
          expect(await leftBehind()).toBe('"$user", public0');
          await expect(db.query('CALL fill(true)')).rejects.toThrow('gave up');
          expect(await leftBehind()).toBe('"$user", public0');
          const readOnly = () => within.readOnly(() => db.query('CALL fill(false)'));
          expect(await codeOf(readOnly)).toBe('READ_ONLY_VIOLATION');
        });
        expect(await names(a)).toEqual(['do', 'onefalse', 'onetrue', 'two']);
        expect(await names(b)).toEqual([]);
      },
    );
  }

  it('keep their time-out', async () => {
    const box = await sandbox(sharedCluster('postgres'));
    test = await boot({ dataSources: { default: box.source({ statementTimeoutMs: 300 }) } });
    await expect(test.db.query('DO $$ BEGIN COMMIT; PERFORM pg_sleep(30); END $$')).rejects.toThrow(
      'statement timeout',
    );
  });
});
