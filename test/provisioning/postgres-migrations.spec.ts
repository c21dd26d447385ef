import type { QueryRunner } from 'typeorm';
import { ISOLATIONS } from '../support/app';
import { describeWith, waitFor } from '../support/servers';
import { AddStars, CreateNotes, migration, nameOf } from './schema';
import { newWorld } from './world';

const INDEX = 'CREATE INDEX CONCURRENTLY by_text ON note (text)';
const MIGRATED = [{ status: 'migrated' }, { status: 'migrated' }];

describeWith('postgres', 'migrations on PostgreSQL', () => {
  describe.each(ISOLATIONS)('under %s isolation', (isolation) => {
    it('build an index concurrently', async () => {
      const { a, b, ...world } = await newWorld('postgres', isolation);
      const app = await world.start([a, b], {
        migrationsRun: false,
        migrationsTransactionMode: 'each',
        migrations: [CreateNotes, migration(2, INDEX, [], false)],
      });
      expect(await app.migrator.run()).toMatchObject(MIGRATED);
      const own =
        "SELECT 1 FROM pg_indexes WHERE indexname = 'by_text' AND schemaname = current_schema()";
      for (const id of [a, b]) expect(await app.as(id, () => app.db.query(own))).toHaveLength(1);
    });

    it('install an extension that every tenant can use, also after one is dropped', async () => {
      const { a, b, ...world } = await newWorld('postgres', isolation);
      const AddEmail = migration(2, [
        'CREATE EXTENSION IF NOT EXISTS citext',
        "ALTER TABLE note ADD email citext DEFAULT 'A@x'",
      ]);
      const app = await world.start([a, b], {
        migrationsRun: false,
        migrations: [CreateNotes, AddEmail],
      });
      expect(await app.migrator.run()).toMatchObject(MIGRATED);
      await app.write(b);
      await app.manager.remove(a, { drop: true });
      const rows = await app.as(b, () => app.db.query("SELECT text FROM note WHERE email = 'a@X'"));
      expect(rows).toEqual([{ text: b }]);
    });
  });

  it('build an index concurrently while a second runner waits for the lock', async () => {
    const { a, ...world } = await newWorld('postgres', 'schema');
    const waiters = `SELECT 1 FROM pg_stat_activity
      WHERE datname = current_database() AND query ILIKE '%advisory%lock%' AND pid <> pg_backend_pid()`;
    const AddIndex = migration(2, async (runner) => {
      await waitFor('the other runner', async () => (await world.sql(waiters)).length > 0);
      await runner.query(INDEX);
    });
    const given = {
      migrationsRun: false,
      migrationsTransactionMode: 'none' as const,
      migrations: [CreateNotes, AddIndex],
    };
    const apps = [await world.start([a], given), await world.start([a], given)];
    const results = (await Promise.all(apps.map(({ migrator }) => migrator.run()))).flat();
    expect(results.map(({ status, error }) => error ?? status).sort()).toEqual([
      'current',
      'migrated',
    ]);
  });

  it.each<[string, (runner: QueryRunner) => Promise<unknown>]>([
    ['as SQL', (runner) => runner.query('COMMIT')],
    ['by its runner', (runner) => runner.commitTransaction().then(() => runner.startTransaction())],
  ])('run once in two processes, though one commits %s', async (_, commit) => {
    const { a, ...world } = await newWorld('postgres', 'schema');
    const asked = `SELECT max(query_start)::text AS at FROM pg_stat_activity
      WHERE datname = current_database() AND query LIKE '%pg_try_advisory%' AND pid <> pg_backend_pid()`;
    let runs = 0;
    const Backfill = migration(2, async (runner) => {
      if (++runs > 1) return;
      await commit(runner);
      const attempts = new Set<unknown>();
      const asksThrice = async () => attempts.add((await world.sql(asked))[0]?.at).size > 3;
      await waitFor('the other runner', async () => runs > 1 || (await asksThrice()));
    });
    const given = { migrationsRun: false, migrations: [CreateNotes, Backfill] };
    const apps = [await world.start([a], given), await world.start([a], given)];
    const results = (await Promise.all(apps.map(({ migrator }) => migrator.run()))).flat();
    expect(runs).toBe(1);
    expect(results.map(({ status, error }) => error ?? status).sort()).toEqual([
      'current',
      'migrated',
    ]);
  });

  it("keep an extension from a failed run out of the tenant's schema", async () => {
    const { a, b, ...world } = await newWorld('postgres', 'schema');
    const migrations = [
      migration(1, 'CREATE EXTENSION IF NOT EXISTS citext'),
      migration(2, 'SELECT 1/0'),
    ];
    const app = await world.start([a, b], { migrations, migrationsTransactionMode: 'each' });
    await app.manager.remove(a, { drop: true });
    expect(await world.sql("SELECT 1 FROM pg_extension WHERE extname = 'citext'")).toHaveLength(1);
  });

  it.each([
    ['all', [1, 2, 3]],
    ['each', [3]],
  ] as const)(
    'undo a failure as far as the mode %s says',
    async (migrationsTransactionMode, pending) => {
      const { a, ...world } = await newWorld('postgres', 'schema');
      const migrations = [CreateNotes, AddStars, migration(3, ['DROP TABLE note', 'SELECT 1/0'])];
      const { migrator } = await world.start([a], {
        migrations,
        migrationsRun: false,
        migrationsTransactionMode,
      });
      expect(await migrator.run()).toMatchObject([{ status: 'failed', error: 'division by zero' }]);
      expect((await migrator.status())[0]?.migrations).toEqual(pending.map(nameOf));
    },
  );

  it.each([
    'CREATE TABLE public.stray (n int)',
    'CREATE TABLE PUBLIC . "stray" (n int)',
    `SELECT 1 AS "it's"; CREATE TABLE public.stray (n text DEFAULT '')`,
    String.raw`SELECT E'it\'s'; CREATE TABLE public.stray (n text DEFAULT '')`,
    `SELECT $$it's$$; CREATE TABLE public.stray (n text DEFAULT '')`,
    `/* /* */ it's */ CREATE TABLE public.stray (n text DEFAULT '')`,
    'CREATE TABLE public/* of all */.stray (n int)',
    `DO $a$ BEGIN PERFORM $b$it's$b$; CREATE TABLE public.stray (n text DEFAULT ''); END $a$`,
  ])('are refused if they say %s', async (sql) => {
    const { a, ...world } = await newWorld('postgres', 'schema');
    const { migrator } = await world.start([a], {
      migrationsRun: false,
      migrations: [migration(1, sql)],
    });
    expect((await migrator.run())[0]?.error).toMatch(
      /ISOLATION_UNSAFE.*outside the tenant's schema/,
    );
    expect(await world.sql("SELECT 1 FROM pg_tables WHERE tablename = 'stray'")).toEqual([]);
  });

  it.each([
    "SELECT $$it's$$ FROM OTHER.note WHERE text = 'a'",
    'SET LOCAL search_path = pg_catalog, OTHER',
    "CREATE FUNCTION peek() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM OTHER.note'",
    "DO $$ BEGIN EXECUTE /* it's dynamic */ 'DELETE FROM OTHER.note'; END $$",
  ])("are refused if they name another tenant's schema in %s", async (sql) => {
    const { a, b, ...world } = await newWorld('postgres', 'schema');
    const first = await world.start([a, b], { migrations: [CreateNotes] });
    const [{ name }] = await first.as(b, () => first.db.query('SELECT current_schema() AS name'));
    const migrations = [CreateNotes, migration(2, sql.replace('OTHER', `"${name}"`))];
    const { migrator } = await world.start([a, b], { migrationsRun: false, migrations });
    const errors = (await migrator.run()).map(({ error }) => error);
    expect(errors.join()).toMatch(/ISOLATION_UNSAFE.*holds the tables of the tenant/);
  });

  it('that name "public" are redirected with a warning, and their texts are left alone', async () => {
    const { a, ...world } = await newWorld('postgres', 'schema');
    const Generated = migration(
      2,
      `INSERT INTO "public"."note" VALUES ('${a}', '"public"."note"')`,
    );
    const app = await world.start([a], { schema: 'home', migrations: [CreateNotes, Generated] });
    expect(await app.read(a)).toEqual(['"public"."note"']);
    expect(app.logs.join()).toMatch(/name "public"; each tenant's own schema/);
  });
});
