import { TenantMigrator } from 'nestjs-typeorm-tenancy';
import { Column, Entity, PrimaryGeneratedColumn, ViewColumn, ViewEntity } from 'typeorm';
import { CreateNotes, migration, Note } from '../provisioning/schema';
import { Item, namesIn } from '../support/item';
import { describeEachEngine, describeWith } from '../support/servers';
import { fixtures, refusal } from './fixture';

const NAMES_A_TABLE = refusal('ISOLATION_UNSAFE', /not the tenant ".*"'s table\. Leave ".*" out/);

describeEachEngine("SQL that names the data source's own schema", (engine) => {
  const fixture = fixtures(engine);
  const isPostgres = engine === 'postgres';

  /** Tenant `a` has the data source's own schema, as after "tenancy adopt". */
  async function adopted(entities: (new () => object)[] = [Item]) {
    const f = await fixture('schema');
    const home = isPostgres ? 'public' : f.database;
    const tenants = [{ id: f.a, dataSources: { default: { schema: home } } }, { id: f.b }];
    const app = await f.start({ entities }, { tenants });
    for (const id of [f.a, f.b]) await app.as(id, () => app.db.manager.insert(Item, { name: id }));
    return { ...f, ...app, home };
  }

  it('is refused for another tenant, however it is sent', async () => {
    const { a, b, as, db, home } = await adopted();
    const quoted = `${db.driver.escape(home)} . ${db.driver.escape('item')}`;
    const stream = async () => {
      const runner = db.createQueryRunner();
      await runner.stream(`SELECT * FROM ${home}.item`).finally(() => runner.release());
    };
    for (const send of [
      () => db.query(`SELECT name FROM ${home}.item`),
      () => db.query(`SELECT name AS ${db.driver.escape(home)} FROM ${home}.item`),
      () => db.query(`DELETE FROM ${quoted}`),
      () => db.query(`SELECT 1 FROM item own, ${home}.${isPostgres ? 'ITEM' : 'item'} other`),
      () => db.transaction((manager) => manager.query(`UPDATE ${home}.item SET name = 'x'`)),
      () => db.createQueryBuilder(Item, 'i').where(`EXISTS (SELECT 1 FROM ${quoted})`).getMany(),
      stream,
    ])
      await expect(as(b, send)).rejects.toMatchObject(NAMES_A_TABLE);
    expect(await as(a, () => db.query(`SELECT name FROM ${home}.item`))).toEqual([{ name: a }]);
    expect(await as(b, () => namesIn(db.getRepository(Item)))).toEqual([b]);
  });

  it('runs if the name is only in a string, a comment or an alias', async () => {
    @Entity()
    class Stock {
      @PrimaryGeneratedColumn() id: number;
      @Column() item: string;
    }
    const { b, as, db, home } = await adopted([Item, Stock]);
    const text = `SELECT name, '${home}.item' AS text FROM item /* was ${home}.item */`;
    expect(await as(b, () => db.query(text))).toEqual([{ name: b, text: `${home}.item` }]);
    await as(b, () => db.manager.insert(Stock, { item: b }));
    const builder = () => db.createQueryBuilder(Stock, home).where({ item: b });
    expect(await as(b, () => builder().orderBy(`${home}.item`).getMany())).toHaveLength(1);
  });

  it('runs for a central table of the same name, where no tenant lives', async () => {
    const { a, start, admin, role, database } = await fixture('schema');
    await admin(`CREATE TABLE item (name text); INSERT INTO item VALUES ('central')`);
    await admin(`GRANT SELECT ON item TO ${role.user}`);
    const { as, db } = await start({ entities: [Item] });
    const read = () => db.query(`SELECT name FROM ${isPostgres ? 'public' : database}.item`);
    expect(await as(a, read)).toEqual([{ name: 'central' }]);
  });

  it("is refused in a migration that would go on in row tenants' tables", async () => {
    const { a, b, start, database } = await fixture('row', 'schema');
    const source = { entities: [Note], synchronize: false, migrations: [CreateNotes] };
    const first = await start({ ...source, migrationsRun: true });
    await first.as(a, () => first.db.manager.insert(Note, { text: a }));
    const enter = isPostgres ? 'SET search_path TO public' : `USE ${database}`;
    const Wipe = migration(2, [enter, 'DELETE FROM note']);
    const { app, as, db } = await start({ ...source, migrations: [CreateNotes, Wipe] });
    const [result] = await app.get(TenantMigrator).run({ tenants: [b] });
    expect(await as(a, () => db.manager.find(Note))).toMatchObject([{ text: a }]);
    expect(result?.error).toMatch(/ISOLATION_UNSAFE.*holds the tables of row tenants/);
  });
});

describeWith('postgres', 'a name in "public"', () => {
  const fixture = fixtures('postgres');

  it("is refused for row tenants' table, in which a schema tenant would find nothing", async () => {
    const { a, b, start } = await fixture('row', 'schema');
    const { as, db } = await start({ entities: [Item] });
    for (const id of [a, b]) await as(id, () => db.manager.insert(Item, { name: id }));
    const read = () => db.query('SELECT name FROM public.item');
    await expect(as(b, read)).rejects.toMatchObject(NAMES_A_TABLE);
    expect(await as(a, read)).toEqual([{ name: a }]);
  });

  it('is refused in a view that synchronize would make', async () => {
    @ViewEntity({ expression: 'SELECT name FROM public.item' })
    class Listing {
      @ViewColumn() name: string;
    }
    const { a, b, start } = await fixture('schema');
    const tenants = [{ id: a, dataSources: { default: { schema: 'public' } } }, { id: b }];
    await start({ entities: [Item] }, { tenants });
    const { as, db, logs } = await start({ entities: [Item, Listing] }, { tenants });
    await as(a, () => db.manager.insert(Item, { name: a }));
    expect(await as(a, () => db.manager.find(Listing))).toEqual([{ name: a }]);
    await expect(as(b, () => db.manager.find(Listing))).rejects.toThrow();
    expect(logs.join()).toMatch(/names public.item/);
  });
});
