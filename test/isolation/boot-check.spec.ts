import { TenantColumn, TenantMigrator } from 'nestjs-typeorm-tenancy';
import { Column, Entity, PrimaryColumn, PrimaryGeneratedColumn, type QueryRunner } from 'typeorm';
import { Item, namesIn } from '../support/item';
import { describeEachEngine, describeWith } from '../support/servers';
import { Customer, ENTITIES, Note, PurchasedItem, Tag } from './entities';
import { type Fixture, fixtures, refusal } from './fixture';

const entities = [Item, ...ENTITIES];
/** As in production: no DDL, and no admin role within reach. */
const RUNTIME_ONLY = { entities, synchronize: false, adminUrl: undefined };

type Damage = [what: string, sql: (f: Fixture) => string | Promise<string>, message: RegExp];

const dropTrigger = (table: string, event: string) => async (f: Fixture) => {
  const [trigger] = await f.admin(
    `SHOW TRIGGERS WHERE \`Table\` = '${table}' AND Event = '${event}'`,
  );
  return `DROP TRIGGER ${trigger!.Trigger as string}`;
};
const replaceView = (where: string) => (f: Fixture) =>
  `CREATE OR REPLACE VIEW ${f.database}_rows.item AS SELECT * FROM item ${where.replace('TENANT', `${f.database}_rows.tenancy_tenant()`)}`;
const granted = (name: string, create: string) => (f: Fixture) =>
  `${create}; GRANT SELECT ON ${name} TO ${f.role.user}`;
const definer = (head: string, rest: string) => () =>
  `CREATE FUNCTION ${head} SECURITY DEFINER ${rest}`;

// prettier-ignore
const DAMAGES: Record<string, Damage[]> = {
  postgres: [
    ['a superuser', (f) => `ALTER ROLE ${f.role.user} SUPERUSER`, /"app_\w+" is a superuser.*adminUrl/],
    ['a role with BYPASSRLS', (f) => `ALTER ROLE ${f.role.user} BYPASSRLS`, /"app_\w+" has BYPASSRLS/],
    ['a dropped policy', () => 'DROP POLICY tenancy_tenant ON item', /"item" has no forced.*policySql/],
    ['an open junction table', () => 'ALTER TABLE purchase_tags_tag DISABLE ROW LEVEL SECURITY', /"purchase_tags_tag"/],
    ['a policy that is not forced', () => 'ALTER TABLE category_closure NO FORCE ROW LEVEL SECURITY', /"category_closure"/],
    ['a policy that admits all', () => 'ALTER POLICY tenancy_tenant ON item USING (true)', /"item" was altered/],
    ['a policy that lets any row be written', () => 'ALTER POLICY tenancy_tenant ON item WITH CHECK (true)', /"item" was altered/],
    ['another permissive policy', () => 'CREATE POLICY wide ON item USING (true)', /"wide" on "item".*RESTRICTIVE/],
    ['disabled triggers', () => 'ALTER TABLE note DISABLE TRIGGER USER', /trigger .* on "note"/],
    ['a view', granted('report', 'CREATE VIEW report AS SELECT name FROM item'), /public.report.*security_invoker/],
    ['a materialized view', granted('totals', 'CREATE MATERIALIZED VIEW totals AS SELECT * FROM purchased_item'), /materialized view public.totals/],
    ['a function that runs as a superuser', definer('names() RETURNS SETOF text LANGUAGE sql', "AS 'SELECT name FROM public.item'"), /routine names\(\) .*"item".*SECURITY INVOKER/],
    ['one with a parsed body', definer('total() RETURNS bigint LANGUAGE sql', 'RETURN (SELECT count(*) FROM purchased_item)'), /routine total\(\) .*"purchased_item"/],
    ['a trigger function that does', definer('numbered() RETURNS trigger LANGUAGE plpgsql', 'AS $$ BEGIN NEW.name = (SELECT count(*) FROM Item); RETURN NEW; END $$; REVOKE ALL ON FUNCTION numbered FROM PUBLIC'), /routine numbered\(\)/],
    ['a copy of a table', granted('backup', 'CREATE TABLE backup AS SELECT * FROM item'), /"backup" has a tenant column/],
    ['a table with no tenant column', () => 'ALTER TABLE item DROP "tenantId" CASCADE', /"item" lacks a column/],
  ],
  mysql: [
    ['a global right', (f) => `GRANT SELECT ON *.* TO ${f.role.user}`, /account app_\w+@.*adminUrl/],
    ['a right on the database', (f) => `GRANT DELETE ON ${f.database}.* TO ${f.role.user}`, /past its view/],
    ['a right on one column', (f) => `GRANT SELECT (name) ON item TO ${f.role.user}`, /"item" past its view/],
    ["a right on a view entity's original", granted('purchased_item', 'DO 0'), /"purchased_item" past its view/],
    ['a missing view', (f) => `DROP VIEW ${f.database}_rows.purchase_tags_tag`, /"purchase_tags_tag" has no tenant view.*policySql/],
    ['an unscoped view', replaceView('WHERE id > 0 WITH CASCADED CHECK OPTION'), /`item` is not limited/],
    ['a widened view', replaceView('WHERE tenantId = TENANT OR id > 0 WITH CASCADED CHECK OPTION'), /`item` is not limited/],
    ['a view that checks no write', replaceView('WHERE tenantId = TENANT'), /`item` is not limited/],
    ['another view that leads to a table', (f) => `CREATE VIEW ${f.database}_rows.report AS SELECT * FROM purchased_item`, /`report` is not limited/],
    ['a missing delete trigger', dropTrigger('item', 'DELETE'), /"item" has no current delete trigger/],
    ['a missing insert trigger', dropTrigger('note', 'INSERT'), /"note" has no current insert trigger/],
    ['views that it cannot check', (f) => `DROP PROCEDURE ${f.database}_rows.tenancy_catalog_v2`, /cannot be checked/],
    ['a table with no tenant column', () => 'ALTER TABLE tag DROP tenantId', /"tag" lacks a column/],
  ],
};

@Entity()
class Login {
  @PrimaryGeneratedColumn() id: number;
  @TenantColumn() tenantId: string;
  @Column({ unique: true }) email: string;
}

describeEachEngine('the check of row isolation at boot', (engine) => {
  const fixture = fixtures(engine);

  async function installed() {
    const f = await fixture('row');
    const first = await f.start({ entities });
    for (const id of [f.a, f.b])
      await first.as(id, () => first.db.manager.save(Item, { name: id }));
    await first.close();
    return f;
  }

  it('passes a correct database with the runtime role alone', async () => {
    const { a, b, start } = await installed();
    const { as, db } = await start(RUNTIME_ONLY);
    for (const id of [a, b])
      expect(await as(id, () => namesIn(db.getRepository(Item)))).toEqual([id]);
  });

  it.each(DAMAGES[engine === 'postgres' ? engine : 'mysql']!)(
    'refuses %s',
    async (_, damage, message) => {
      const f = await installed();
      await f.admin(await damage(f));
      await expect(f.start(RUNTIME_ONLY)).rejects.toMatchObject(
        refusal('ISOLATION_UNSAFE', message),
      );
    },
  );

  it('refuses the superuser before it makes any table', async () => {
    const { start, admin, cluster, database } = await fixture('row');
    await expect(start({ entities, url: cluster.primary.url({ database }) })).rejects.toMatchObject(
      refusal('ISOLATION_UNSAFE', /adminUrl/),
    );
    await expect(admin('SELECT * FROM item')).rejects.toThrow(/exist/);
  });

  it('passes over tables that are not migrated yet', async () => {
    const empty = await fixture('row');
    await empty.start({ entities, synchronize: false });
    const { a, start } = await installed();
    const { as, db } = await start({ ...RUNTIME_ONLY, entities: [...entities, Login] });
    expect(await as(a, () => namesIn(db.getRepository(Item)))).toEqual([a]);
  });

  it('mends a damaged table in TenantMigrator.run()', async () => {
    const f = await installed();
    const { app, as, db } = await f.start({ entities, synchronize: false });
    const names = () => as(f.a, () => namesIn(db.getRepository(Item)));
    await f.admin(
      engine === 'postgres'
        ? 'ALTER POLICY tenancy_tenant ON item USING (true)'
        : replaceView('')(f),
    );
    expect(await names()).toEqual([f.a, f.b]);
    await app.get(TenantMigrator).run();
    expect(await names()).toEqual([f.a]);
  });

  it('names a unique key that lacks the tenant column, and no other', async () => {
    const { start } = await fixture('row');
    const { logs } = await start({ entities: [...entities, Login] });
    expect(logs.filter((line) => line.includes('unique key'))).toEqual([
      expect.stringMatching(/on "login" \(email\) lacks the tenant column/),
    ]);
  });

  it('refuses plain tables, and passes them once policySql() is applied', async () => {
    const { a, b, start, admin, role, database, cluster } = await fixture('row');
    const options = { entities, cache: true };
    const printer = await start({ ...options, synchronize: false });
    const statements = printer.app.get(TenantMigrator).policySql();
    const plain = await start(
      { ...options, isolation: undefined, url: cluster.primary.url({ database }) },
      { tenants: undefined },
    );
    await plain.close();
    await expect(start({ ...options, synchronize: false })).rejects.toMatchObject(
      refusal('ISOLATION_UNSAFE', /"purchase_tags_tag"/),
    );

    // Twice, as a team would after each migration.
    await admin([...statements, ...statements].join(';\n'));
    await admin(
      engine === 'postgres'
        ? `GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO ${role.user};
           GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO ${role.user}`
        : `GRANT SELECT, INSERT, UPDATE, DELETE, EXECUTE ON ${database}_rows.* TO ${role.user}`,
    );
    const { as, db } = await start({ ...options, ...RUNTIME_ONLY });
    for (const id of [a, b]) {
      await as(id, async () => {
        await db.query(`INSERT INTO tag (label) VALUES ('${id}')`);
        await db.manager.save(Customer, { email: 'e', purchases: [{ item: id }] });
        expect(await db.manager.find(Tag)).toMatchObject([{ label: id, tenantId: id }]);
        expect(await db.manager.find(PurchasedItem, { cache: true })).toEqual([{ item: id }]);
      });
    }
  });

  it("leaves another service's tables in the same database as they are", async () => {
    const { a, b, start } = await installed();
    const { as, db } = await start(RUNTIME_ONLY);
    await start({ entities: [Login] });
    expect(await as(a, () => namesIn(db.getRepository(Item)))).toEqual([a]);
    const { id } = await as(b, () => db.manager.save(Customer, { email: 'e' }));
    await expect(
      as(a, () => db.manager.insert(Note, { text: 'x', customer: { id } })),
    ).rejects.toThrow(/own tenant/);
  });

  it('lets a migration rename a join column and then change rows', async () => {
    const { a, start } = await installed();
    class Rename1700000000000 {
      async up(runner: QueryRunner) {
        const column = runner.connection.driver.escape('customerId');
        await runner.query(`ALTER TABLE note RENAME COLUMN ${column} TO author`);
        await runner.query("UPDATE note SET text = 'migrated'");
      }
    }
    const before = await start(RUNTIME_ONLY);
    await before.as(a, () => before.db.manager.insert(Note, { text: 'x' }));
    const { as, db } = await start({
      entities,
      synchronize: false,
      migrationsRun: true,
      migrations: [Rename1700000000000],
    });
    await as(a, () => db.query("INSERT INTO note (text) VALUES ('new')"));
    expect(await as(a, () => db.query('SELECT text FROM note ORDER BY id'))).toEqual([
      { text: 'migrated' },
      { text: 'new' },
    ]);
  });
});

describeWith('postgres', 'partitions under row isolation', () => {
  const fixture = fixtures('postgres');

  @Entity()
  class Reading {
    @PrimaryColumn() year: number;
    @PrimaryColumn() @TenantColumn() owner: string;
  }
  const partition = (year: number) =>
    `CREATE TABLE reading_${year} PARTITION OF reading FOR VALUES IN (${year})`;
  class Readings1700000000000 {
    async up(runner: QueryRunner) {
      await runner.query(
        'CREATE TABLE reading (year int, owner varchar, PRIMARY KEY (year, owner)) PARTITION BY LIST (year)',
      );
      await runner.query(partition(2030));
    }
  }

  it('protects each partition, and refuses one that was granted unprotected', async () => {
    const { a, b, start, admin, role } = await fixture('row');
    const options = {
      entities: [Reading],
      synchronize: false,
      migrations: [Readings1700000000000],
    };
    const { as, db } = await start({ ...options, migrationsRun: true });
    for (const id of [a, b]) await as(id, () => db.manager.insert(Reading, { year: 2030 }));
    expect(await as(a, () => db.query('SELECT owner FROM reading_2030'))).toEqual([{ owner: a }]);

    await admin(partition(2031));
    await start(options);
    await admin(`GRANT SELECT ON reading_2031 TO ${role.user}`);
    await expect(start(options)).rejects.toMatchObject(
      refusal('ISOLATION_UNSAFE', /"reading_2031"/),
    );
    await start({ ...options, migrationsRun: true });
  });
});

describeWith('postgres', 'a routine that runs as its definer', () => {
  const fixture = fixtures('postgres');

  it('passes if it reads no other tenant, is out of reach, or says that it does', async () => {
    const { a, b, start, admin, cluster } = await fixture('row');
    const first = await start({ entities });
    for (const id of [a, b]) await first.as(id, () => first.db.manager.save(Item, { name: id }));
    const { user } = await cluster.createRole('owner');
    const count = (name: string, clause = '', where = '') =>
      `CREATE FUNCTION ${name}() RETURNS int LANGUAGE sql SECURITY DEFINER ${clause}
       AS $$ SELECT count(*)::int FROM item ${where} $$;`;
    await admin(`${count('of_all', 'SET row_security = off')}
      ${count('filtered', '', `WHERE "tenantId" = current_setting('tenancy.tenant_id')`)}
      ${count('bound')} ALTER FUNCTION bound OWNER TO ${user}; GRANT SELECT ON item TO ${user};
      ${count('revoked')} REVOKE ALL ON FUNCTION revoked FROM PUBLIC;
      CREATE FUNCTION logged() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
        IF NEW.item IS DISTINCT FROM OLD.item THEN INSERT INTO item (name) VALUES ('from item'); END IF;
        RETURN NEW; END $$`);
    const { as, db } = await start(RUNTIME_ONLY);
    expect(await as(a, () => db.query('SELECT of_all(), filtered(), bound()'))).toEqual([
      { of_all: 2, filtered: 1, bound: 1 },
    ]);
  });
});
