import { Column, DataSource, PrimaryColumn } from 'typeorm';
import { migration, nameOf } from '../provisioning/schema';
import { ISOLATIONS } from '../support/app';
import { describeWith, freePort } from '../support/servers';
import { statementLog } from '../support/statement-log';
import { entity, errorsOf, note, sharedEntity, type Shop, shop } from './shop';

const homesOf = async ({ root }: Shop) =>
  (
    await root(
      "SELECT extname || ' ' || extnamespace::regnamespace AS home FROM pg_extension WHERE extname <> 'plpgsql' ORDER BY 1",
    )
  ).map(({ home }) => home);

const firstIn = ({ a, b }: Shop, schema: string) => ({
  tenants: [{ id: a, dataSources: { default: { schema } } }, { id: b }],
});

describeWith('postgres', 'extensions', () => {
  it("serve a second tenant from public, where the first one's tables are, and stay there", async () => {
    const world = await shop('postgres', 'schema');
    const { a, b, root, release } = world;
    const names = ['citext', 'hstore', 'moddatetime', 'pg_trgm', 'unaccent', 'uuid-ossp'];
    for (const name of names) await root(`CREATE EXTENSION "${name}"`);
    const Person = entity('person', {
      id: [PrimaryColumn('uuid', { default: () => 'uuid_generate_v4()' })],
      email: [Column('citext', { unique: true })],
    });
    const people = migration(
      1,
      [
        'CREATE EXTENSION IF NOT EXISTS citext',
        `CREATE TABLE person (id uuid PRIMARY KEY DEFAULT public.uuid_generate_v4(), tenant varchar(64) NOT NULL,
           "email" citext NOT NULL UNIQUE, hstore hstore, name text, changed timestamp)`,
        'CREATE INDEX by_name ON person USING gin (name gin_trgm_ops)',
        'CREATE TRIGGER touch BEFORE UPDATE ON person FOR EACH ROW EXECUTE FUNCTION moddatetime(changed)',
      ],
      ['DROP TABLE person', 'DROP EXTENSION citext CASCADE'],
    );
    const app = await release(
      { entities: [Person], migrations: [people], migrationsRun: true },
      firstIn(world, 'public'),
    );
    for (const id of [a, b]) {
      await app.query(
        id,
        `INSERT INTO person (email, hstore, name) VALUES ('Ann', 'k=>${id}', 'Zoë'), ('bob', '', '')`,
      );
      expect(await app.as(id, () => app.db.manager.countBy(Person, { email: 'ANN' }))).toBe(1);
      expect(
        await app.query(
          id,
          `SELECT hstore -> 'k' AS own, unaccent('unaccent', name) AS plain, pg_typeof(email) = 'public.citext'::regtype AS real,
             (SELECT min(email) FROM (VALUES ('B'::citext), ('a')) v(email)) AS least
           FROM person WHERE email IN ('aNN', 'x') AND name % 'Zoë'`,
        ),
      ).toEqual([{ own: id, plain: 'Zoe', real: true, least: 'a' }]);
      const plan = await app.as(id, () =>
        app.db.transaction(async (manager) => {
          await manager.query('SET LOCAL enable_seqscan = off');
          return manager.query("EXPLAIN SELECT FROM person WHERE email = 'ann' OR name % 'Zoe'");
        }),
      );
      expect(JSON.stringify(plan)).toMatch(/person_email_key.*by_name|by_name.*person_email_key/);
    }
    expect(errorsOf(await app.migrator.revert({ tenants: [b] }))).toEqual([]);
    await expect(app.query(b, 'SELECT * FROM person')).rejects.toThrow(nameOf(1));
    expect(await root("SELECT FROM person WHERE email = 'ann'")).toHaveLength(1);
    expect(await homesOf(world)).toEqual(names.map((name) => `${name} public`));
  });

  it.each(['all', 'none'] as const)(
    'are installed once by the migrations of many tenants, in the mode %s',
    async (mode) => {
      const world = await shop('postgres', 'schema');
      const { a, b, first, release } = world;
      const dumped = migration(2, [
        'CREATE EXTENSION pg_trgm; CREATE INDEX ON note USING gin (body public.gin_trgm_ops)',
        'CREATE EXTENSION IF NOT EXISTS unaccent WITH SCHEMA public',
        "COMMENT ON EXTENSION unaccent IS 'it; is not ours'",
        'DO $$ BEGIN CREATE EXTENSION fuzzystrmatch; END $$',
      ]);
      const tenants = [a, b, `${a}2`, `${b}2`].map((id) => ({ id }));
      const app = await release(
        { migrations: [first, dumped], migrationsTransactionMode: mode },
        { tenants },
      );
      expect(await app.migrate()).toEqual([]);
      await app.manager.remove(a, { drop: true });
      expect(
        await app.query(b, "SELECT unaccent('é') % 'e' AS near, levenshtein('a', 'b')"),
      ).toEqual([{ near: true, levenshtein: 1 }]);
      expect(await homesOf(world)).toEqual([
        'fuzzystrmatch tenancy_support',
        'pg_trgm tenancy_support',
        'unaccent public',
      ]);
    },
  );

  it('that the admin role cannot install are named at boot, with the fix', async () => {
    const { root, release, a } = await shop('postgres', 'schema');
    const source = { extensions: ['pageinspect', 'pg_trgm'] };
    const app = await release(source);
    const [, fix] = /pageinspect is not installed.*run: (.*) Tenancy/.exec(app.logs.join('\n'))!;
    expect(await app.query(a, "SELECT similarity('a', 'a')")).toEqual([{ similarity: 1 }]);
    await root(fix!);
    expect((await release(source)).logs.join()).not.toContain('pageinspect');
  });

  it("outlive the revert of the row tenants' migration, for the schema tenants beside them", async () => {
    const world = await shop('postgres', 'row');
    const { a, b, first, release } = world;
    const emails = migration(
      2,
      ['CREATE EXTENSION citext', "ALTER TABLE note ADD email citext DEFAULT 'Ann'"],
      ['ALTER TABLE note DROP email', 'DROP EXTENSION citext CASCADE'],
    );
    const source = { migrations: [first, emails], migrationsRun: true };
    const tenants = [
      { id: a },
      { id: b, dataSources: { default: { isolation: 'schema' as const } } },
    ];
    const both = await world.serving(source, { tenants });
    const rows = await release(source, { tenants: [{ id: a }] });
    expect(await rows.migrator.revert()).toMatchObject([{ status: 'reverted' }]);
    expect(await both.query(b, "SELECT body FROM note WHERE email = 'ann'")).toEqual([{ body: b }]);
    expect(await homesOf(world)).toEqual(['citext public']);
  });

  it("keep a tenant's schema from being dropped with them", async () => {
    const { a, root, serving } = await shop('postgres', 'schema');
    const app = await serving();
    await root(`CREATE EXTENSION citext SCHEMA tenant_${a}`);
    await expect(app.manager.remove(a, { drop: true })).rejects.toThrow(/ALTER EXTENSION "citext"/);
  });
});

describeWith('postgres', "the server's search path", () => {
  it.each([undefined, ...ISOLATIONS])(
    'finds the tables and the history in its schema, under the isolation %s',
    async (isolation) => {
      const world = await shop('postgres', isolation ?? 'database');
      const { a, b, database, role, owner, first, create, root, asAdmin, release } = world;
      await asAdmin(`CREATE SCHEMA "Shop"; CREATE SCHEMA extensions; GRANT USAGE ON SCHEMA extensions TO PUBLIC;
      CREATE EXTENSION unaccent SCHEMA extensions; SET search_path = "Shop";
      ${create('note', 'body varchar(100) NOT NULL')}; INSERT INTO note (tenant, body) VALUES ('${a}', 'old');
      CREATE TABLE migrations (id serial, timestamp bigint, name text); INSERT INTO migrations VALUES (0, 1, '${nameOf(1)}')`);
      // Under row isolation the runtime role is a new one, which has no path of its own.
      const roles = isolation === 'row' ? [owner!] : [owner!, role];
      for (const { user } of roles)
        await root(`ALTER ROLE ${user} SET search_path = "$user", "Shop", extensions`);
      const own = { database: { database }, schema: { schema: 'Shop' }, row: {} };
      const tenants = [{ id: a, dataSources: isolation && { default: own[isolation] } }, { id: b }];
      const migrations = [first, migration(2, 'ALTER TABLE note ADD size int')];
      const app = await release(
        { isolation, entities: [note()], migrations, migrationsRun: true },
        { tenants },
      );
      expect(await app.query(a, "SELECT body, size, unaccent('é') FROM note")).toEqual([
        { body: 'old', size: null, unaccent: 'e' },
      ]);
      expect(await root("SELECT FROM pg_tables WHERE schemaname = 'public'")).toEqual([]);
      if (!isolation) return;
      expect(await app.bodies(b)).toEqual([]);
      if (isolation !== 'schema') return;
      await root(`DROP TABLE tenant_${b}.note`);
      await expect(app.bodies(b)).rejects.toThrow(/does not exist/);
    },
  );

  it('serves the seed hook, and is read by a job that cannot reach the runtime address', async () => {
    const { a, b, cluster, database, role, asAdmin, release } = await shop('postgres', 'schema');
    await asAdmin(`CREATE SCHEMA extensions; GRANT USAGE ON SCHEMA extensions TO PUBLIC;
      CREATE EXTENSION unaccent SCHEMA extensions; ALTER DATABASE ${database} SET search_path = public, extensions`);
    const url = cluster.primary
      .url({ database, ...role })
      .replace(`:${cluster.primary.port}/`, `:${await freePort()}/`);
    const migrations = [migration(1, "CREATE TABLE note AS SELECT unaccent('é') AS body, 1 AS id")];
    expect(await (await release({ url, migrations })).migrate()).toEqual([]);
    const app = await release(
      { migrations },
      {
        tenants: [{ id: a }],
        seed: (_tenant, modules) =>
          modules
            .get(DataSource, { strict: false })
            .query("INSERT INTO note VALUES (unaccent('à'), 2)"),
      },
    );
    await app.manager.create({ id: `${b}2` });
    expect(await app.bodies(`${b}2`)).toEqual(['e', 'a']);
  });

  it('holds the shared tables, unless they are in public already', async () => {
    const { a, database, root, asAdmin, key, release } = await shop('postgres', 'schema');
    const source = {
      entities: [sharedEntity('country')],
      sharedMigrations: [
        migration(1, `CREATE TABLE country (id ${key}); INSERT INTO country VALUES (1)`),
      ],
      migrationsRun: true,
      logger: statementLog().logger,
    };
    const schemaUsed = async () => {
      const { as, db } = await release(source);
      expect(await as(a, () => db.manager.count('country'))).toBe(1);
      return db.getMetadata('country').schema;
    };
    expect(await schemaUsed()).toBe('public');
    await asAdmin(`CREATE SCHEMA shop; ALTER DATABASE ${database} SET search_path = shop`);
    expect(await schemaUsed()).toBe('public');
    await root('DROP TABLE public.country, public.shared_migrations');
    expect(await schemaUsed()).toBe('shop');
  });
});
