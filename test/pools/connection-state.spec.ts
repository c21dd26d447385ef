import type { Isolation } from 'nestjs-typeorm-tenancy';
import { fixtures, SHARED_POOL_ISOLATIONS } from '../isolation/fixture';
import { codeOf } from '../support/app';
import { Item } from '../support/item';
import { within } from '../support/scopes';
import {
  describeEachEngine,
  describeWith,
  type PgBouncer,
  sharedCluster,
  startPgBouncer,
} from '../support/servers';

const migrationOf = (statements: string[]) =>
  class Routines1700000000000 {
    async up(runner) {
      for (const statement of statements) await runner.query(statement);
    }
    async down() {}
  };

/** What a routine leaves, and how the next tenant would see it. */
const KEEP = {
  postgres: [
    `CREATE TABLE item (id serial PRIMARY KEY, "tenantId" varchar(64) NOT NULL DEFAULT '', name varchar NOT NULL)`,
    `CREATE FUNCTION keep(name text) RETURNS int LANGUAGE plpgsql AS $$ BEGIN
       CREATE TEMP TABLE IF NOT EXISTS kept AS SELECT name;
       PERFORM set_config('app.kept', name, false), pg_advisory_lock(1);
       RETURN 1;
     END $$`,
    'CREATE FUNCTION keep_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM keep(NEW.name); RETURN NEW; END $$',
    'CREATE TRIGGER keeping BEFORE UPDATE ON item FOR EACH ROW EXECUTE FUNCTION keep_row()',
    'CREATE VIEW keeper WITH (security_invoker) AS SELECT keep(name) AS one FROM item',
  ],
  mysql: [
    "CREATE TABLE item (id int AUTO_INCREMENT PRIMARY KEY, tenantId varchar(64) NOT NULL DEFAULT '', name varchar(255) NOT NULL)",
    'CREATE FUNCTION keep(name text) RETURNS int DETERMINISTIC BEGIN SET @kept = name; RETURN 1; END',
    'CREATE TRIGGER keeping BEFORE UPDATE ON item FOR EACH ROW SET @kept = NEW.name',
    'CREATE VIEW keeper AS SELECT keep(name) AS one FROM item',
  ],
};
const KEPT = {
  postgres: `concat(to_regclass('pg_temp.kept'), current_setting('app.kept', true),
    (SELECT max(mode) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid() AND objid = 1))`,
  mysql: "COALESCE(CONCAT(@kept, ''), '')",
};

const HOOKS: [string, unknown[] | undefined][] = [
  ["SET DateStyle = 'ISO'; SET app.region = 'a;b'", undefined],
  ["SELECT set_config('app.region', $1, false)", ['a;b']],
  ["SELECT set_config('app.region', array_to_string($1::text[], ';'), false)", [['a', 'b']]],
];

async function started(fixture, dialect: 'postgres' | 'mysql', isolation: Isolation, more = {}) {
  const f = await fixture(isolation);
  const source = { entities: [Item], poolSize: 1, synchronize: false, migrationsRun: true };
  const options = { ...source, migrations: [migrationOf(KEEP[dialect])] };
  const { db, as } = await f.start({ ...options, ...(more instanceof Function ? more(f) : more) });
  const select = async (expression: string) =>
    (await db.createQueryBuilder().select(expression, 'value').fromDummy().getRawOne()).value;
  const insert = () => db.manager.insert(Item, { name: 'secret' });
  await as(f.a, insert);
  const leave = {
    'a trigger': () => db.manager.update(Item, { name: 'secret' }, { name: 'secret' }),
    "a builder's function": () => select("keep('secret')"),
    "a view's function": () => db.createQueryBuilder().select('*').from('keeper', 'k').execute(),
  };
  return {
    ...f,
    db,
    as,
    select,
    insert,
    leave,
    kept: async () => String(await select(KEPT[dialect])),
  };
}

describeEachEngine('what one tenant leaves on a connection', (engine) => {
  const fixture = fixtures(engine);
  const dialect = engine === 'postgres' ? 'postgres' : 'mysql';

  describe.each(SHARED_POOL_ISOLATIONS)('under %s isolation', (isolation) => {
    it('does not reach the next, whichever routine left it', async () => {
      const { a, b, as, db, leave, kept } = await started(fixture, dialect, isolation);
      const rolledBack = () => codeOf(() => within.required(() => kept().then(fail)));
      const fail = () => Promise.reject(new Error());
      for (const [name, work] of Object.entries(leave)) {
        await as(a, work);
        expect([name, await as(a, kept)]).toEqual([name, expect.stringContaining('secret')]);
        // Only the routine's own statement may ask for the reset.
        for (const id of [b, a, b]) await as(id, () => db.manager.find(Item));
        await as(a, work);
        await as(b, rolledBack);
        expect([name, await as(b, kept)]).toEqual([name, '']);
      }
    });

    it('does not give the next its last insert id', async () => {
      const { a, b, as, db, insert } = await started(fixture, dialect, isolation);
      const last = async () => {
        const sql = `SELECT ${dialect === 'mysql' ? 'LAST_INSERT_ID' : 'lastval'}() AS id`;
        return Number((await db.query(sql))[0].id);
      };
      expect(await as(a, () => insert().then(last))).toBe(2);
      await as(b, () => db.manager.find(Item));
      await as(a, insert);
      const none = await as(b, () => last().catch(({ code }) => code));
      expect(none).toBe(dialect === 'mysql' ? 0 : '55000');
    });
  });

  if (dialect === 'postgres') return;

  it("does not show the next the warnings of another's SELECT", async () => {
    const { a, b, as, db } = await started(fixture, dialect, 'schema');
    const warn = () => db.createQueryBuilder(Item, 'i').where('i.name = 0').getMany();
    const warnings = async () => JSON.stringify(await db.query('SHOW WARNINGS'));
    expect(await as(a, () => warn().then(warnings))).toContain('secret');
    for (const id of [b, a, b]) await as(id, () => db.manager.find(Item));
    await as(a, warn);
    expect(await as(b, warnings)).toBe('[]');
  });

  it('is reset to what a log-in gives', async () => {
    const f = await fixture('schema');
    const init = "SET time_zone = '+09:00'; SET @region = 'a;b', sql_select_limit = 77";
    await f.cluster.primary.query('SET GLOBAL init_connect = ?', [init]);
    try {
      const { db, as } = await f.start({ entities: [Item], poolSize: 1 });
      const read = async () => {
        const settings = "CONCAT_WS(' ', @@time_zone, @region, @@sql_select_limit)";
        return (await db.query(`SELECT ${settings} AS settings, count (*) FROM item`))[0].settings;
      };
      const seen = [await as(f.a, read), await as(f.b, read)];
      await as(f.a, () => db.query("SET time_zone = '+01:00', sql_mode = ''"));
      expect([...seen, await as(f.a, read)]).toEqual(Array(3).fill('+09:00 a;b 77'));
    } finally {
      await f.cluster.primary.query("SET GLOBAL init_connect = ''");
    }
  });
});

describeWith('postgres', "a routine's state on PostgreSQL", () => {
  const fixture = fixtures('postgres');

  it('is cleared for a trigger that another process has just made', async () => {
    const f = await fixture('row');
    const { db, as } = await f.start({ entities: [Item], poolSize: 1 });
    for (const id of [f.a, f.b, f.a]) await as(id, () => db.manager.find(Item));
    await f.admin(KEEP.postgres.slice(1, 4).join(';').replace('UPDATE ON', 'INSERT ON'));
    const kept = async () => (await db.query(`SELECT ${KEPT.postgres} AS value`))[0].value;
    await as(f.a, () => db.manager.insert(Item, { name: 'secret' }));
    expect(await as(f.b, kept)).toBe('');
  });

  it('includes a statement that it prepared', async () => {
    const prepare = `CREATE FUNCTION ready() RETURNS void LANGUAGE plpgsql AS $$ BEGIN PREPARE mine AS SELECT 1; END $$`;
    const migrations = [migrationOf([...KEEP.postgres, prepare])];
    const { a, b, as, select } = await started(fixture, 'postgres', 'schema', { migrations });
    for (const id of [b, a, b, a]) expect(await as(id, () => select('ready()'))).toBe('');
  });

  it.each(HOOKS)('is cleared, and what a pool hook has set stays: %s', async (text, values) => {
    const extra = { onConnect: (client) => client.query(text, values) };
    const { a, b, as, leave, kept, select } = await started(fixture, 'postgres', 'row', { extra });
    await as(a, leave['a trigger']);
    expect(await as(b, kept)).toBe('');
    expect(await as(b, () => select("current_setting('app.region')"))).toBe('a;b');
  });

  it("is cleared, and what a pool hook's function has set stays", async () => {
    const f = await fixture('schema');
    await f.admin(
      "CREATE FUNCTION init() RETURNS text RETURN set_config('app.region', 'eu', false)",
    );
    const extra = { onConnect: (client) => client.query('SELECT init()') };
    const { db, as } = await f.start({ entities: [Item], poolSize: 1, extra });
    for (const id of [f.a, f.b]) {
      expect(await as(id, () => db.query('SHOW app.region'))).toEqual([{ 'app.region': 'eu' }]);
    }
  });
});

describeWith(['postgres', 'pgbouncer'], "a routine's state behind PgBouncer", () => {
  const fixture = fixtures('postgres');
  let bouncer: PgBouncer;
  const through = ({ database, role }) => ({ url: bouncer.url({ database, ...role }) });
  const keptOn = async (manager) =>
    (await manager.createQueryBuilder().select(KEPT.postgres, 'value').fromDummy().getRawOne())
      .value;

  beforeAll(async () => {
    bouncer = await startPgBouncer(sharedCluster('postgres').primary, { poolSize: 1 });
  });
  afterAll(() => bouncer?.remove());

  it.each(HOOKS.slice(0, 2))(
    "does not reach another instance's tenant, with the hook %s",
    async (text, values) => {
      const one = await started(fixture, 'postgres', 'row', through);
      const extra = { onConnect: (client) => client.query(text, values) };
      const other = await one.start({
        entities: [Item],
        synchronize: false,
        extra,
        ...through(one),
      });
      const kept = () => keptOn(other.db);
      for (const scope of ['none', 'required', 'readOnlyTransaction'] as const) {
        await one.as(one.a, one.leave['a trigger']);
        expect(await other.as(one.b, () => within[scope](kept))).toBe('');
      }
    },
  );

  it("does not reach a runner's later statement, and the runner's own state does", async () => {
    const { a, b, as, db, leave } = await started(fixture, 'postgres', 'row', (f) => ({
      ...through(f),
      poolSize: 3,
    }));
    const runner = await as(b, () => db.createQueryRunner());
    await runner.manager.insert(Item, { name: 'own' });
    expect(await runner.query('SELECT lastval()::int AS id')).toEqual([{ id: 2 }]);
    await as(a, leave['a trigger']);
    expect(await keptOn(runner.manager)).toBe('');
    await runner.release();
  });

  it("is cleared, and the client's encoding and name stay", async () => {
    const f = await fixture('schema');
    const database = `${f.database}_latin`;
    await f.admin(`CREATE DATABASE ${database} ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0`);
    const adminUrl = f.cluster.primary.url({ database });
    const options = { entities: [Item], adminUrl, applicationName: 'shop', poolSize: 1 };
    const { db, as } = await f.start({ ...options, ...through({ database, role: f.role }) });
    await as(f.a, async () => {
      await db.manager.insert(Item, { name: 'é' });
      await db.query('SET work_mem = 4096');
      const read =
        "SELECT length(name), name, current_setting('application_name') AS app FROM item";
      expect(await db.query(read)).toEqual([{ length: 1, name: 'é', app: 'shop' }]);
    });
  });
});
