import { describeWith } from '../support/servers';
import { newWorld } from './world';

describeWith('postgres', "A schema's drop", () => {
  async function open() {
    const world = await newWorld('postgres', 'schema');
    const app = await world.start([world.a]);
    const schema = `tenant_${world.a}`;
    const sql = (text: string) => world.sql(text.replaceAll('$t', schema));
    await sql(`CREATE TYPE $t.mood AS ENUM ('ok'); CREATE COLLATION $t.plain FROM "C";
      CREATE FUNCTION $t.yes() RETURNS boolean LANGUAGE sql AS 'SELECT true'`);
    const drop = () => app.manager.remove(world.a, { drop: true });
    return { sql, drop, isThere: () => world.hasPlacement(schema) };
  }

  it('is refused for whatever outside would go with it, however indirectly', async () => {
    const { sql, drop, isThere } = await open();
    for (const ddl of [
      'CREATE TABLE other.t (c $t.note)',
      'CREATE TABLE other.t (c $t.mood[])',
      'CREATE TABLE other.t (c text COLLATE $t.plain)',
      'CREATE DOMAIN other.d AS $t.mood; CREATE TABLE other.t (c other.d)',
      'CREATE TYPE other.pair AS (c $t.mood); CREATE TABLE other.t (c other.pair)',
      'CREATE VIEW other.v AS SELECT * FROM $t.note; CREATE TABLE other.t (c other.v)',
      'CREATE TABLE other.t (); CREATE POLICY p ON other.t AS RESTRICTIVE USING ($t.yes())',
      'CREATE TABLE other.t (); CREATE RULE r AS ON INSERT TO other.t DO ALSO DELETE FROM $t.note',
      "CREATE FUNCTION other.f($t.note) RETURNS int LANGUAGE sql AS 'SELECT 1'",
    ]) {
      await sql(`DROP SCHEMA IF EXISTS other CASCADE; CREATE SCHEMA other; ${ddl}`);
      const outcome = await drop().catch(String);
      expect([ddl, outcome]).toEqual([ddl, expect.stringMatching(/TENANT_INVALID.* other\./)]);
    }
    expect(await isThere()).toBe(true);
  });

  it('goes on for what is its own, and for views', async () => {
    const { sql, drop, isThere } = await open();
    await sql(`CREATE CAST (text AS $t.mood) WITH INOUT;
      CREATE TABLE $t.log (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, note $t.note, moods $t.mood[] CHECK ($t.yes())) PARTITION BY HASH (id);
      CREATE TABLE $t.log_0 PARTITION OF $t.log FOR VALUES WITH (MODULUS 1, REMAINDER 0);
      CREATE TABLE $t.pin (id serial, log int REFERENCES $t.log);
      CREATE TYPE $t.span AS RANGE (subtype = $t.mood);
      CREATE POLICY p ON $t.pin USING ($t.yes());
      CREATE MATERIALIZED VIEW $t.own AS SELECT * FROM $t.pin; CREATE INDEX ON $t.own (id);
      CREATE VIEW v AS SELECT * FROM $t.log; CREATE VIEW w AS SELECT * FROM v`);
    await drop();
    expect(await isThere()).toBe(false);
  });
});
