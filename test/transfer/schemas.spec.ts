// Ordinary schemas that make rows hard to copy.

import { setTimeout as sleep } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import { describeWith, sharedCluster } from '../support/servers';
import { newScene, type Scene } from './scene';
import { describeMoves, messageOf, trustCreators } from './world';

const rowsOf = async (scene: Scene, tables: string[], tenant?: string) =>
  Promise.all(
    tables.map(async (table) =>
      (await scene.sql(`SELECT * FROM ${table}`, tenant)).map((row) => JSON.stringify(row)).sort(),
    ),
  );

/** Writes during a move, and expects the tenant to have after it what it had before the switch. */
async function expectSurvival(scene: Scene, tables: string[], writes: string[]) {
  let before: string[][] = [];
  await scene.moveDuring(async () => {
    await scene.sql(writes);
    before = await rowsOf(scene, tables);
  });
  expect(before.flat()).not.toEqual([]);
  expect(await rowsOf(scene, tables)).toEqual(before);
}

describeMoves('A move', (engine) => {
  it('sets off no cascade when a key or a referenced column changes', async () => {
    const scene = await newScene(engine, {
      ddl: [
        'CREATE TABLE page (path varchar(9) PRIMARY KEY, uid int NOT NULL UNIQUE)',
        'CREATE TABLE reply (id int PRIMARY KEY, page int, FOREIGN KEY (page) REFERENCES page (uid) ON DELETE CASCADE ON UPDATE CASCADE)',
        'CREATE TABLE vote (reply int, FOREIGN KEY (reply) REFERENCES reply (id) ON DELETE SET NULL)',
      ],
      seed: [
        "INSERT INTO page VALUES ('a', 1), ('b', 2), ('c', 3)",
        'INSERT INTO reply VALUES (1, 1), (2, 2), (3, 3)',
        'INSERT INTO vote VALUES (1), (1), (2), (3)',
      ],
    });
    await expectSurvival(
      scene,
      ['page', 'reply', 'vote'],
      [
        "UPDATE page SET path = 'z' WHERE uid = 1",
        ...[
          [2, 9],
          [3, 2],
          [9, 3],
        ].map(([from, next]) => `UPDATE page SET uid = ${next} WHERE uid = ${from}`),
      ],
    );
  });

  it('follows tables that are truncated and filled again, with a key and without', async () => {
    const fill = (n: number) =>
      ['total', 'keyed'].map((table) => `INSERT INTO ${table} VALUES (1), (${n})`);
    const scene = await newScene(engine, {
      ddl: ['CREATE TABLE total (n int)', 'CREATE TABLE keyed (n int PRIMARY KEY)'],
      seed: fill(2),
    });
    await expectSurvival(
      scene,
      ['total', 'keyed'],
      ['TRUNCATE total', 'TRUNCATE keyed', ...fill(3)],
    );
  });

  it("carries tables whose names are like the library's", async () => {
    const tables = ['tenancy_agreement', 'tenancy_events', 'shared_migrations'];
    const scene = await newScene(engine, {
      ddl: tables.map((table) => `CREATE TABLE ${table} (id int PRIMARY KEY)`),
      seed: tables.map((table) => `INSERT INTO ${table} VALUES (1)`),
    });
    const copy = await scene.restore(await scene.archive());
    await scene.move();
    for (const tenant of [scene.id, copy])
      expect(await rowsOf(scene, tables, tenant)).toEqual(tables.map(() => ['{"id":1}']));
  });

  it("refuses a row that would be no tenant's among row tenants, and leaves nothing there", async () => {
    const scene = await newScene(engine, {
      ddl: [
        'CREATE TABLE upload (id int PRIMARY KEY, note varchar(100), FOREIGN KEY (note) REFERENCES note (text))',
      ],
      seed: ["INSERT INTO note (text) VALUES ('n')", "INSERT INTO upload VALUES (1, 'n')"],
    });
    const orphan = () => scene.sql('INSERT INTO upload VALUES (2, NULL)');
    const refusal = /^TENANT_INVALID.*"upload" has no tenant column, and a row that refers to none/;
    expect(await messageOf(scene.moveDuring(orphan, 'row'))).toMatch(refusal);
    expect(await messageOf(scene.move('row', { dryRun: true }))).toMatch(refusal);
    expect(await scene.host.sql('SELECT * FROM upload')).toEqual([]);
  });

  it('gives the new id to an optional reference that has the tenant in its key', async () => {
    const scene = await newScene(engine, {
      ddl: [
        `CREATE TABLE folder (id int, ${engine === 'postgres' ? '"tenantId"' : 'tenantId'} varchar(64), PRIMARY KEY (id, ${engine === 'postgres' ? '"tenantId"' : 'tenantId'}))`,
        `CREATE TABLE doc (id int PRIMARY KEY, folder int, owner varchar(64), FOREIGN KEY (folder, owner) REFERENCES folder (id, ${engine === 'postgres' ? '"tenantId"' : 'tenantId'}))`,
      ],
    });
    await scene.sql([
      `INSERT INTO folder VALUES (7, '${scene.id}')`,
      `INSERT INTO doc VALUES (1, 7, '${scene.id}'), (2, NULL, NULL)`,
    ]);
    const copy = await scene.restore(await scene.archive());
    expect(await scene.column('SELECT owner FROM doc ORDER BY id', copy)).toEqual([copy, 'null']);
  });
});

describeWith('postgres', 'On PostgreSQL, a move', () => {
  it.each([
    [
      'a NOT NULL domain',
      ['CREATE DOMAIN email AS text NOT NULL', 'CREATE TABLE t (address email, n int)'],
      "INSERT INTO t VALUES ('a@example.com', 1)",
      ['UPDATE t SET n = 2'],
    ],
    [
      'an exclusion constraint',
      [
        'CREATE TABLE t (id int PRIMARY KEY, hours int4range, EXCLUDE USING gist (hours WITH &&))',
        'CREATE TABLE u (t int REFERENCES t ON DELETE CASCADE)',
      ],
      "INSERT INTO t VALUES (1, '[1,2)'), (2, '[2,3)'); INSERT INTO u VALUES (1), (2)",
      [
        [1, 5],
        [2, 1],
        [1, 2],
      ].map(
        ([id, hour]) => `UPDATE t SET hours = int4range(${hour}, ${hour} + 1) WHERE id = ${id}`,
      ),
    ],
    [
      'an identity beside the key',
      [
        'CREATE TABLE t (name text PRIMARY KEY, no int GENERATED ALWAYS AS IDENTITY)',
        'CREATE TABLE u (t text REFERENCES t)',
      ],
      "INSERT INTO t VALUES ('a'), ('b')",
      ["DELETE FROM t WHERE name = 'a'", "INSERT INTO t VALUES ('a')"],
    ],
    [
      'a materialized view that is refreshed',
      [
        'CREATE TABLE u (n int PRIMARY KEY)',
        'CREATE MATERIALIZED VIEW t AS SELECT count(*)::int AS n FROM u',
        'CREATE UNIQUE INDEX ON t (n)',
        'CREATE FUNCTION refresh() RETURNS void LANGUAGE sql SECURITY DEFINER AS $$ REFRESH MATERIALIZED VIEW CONCURRENTLY t $$',
      ],
      'INSERT INTO u VALUES (1)',
      ['INSERT INTO u VALUES (2)', 'SELECT refresh()'],
    ],
  ])('follows writes under %s', async (_, ddl, seed, writes) => {
    const tables = ['t', ...(ddl.join().includes('TABLE u') ? ['u'] : [])];
    await expectSurvival(await newScene('postgres', { ddl, seed: [seed] }), tables, writes);
  });

  it('and an archive keep rows that NOT VALID constraints spare, and the constraints', async () => {
    const scene = await newScene('postgres', {
      ddl: [
        'CREATE TABLE team (id int PRIMARY KEY); CREATE TABLE person (id int PRIMARY KEY, age int, team int)',
        'INSERT INTO person VALUES (1, 17, 9)',
        'ALTER TABLE person ADD CHECK (age >= 18) NOT VALID, ADD FOREIGN KEY (team) REFERENCES team NOT VALID',
      ],
    });
    const copy = await scene.restore(await scene.archive());
    await expectSurvival(scene, ['person'], ['INSERT INTO person VALUES (2, 30, NULL)']);
    for (const tenant of [scene.id, copy]) {
      expect(await scene.column('SELECT age FROM person WHERE id = 1', tenant)).toEqual(['17']);
      expect(await messageOf(scene.sql('INSERT INTO person VALUES (3, 3, NULL)', tenant))).toMatch(
        /check/,
      );
      expect(await messageOf(scene.sql('INSERT INTO person VALUES (3, 33, 3)', tenant))).toMatch(
        /foreign key/,
      );
    }
  });

  it('and an archive carry partitions that were made at run time', async () => {
    const scene = await newScene('postgres', {
      ddl: ['CREATE TABLE visit (day date) PARTITION BY RANGE (day)'],
    });
    await scene.byHand(
      "CREATE TABLE visit_2027 PARTITION OF visit FOR VALUES FROM ('2027-01-01') TO (MAXVALUE)",
    );
    await scene.sql("INSERT INTO visit VALUES ('2027-03-01')");
    const copy = await scene.restore(await scene.archive());
    await scene.move();
    for (const tenant of [scene.id, copy])
      expect(await scene.column('SELECT tableoid::regclass FROM visit', tenant)).toEqual([
        'visit_2027',
      ]);
  });

  it('and an export wait for a table that is being cleared and filled again', async () => {
    const scene = await newScene('postgres', {
      ddl: ['CREATE TABLE t (n int)'],
      seed: ['INSERT INTO t VALUES (1)'],
    });
    const runner = await scene.as(scene.id, () => scene.db.createQueryRunner());
    await runner.startTransaction();
    await runner.query('TRUNCATE t; INSERT INTO t VALUES (2)');
    const archive = scene.archive();
    await sleep(700);
    await runner.commitTransaction();
    await runner.release();
    expect(await scene.column('SELECT n FROM t', await scene.restore(await archive))).toEqual([
      '2',
    ]);
  });
});

for (const engine of ['mariadb', 'mysql'] as const) {
  describeWith(engine, `On ${engine}, a move and an archive`, () => {
    afterAll(() => trustCreators(sharedCluster(engine), false));

    it('miss no table that is being truncated', async () => {
      const scene = await newScene(engine, { ddl: ['CREATE TABLE busy (n int)'] });
      let isExporting = true;
      const truncating = (async () => {
        while (isExporting) await scene.sql(['TRUNCATE busy', 'DO SLEEP(0.02)']);
      })();
      const texts: string[] = [];
      try {
        while (texts.length < 12) texts.push(gunzipSync(await scene.archive()).toString());
      } finally {
        isExporting = false;
        await truncating;
      }
      expect(texts.filter((text) => !text.includes('{"name":"busy","columns":["n"]'))).toEqual([]);
    });

    it("keep an old app's odd values: decimals in JSON, an empty ENUM and an orphan", async () => {
      const scene = await newScene(engine, {
        ddl: [
          "CREATE TABLE odd (id int PRIMARY KEY, body json, size enum('s', 'm'), parent int, FOREIGN KEY (parent) REFERENCES odd (id))",
        ],
      });
      await scene.byHand(
        `SET sql_mode = '', foreign_key_checks = 0; INSERT INTO odd VALUES
         (1, JSON_OBJECT('a "b', JSON_ARRAY(1, 1.50, 12345678901234567890.123), 'c', 1.0e0), 'xl', 9)`,
      );
      const read = (tenant?: string) =>
        scene.column('SELECT CONCAT(body, size + 0, parent) FROM odd', tenant);
      const before = await read();
      expect(before).toEqual([expect.stringMatching(/1\.50, 12345678901234567890\.123.*09$/)]);
      const copy = await scene.restore(await scene.archive());
      await scene.move();
      expect([await read(), await read(copy)]).toEqual([before, before]);
    });
  });
}
