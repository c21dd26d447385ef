// A drop leaves no row of a row tenant, in any table.

import { gunzipSync } from 'node:zlib';
import { storageOf } from '../../libs/tenancy/src/fleet/tenant-storage';
import { Runtime } from '../../libs/tenancy/src/module/runtime';
import { storedTenant } from '../../libs/tenancy/src/transfer/move-records';
import { describeWith } from '../support/servers';
import { newScene, type Scene } from './scene';
import { describeMoves, messageOf, PATIENT } from './world';

describeMoves('Dropping a row tenant', (engine) => {
  const isPostgres = engine === 'postgres';
  const tenant = isPostgres ? '"tenantId"' : 'tenantId';

  it("deletes its rows where no entity maps them, sets off no trigger, and leaves others' rows", async () => {
    const keep = `INSERT INTO audit VALUES (OLD.${tenant}, OLD.text)`;
    const scene = await newScene(engine, {
      isolation: 'row',
      ddl: [
        `CREATE TABLE audit (${tenant} varchar(64), text varchar(100))`,
        'CREATE TABLE revision (id int PRIMARY KEY, note varchar(100) NOT NULL, FOREIGN KEY (note) REFERENCES note (text))',
        'CREATE TABLE diff (revision int NOT NULL, FOREIGN KEY (revision) REFERENCES revision (id) ON DELETE CASCADE)',
        ...(isPostgres
          ? [
              `CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${keep}; RETURN OLD; END $$`,
              'CREATE TRIGGER keep AFTER DELETE ON note FOR EACH ROW EXECUTE FUNCTION keep()',
            ]
          : [`CREATE TRIGGER keep AFTER DELETE ON note FOR EACH ROW ${keep}`]),
      ],
    });
    const { id, host } = scene;
    await scene.manager.create({ id: 'other' });
    for (const [n, each] of [id, 'other'].entries()) {
      await scene.write(each);
      await host.sql(
        `INSERT INTO audit VALUES ('${each}', 'x'); INSERT INTO revision VALUES (${n}, '${each}'); INSERT INTO diff VALUES (${n})`,
      );
    }

    const { registry, sources, provisioner } = scene.app.get(Runtime);
    const [size] = await storageOf(
      sources.all(),
      await storedTenant(registry, id),
      provisioner.ownership,
    );
    expect(size?.tables).toEqual(
      expect.arrayContaining(['audit', 'revision', 'diff'].map((name) => ({ name, rows: 1 }))),
    );

    await scene.manager.remove(id, { drop: true });
    const all = (table: string) => host.sql(`SELECT * FROM ${table}`);
    expect(await Promise.all(['note', 'audit', 'revision', 'diff'].map(all))).toEqual([
      [{ tenantId: 'other', text: 'other' }],
      [{ tenantId: 'other', text: 'x' }],
      [{ id: 1, note: 'other' }],
      [{ revision: 1 }],
    ]);
    await host.sql('DELETE FROM revision');
    await host.sql('DELETE FROM note');
    expect(await all('audit')).toHaveLength(2);
  });

  if (isPostgres) {
    it('fails, and names the table, if rows are left', async () => {
      const scene = await newScene(engine, {
        isolation: 'row',
        ddl: [`CREATE TABLE ledger (${tenant} varchar(64))`],
      });
      await scene.host.sql(`INSERT INTO ledger VALUES ('${scene.id}');
        CREATE POLICY never ON ledger AS RESTRICTIVE FOR DELETE USING (current_setting('tenancy.tenant_id') = '');
        CREATE POLICY shown ON ledger USING (current_setting('tenancy.tenant_id') <> '');
        ALTER TABLE ledger ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`);
      expect(await messageOf(scene.manager.remove(scene.id, { drop: true }))).toMatch(
        /still has rows in ledger/,
      );
    });
  }
});

const drop = ({ manager, id }: Scene) => manager.remove(id, { drop: true });

async function withTwoRowTenants(engine: Parameters<typeof newScene>[0], ddl: string[] = []) {
  const scene = await newScene(engine, { isolation: 'row', ddl });
  await scene.manager.create({ id: 'other' });
  for (const each of [scene.id, 'other']) await scene.write(each);
  return scene;
}

const inOwnDatabase = ({ cluster, id }: Scene, text: string, tenant = id) =>
  cluster.primary.query(text, [], { database: `tenant_${tenant}_own` });

describeMoves("Another app's table that refers to a look-up table", (engine) => {
  it('keeps its rows with the id of a row tenant that moves and is dropped', async () => {
    const scene = await withTwoRowTenants(engine, ['CREATE TABLE country (code int PRIMARY KEY)']);
    const theirs = `tenant_${scene.id}_billing`;
    const [column, ours] =
      engine === 'postgres' ? ['"tenantId"', 'public'] : ['tenantId', scene.host.database];
    await scene.host.sql(`CREATE SCHEMA ${theirs};
      CREATE TABLE ${theirs}.invoice (${column} varchar(64), country int, FOREIGN KEY (country) REFERENCES ${ours}.country (code));
      INSERT INTO ${theirs}.invoice VALUES ('${scene.id}', NULL), ('other', NULL)`);
    await scene.manager.remove('other', { drop: true });
    await scene.move();
    expect(await scene.host.sql(`SELECT * FROM ${theirs}.invoice`)).toHaveLength(2);
  });
});

describeWith('postgres', "A row tenant's rows in another schema", () => {
  const audit = [
    'CREATE SCHEMA audit',
    'CREATE TABLE audit.note ("tenantId" varchar(64), text text)',
    `CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
     AS $$ BEGIN INSERT INTO audit.note VALUES (NEW."tenantId", 'audited ' || NEW.text); RETURN NEW; END $$`,
    'CREATE TRIGGER keep AFTER INSERT ON note FOR EACH ROW EXECUTE FUNCTION keep()',
  ];

  it('are exported and dropped if a trigger writes them, and no other schema is touched', async () => {
    const scene = await withTwoRowTenants('postgres', audit);
    const { id, host } = scene;
    const others = ['marked.log', 'migrated.log', 'unmarked.note', 'guarded.log', 'theirs.log'];
    for (const table of others)
      await host.sql(
        `CREATE SCHEMA ${table.split('.')[0]}; CREATE TABLE ${table} AS SELECT '${id}'::text AS "tenantId"`,
        table === 'theirs.log' ? undefined : host.admin,
      );
    await scene.byHand(`COMMENT ON SCHEMA marked IS 'tenancy:v1:{}'; CREATE TABLE migrated.migrations ();
      CREATE POLICY tenancy_tenant ON guarded.log USING (true)`);

    const archive = String(gunzipSync(await scene.archive()));
    expect(archive).toContain(`audited ${id}`);
    expect(archive).not.toContain('audited other');
    await drop(scene);
    expect(await host.sql('SELECT text FROM audit.note')).toEqual([{ text: 'audited other' }]);
    for (const table of others) expect(await host.sql(`TABLE ${table}`)).toHaveLength(1);
  });

  it('move with it', async () => {
    const scene = await withTwoRowTenants('postgres', audit);
    await scene.moveDuring(() => Promise.resolve());
    const database = `tenant_${scene.id}_own`;
    const texts = 'SELECT text FROM audit.note ORDER BY 1';
    expect(await scene.cluster.primary.query(texts, [], { database })).toEqual([
      { text: `audited ${scene.id}` },
      { text: 'audited held' },
    ]);
    expect(await scene.host.sql(texts)).toEqual([{ text: 'audited other' }]);
  });

  it('move with it, also if they refer to its rows through another such table', async () => {
    const scene = await withTwoRowTenants('postgres', [
      'CREATE SCHEMA bi',
      'CREATE TABLE bi.pin (note varchar(100) PRIMARY KEY REFERENCES note)',
      'CREATE TABLE bi.tag (pin varchar(100) NOT NULL REFERENCES bi.pin ON DELETE CASCADE)',
    ]);
    await scene.host.sql(
      'INSERT INTO bi.pin SELECT text FROM note; INSERT INTO bi.tag TABLE bi.pin',
    );
    await scene.move();
    expect(await inOwnDatabase(scene, 'TABLE bi.tag')).toEqual([{ pin: scene.id }]);
    expect(await scene.host.sql('TABLE bi.tag')).toEqual([{ pin: 'other' }]);
  });

  it('get no number twice, through a move, an import and a move back', async () => {
    const scene = await withTwoRowTenants('postgres', [
      ...audit,
      'ALTER TABLE audit.note ADD id serial PRIMARY KEY',
    ]);
    const copy = await scene.restore(await scene.archive(), 'database');
    await scene.move();
    for (const id of [scene.id, copy]) {
      await scene.write(id, 'next');
      const ids = await inOwnDatabase(scene, 'SELECT id FROM audit.note ORDER BY 1', id);
      expect(ids).toEqual([{ id: 1 }, { id: 3 }]);
    }
    await scene.move('row');
    await scene.write('other', 'last');
    expect(await scene.host.sql('TABLE audit.note')).toHaveLength(4);
  });

  it('are not moved without what their table was given by hand', async () => {
    const scene = await withTwoRowTenants('postgres', audit);
    await scene.byHand('CREATE UNIQUE INDEX once ON audit.note (text)');
    expect(await messageOf(scene.move())).toMatch(/the unique index "once" of "audit.note"/);
  });

  it("are dropped past their table's own trigger, whatever the case of its tenant column", async () => {
    const scene = await withTwoRowTenants('postgres', [
      ...audit,
      'ALTER TABLE audit.note RENAME "tenantId" TO tenantId',
      "CREATE FUNCTION forbid() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'append only'; END $$",
      'CREATE TRIGGER forbid BEFORE DELETE ON audit.note FOR EACH ROW EXECUTE FUNCTION forbid()',
    ]);
    const trigger = () =>
      scene.host.sql("SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgname = 'forbid'");
    const before = await trigger();
    await drop(scene);
    expect(await scene.host.sql('SELECT text FROM audit.note')).toEqual([
      { text: 'audited other' },
    ]);
    expect(await trigger()).toEqual(before);
  });

  it("are named, and left, if they may be another app's", async () => {
    const scene = await withTwoRowTenants('postgres');
    await scene.byHand(`CREATE SCHEMA crm; CREATE TABLE crm.lead AS SELECT '${scene.id}'::text AS "tenantId";
      CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM FROM crm.lead; RETURN NEW; END $$;
      CREATE TRIGGER look AFTER INSERT ON note FOR EACH ROW EXECUTE FUNCTION look()`);
    for (const work of [scene.archive, scene.move, () => drop(scene)])
      expect(await messageOf(work())).toMatch(/^TENANT_INVALID.*"crm.lead" has rows/);
    expect(await scene.host.sql('TABLE note')).toHaveLength(2);
    await scene.manager.remove('other', { drop: true });
    expect(await scene.host.sql('TABLE crm.lead')).toHaveLength(1);
  });
});

describeWith('postgres', "A materialized view of row tenants' rows", () => {
  const views = `CREATE SCHEMA bi; CREATE MATERIALIZED VIEW bi.texts AS SELECT text FROM note;
    CREATE VIEW bi.shown AS TABLE bi.texts; CREATE MATERIALIZED VIEW bi.again AS TABLE bi.shown`;

  it("loses a dropped tenant's rows, and keeps the others'", async () => {
    const scene = await withTwoRowTenants('postgres');
    await scene.byHand(`SET tenancy.admin = on; ${views}`);
    expect(await scene.host.sql('TABLE bi.again')).toHaveLength(2);
    await drop(scene);
    for (const view of ['bi.texts', 'bi.again'])
      expect(await scene.host.sql(`TABLE ${view}`)).toEqual([{ text: 'other' }]);
  });

  it("is refreshed in the database's time zone, by a drop and by a move", async () => {
    const scene = await withTwoRowTenants('postgres', [
      "CREATE MATERIALIZED VIEW days AS SELECT '2020-01-01 20:00Z'::timestamptz::date::text AS day FROM note",
    ]);
    await scene.host.sql(`ALTER ROLE ${scene.host.admin.user} SET TimeZone = 'Asia/Tokyo'`);
    const later = await scene.instance();
    await later.transfer.move(scene.id, scene.place('database'), { ...PATIENT, dropOld: true });
    expect(await scene.host.sql('TABLE days')).toEqual([{ day: '2020-01-02' }]);
    expect(await inOwnDatabase(scene, 'TABLE days')).toEqual([{ day: '2020-01-02' }]);
  });

  it.each([
    ["is another role's", 'ALTER MATERIALIZED VIEW bi.texts OWNER TO CURRENT_USER'],
    [
      'would be refreshed with too few',
      `CREATE POLICY own ON note AS RESTRICTIVE USING ("tenantId" = current_setting('tenancy.tenant_id'))`,
    ],
  ])('is named before any row is deleted, if it %s', async (_, change) => {
    const scene = await withTwoRowTenants('postgres');
    await scene.byHand(views);
    await scene.host.sql(change);
    expect(await messageOf(drop(scene))).toMatch(/^TENANT_INVALID.*materialized view bi.texts/);
    expect(await scene.host.sql('TABLE note')).toHaveLength(2);
  });
});

for (const engine of ['mariadb', 'mysql'] as const) {
  describeWith(engine, `A foreign key from another database on ${engine}`, () => {
    async function addPins(scene: Scene, parent: string) {
      const bi = `tenant_${scene.id}_bi`;
      await scene.host.sql(`CREATE DATABASE ${bi};
        CREATE TABLE ${bi}.pin (note varchar(100) PRIMARY KEY, FOREIGN KEY (note) REFERENCES ${parent}.note (text));
        CREATE TABLE ${bi}.tag (pin varchar(100) NOT NULL, FOREIGN KEY (pin) REFERENCES ${bi}.pin (note));
        INSERT INTO ${bi}.pin SELECT text FROM ${parent}.note; INSERT INTO ${bi}.tag SELECT note FROM ${bi}.pin`);
      return bi;
    }

    it("makes its rows a row tenant's, which a move names and a drop deletes", async () => {
      const scene = await withTwoRowTenants(engine);
      const bi = await addPins(scene, scene.host.database);
      expect(await messageOf(scene.move())).toMatch(/^TENANT_INVALID.*_bi.pin" refers/);
      expect(String(gunzipSync(await scene.archive()))).toContain(`${bi}.tag`);
      await drop(scene);
      expect(await scene.host.sql(`SELECT * FROM ${bi}.pin`)).toEqual([{ note: 'other' }]);
      expect(await scene.host.sql(`SELECT * FROM ${bi}.tag`)).toEqual([{ pin: 'other' }]);
    });

    it('is named by a drop, if its table has a trigger that could keep a copy', async () => {
      const scene = await withTwoRowTenants(engine);
      const bi = await addPins(scene, scene.host.database);
      await scene.host.sql(`CREATE TABLE ${bi}.gone (note varchar(100));
        CREATE TRIGGER ${bi}.keep AFTER DELETE ON ${bi}.pin FOR EACH ROW INSERT INTO ${bi}.gone VALUES (OLD.note)`);
      expect(await messageOf(drop(scene))).toMatch(/^TENANT_INVALID.*trigger "keep" of .*_bi.pin/);
      expect(await scene.host.sql('SELECT * FROM note')).toHaveLength(2);
    });

    it("is named by a move, an export and a drop of a tenant's database", async () => {
      const scene = await newScene(engine, { ddl: ['CREATE TABLE a (n int)'] });
      await addPins(scene, `tenant_${scene.id}`);
      for (const work of [scene.archive, scene.move, () => drop(scene)])
        expect(await messageOf(work())).toMatch(/^TENANT_INVALID.*_bi.pin.* refers/);
      expect(await scene.byHand('SELECT * FROM a')).toEqual([]);
    });
  });
}
