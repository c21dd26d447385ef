import type { Isolation, TenancyDataSourceOptions } from 'nestjs-typeorm-tenancy';
import { refusal } from '../isolation/fixture';
import { CreateNotes, Note } from '../provisioning/schema';
import { start } from '../provisioning/world';
import { describeWith, type Engine, sharedCluster } from '../support/servers';
import { hosted } from './hosted';

async function shop(engine: Engine, isolation: Isolation, as: 'a superuser' | 'the owner') {
  const cluster = sharedCluster(engine);
  const world = await hosted(cluster);
  const { a, b, database, source } = world;
  const adminUrl = as === 'a superuser' ? cluster.primary.url({ database }) : source.adminUrl;
  const notes = { entities: [Note], migrations: [CreateNotes], migrationsRun: true };
  const boot = (more?: TenancyDataSourceOptions) =>
    start({
      tenants: [{ id: a }, { id: b }],
      dataSources: {
        default: { ...source, ...notes, adminUrl, isolation, ...more } as TenancyDataSourceOptions,
      },
    });
  async function withNotes() {
    const first = await boot();
    for (const id of [a, b]) await first.write(id);
    await first.close();
  }
  return { ...world, cluster, boot, withNotes, analyst: await cluster.createRole('analyst') };
}

describeWith('postgres', 'objects of others on PostgreSQL', () => {
  const OTHERS = `SELECT relname, relacl::text, reloptions, relrowsecurity FROM pg_class
    WHERE relname ~ '^(pg_stat_statements|their_)' ORDER BY 1`;

  it.each(['a superuser', 'the owner'] as const)(
    'stay as they are under row isolation, with %s as the admin',
    async (as) => {
      const { a, analyst, app, boot, sql, withNotes } = await shop('postgres', 'row', as);
      await withNotes();
      await sql(`CREATE EXTENSION pg_stat_statements; CREATE SCHEMA bi;
      CREATE VIEW bi.their_total AS SELECT count(*)::int AS n FROM note;
      GRANT SELECT ON bi.their_total TO PUBLIC; GRANT USAGE ON SCHEMA bi TO ${analyst.user};
      CREATE VIEW their_count AS SELECT count(*)::int AS n FROM note;
      GRANT SELECT ON their_count TO ${analyst.user};
      CREATE TABLE their_copy AS SELECT text FROM note; ALTER TABLE their_copy OWNER TO ${analyst.user};
      CREATE TABLE their_rows AS TABLE note; ALTER TABLE their_rows OWNER TO ${analyst.user};
      CREATE ROLE bound_${analyst.user}; GRANT SELECT ON note TO bound_${analyst.user};
      CREATE VIEW their_notes AS SELECT text FROM note; ALTER VIEW their_notes OWNER TO bound_${analyst.user};
      GRANT SELECT ON their_notes TO ${app.user}`);
      const before = await sql(OTHERS);
      const test = await boot({ synchronize: true });
      expect(await sql(OTHERS)).toEqual(before);
      expect(await sql('TABLE bi.their_total UNION ALL TABLE their_count', analyst)).toEqual([
        { n: 2 },
        { n: 2 },
      ]);
      expect(await test.as(a, () => test.db.query('TABLE their_notes'))).toEqual([{ text: a }]);
      await expect(test.as(a, () => test.db.query('TABLE their_copy'))).rejects.toThrow(
        /permission denied/,
      );
      expect(test.logs.join()).not.toContain('their_');
    },
  );

  it("are refused, or closed, if the app can read other tenants' rows through them", async () => {
    const { a, analyst, app, boot, cluster, database, sql, withNotes } = await shop(
      'postgres',
      'row',
      'the owner',
    );
    await withNotes();
    await sql(`CREATE SCHEMA bi; CREATE VIEW bi.whole AS TABLE note;
      CREATE VIEW shown AS SELECT text FROM bi.whole; ALTER VIEW shown OWNER TO ${analyst.user};
      GRANT SELECT ON bi.whole TO ${analyst.user}; GRANT SELECT (text) ON shown TO ${app.user}`);
    expect(await sql('TABLE shown', app)).toHaveLength(2);
    await expect(boot()).rejects.toMatchObject(
      refusal('ISOLATION_UNSAFE', /view public.shown bypasses/),
    );
    const { as, db } = await boot({ adminUrl: cluster.primary.url({ database }) });
    await expect(as(a, () => db.query('TABLE shown'))).rejects.toThrow(/permission denied/);
  });

  it.each(['a superuser', 'the owner'] as const)(
    "are not granted with a tenant's database, with %s as the admin",
    async (as) => {
      const { analyst, boot, database, sql } = await shop('postgres', 'database', as);
      await sql(`CREATE EXTENSION pg_stat_statements;
      CREATE TABLE their_plans (id serial); ALTER TABLE their_plans OWNER TO ${analyst.user}`);
      const before = await sql(OTHERS);
      const { manager, read, write } = await boot();
      await manager.create({ id: 'old', dataSources: { default: { database } } }, { adopt: true });
      await write('old');
      expect(await read('old')).toEqual(['old']);
      expect(await sql(OTHERS)).toEqual(before);
    },
  );

  it("do not count as a tenant's data, if they are an extension's", async () => {
    const { admin, boot, cluster, database: own } = await shop('postgres', 'database', 'the owner');
    const database = `${own}_new`;
    await cluster.primary.query(`CREATE DATABASE ${database} OWNER ${admin.user}`);
    const install =
      'CREATE EXTENSION citext; CREATE TABLE codes (); ALTER EXTENSION citext ADD TABLE codes';
    await cluster.primary.query(install, [], { database });
    const { manager, read } = await boot();
    await manager.create({ id: 'new', dataSources: { default: { database } } });
    expect(await read('new')).toEqual([]);
  });

  it("are named if they go with a tenant's schema", async () => {
    const { a, boot, sql } = await shop('postgres', 'schema', 'the owner');
    await sql('CREATE EXTENSION pg_stat_statements; CREATE SCHEMA bi');
    const { manager, logs } = await boot();
    await sql(`CREATE VIEW bi.notes AS TABLE tenant_${a}.note`);
    await manager.remove(a, { drop: true });
    expect(logs.join()).toContain('The view bi.notes read the schema');
  });
});

for (const engine of ['mariadb', 'mysql'] as const) {
  describeWith(engine, `objects of others on ${engine}`, () => {
    it("stay, unless the app can read other tenants' rows through them", async () => {
      const { a, analyst, app, boot, database, sql, withNotes } = await shop(
        engine,
        'row',
        'a superuser',
      );
      await withNotes();
      await sql(`CREATE DATABASE ${database}_bi; CREATE VIEW ${database}_bi.whole AS SELECT * FROM note;
        CREATE VIEW total AS SELECT COUNT(*) AS n FROM note;
        CREATE TABLE gone (id int); CREATE VIEW broken AS SELECT * FROM gone; DROP TABLE gone;
        GRANT SELECT, EXECUTE ON ${database}_rows.* TO ${analyst.user};
        CREATE DEFINER = ${analyst.user} VIEW ${database}_rows.texts AS SELECT text FROM ${database}_rows.note`);
      const { as, db } = await boot({ synchronize: true });
      expect(await as(a, () => db.query('SELECT * FROM texts'))).toEqual([{ text: a }]);
      await sql(
        `GRANT SELECT ON ${database}_bi.whole TO ${app.user}; GRANT SELECT ON total TO ${app.user}`,
      );
      await expect(boot()).rejects.toMatchObject(
        refusal('ISOLATION_UNSAFE', /`total` shows every[^]*`whole` shows every/),
      );
    });
  });
}
