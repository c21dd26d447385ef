// What lies at the edge of a tenant's data: rows that are its own only by other rows, columns that were
// changed by hand, and sequences that it shares.

import { AsyncResource } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import type { TransferProgress } from 'nestjs-typeorm-tenancy';
import { migration, Note } from '../provisioning/schema';
import { gate } from '../provisioning/world';
import { describeWith } from '../support/servers';
import { newScene } from './scene';
import { describeMoves, messageOf, PATIENT } from './world';

const refers = (column: string, parent: string) =>
  `FOREIGN KEY (${column}) REFERENCES ${parent} ON DELETE CASCADE`;

describeMoves('Rows with no tenant column', (engine) => {
  async function threads(rows: string) {
    const scene = await newScene(engine, {
      isolation: 'row',
      seed: ["INSERT INTO note (text) VALUES ('a')"],
      ddl: [
        `CREATE TABLE remark (id int PRIMARY KEY, note varchar(100), parent int, ${refers('note', 'note (text)')}, ${refers('parent', 'remark (id)')})`,
        `CREATE TABLE attachment (id int PRIMARY KEY, note varchar(100), remark int, ${refers('note', 'note (text)')}, ${refers('remark', 'remark (id)')})`,
      ],
    });
    await scene.host.sql(rows);
    return scene;
  }

  it('move with any of their optional parents', async () => {
    const scene = await threads(
      "INSERT INTO remark VALUES (1, 'a', NULL); INSERT INTO attachment VALUES (1, 'a', NULL), (2, NULL, 1)",
    );
    await scene.move();
    expect(await scene.column('SELECT id FROM attachment ORDER BY id')).toEqual(['1', '2']);
    expect(await scene.host.sql('SELECT id FROM attachment')).toEqual([]);
  });

  it('are named if only their own table ties them to the tenant', async () => {
    const scene = await threads("INSERT INTO remark VALUES (1, 'a', NULL), (2, NULL, 1)");
    const named = /"remark" has a row that refers to one of the tenant's/;
    expect(await messageOf(scene.move('database', { dryRun: true }))).toMatch(named);
    expect(await messageOf(scene.archive())).toMatch(named);
    const dropped = await messageOf(scene.manager.remove(scene.id, { drop: true }));
    expect(dropped).toMatch(engine === 'postgres' ? 'no error' : named);
    expect(await scene.host.sql('SELECT id FROM remark')).toHaveLength(
      engine === 'postgres' ? 0 : 2,
    );
    // A refused drop leaves the tenant in service.
    expect((await scene.manager.get(scene.id))?.status).toBe(
      engine === 'postgres' ? undefined : 'active',
    );
  });
});

describeMoves('A column that was changed by hand', (engine) => {
  const isPostgres = engine === 'postgres';

  it('is named by a move for its default, its NOT NULL, its check and its unique index', async () => {
    const scene = await newScene(engine, {
      ddl: [
        `CREATE TABLE t (n int DEFAULT 1, m int, k int CHECK (k > 0), word varchar(9) DEFAULT 'a', made timestamp DEFAULT CURRENT_TIMESTAMP)`,
        'CREATE INDEX by_k ON t (k)',
      ],
    });
    await scene.byHand(`ALTER TABLE t ALTER n SET DEFAULT 2, ADD CONSTRAINT positive CHECK (m > 0),
      ${isPostgres ? 'ALTER m SET NOT NULL' : 'MODIFY m int NOT NULL'};
      DROP INDEX by_k ${isPostgres ? '' : 'ON t'}; CREATE UNIQUE INDEX by_k ON t (k)`);
    const message = await messageOf(scene.move());
    expect(message.match(/the [a-z ]+ "\w+" of "t"/g)?.sort()).toEqual([
      'the constraint "positive" of "t"',
      'the default "n" of "t"',
      'the required column "m" of "t"',
      'the unique index "by_k" of "t"',
    ]);
  });

  it('is named by an import that would round its values', async () => {
    const time = isPostgres ? 'timestamp' : 'datetime';
    const scene = await newScene(engine, {
      ddl: [`CREATE TABLE t (n decimal(9, 2), made ${time}(3))`],
    });
    const change = (column: string, type: string) =>
      scene.byHand(
        `ALTER TABLE t ${isPostgres ? `ALTER ${column} TYPE` : `MODIFY ${column}`} ${type}`,
      );
    await change('made', `${time}(6)`);
    await change('n', 'decimal(12, 4)');
    await scene.sql("INSERT INTO t VALUES (1.2345, '2026-01-01 00:00:00.123456')");
    const restored = async () => messageOf(scene.restore(await scene.archive()));
    expect(await restored()).toMatch(/"n" of the table "t".*would round/);
    await change('n', 'decimal(5, 1)');
    expect(await restored()).toMatch(/"made" of the table "t".*would round/);
    await change('made', `${time}(0)`);
    expect(await restored()).toBe('no error');
  });
});

describeMoves('A row tenant that leaves', (engine) => {
  const isPostgres = engine === 'postgres';

  it('goes on counting in a table that row tenants had in common', async () => {
    const scene = await newScene(engine, {
      isolation: 'row',
      ddl: [`CREATE TABLE ticket (id ${isPostgres ? 'serial' : 'int AUTO_INCREMENT'} PRIMARY KEY)`],
    });
    const take = 'INSERT INTO ticket VALUES (DEFAULT)';
    await scene.host.sql(`${take}; ${take}; DELETE FROM ticket`);
    await scene.move();
    expect(await scene.sql([take, 'SELECT id FROM ticket'])).toEqual([{ id: 3 }]);
    await scene.sql('DELETE FROM ticket');
    await scene.move('row');
    expect(await scene.host.sql(`${take}; SELECT id FROM ticket`)).toEqual([{ id: 4 }]);
  });

  it('by a drop is not exported as empty by an export that waits for a migration', async () => {
    const scene = await newScene(engine, {
      isolation: 'row',
      seed: ["INSERT INTO note (text) VALUES ('a')"],
    });
    const [started, done] = [gate(), gate()];
    const slow = migration(3, () => (started.open(), done.opened));
    const later = await scene.instance({
      migrations: [...scene.migrations, slow],
      migrationsRun: false,
    });
    const migrating = later.migrator.run();
    await started.opened;
    const exporting = messageOf(scene.archive());
    // The export is refused too if it has not begun to wait by then.
    await sleep(500);
    await scene.manager.remove(scene.id, { drop: true }).finally(done.open);
    await migrating;
    expect(await exporting).toMatch(/^TENANT_/);
  });

  it('takes along its rows of a table that spells the tenant column in another case', async () => {
    const scene = await newScene(engine, {
      isolation: 'row',
      ddl: ['CREATE TABLE audit (tenantid varchar(64))'],
    });
    await scene.host.sql(`INSERT INTO audit VALUES ('${scene.id}'), ('other')`);
    const copy = await scene.restore(await scene.archive(), 'database');
    expect(await scene.column('SELECT * FROM audit', copy)).toEqual([copy]);
    await scene.manager.remove(scene.id, { drop: true });
    expect(await scene.host.sql('SELECT * FROM audit')).toEqual([{ tenantid: 'other' }]);
  });

  if (!isPostgres) {
    it('is not kept by a long constraint name, which is named once it has a database', async () => {
      const name = 'x'.repeat(49);
      const scene = await newScene(engine, {
        isolation: 'row',
        ddl: [
          `CREATE TABLE ${name} (note varchar(100), CONSTRAINT ${name}_ibfk_1 ${refers('note', 'note (text)')})`,
        ],
      });
      await scene.move();
      expect(await messageOf(scene.move('row', { dryRun: true }))).toMatch(
        /its constraint "x+_ibfk_1" too long/,
      );
    });
  }
});

describeWith('postgres', 'A sequence', () => {
  it('goes on where it was if its column owns another', async () => {
    const scene = await newScene('postgres', {
      ddl: ['CREATE TABLE t (id serial PRIMARY KEY)', 'CREATE SEQUENCE invoice OWNED BY t.id'],
      seed: [
        "SELECT nextval('invoice') FROM generate_series(1, 50)",
        'INSERT INTO t DEFAULT VALUES',
      ],
    });
    await scene.move();
    expect(
      await scene.sql("INSERT INTO t DEFAULT VALUES RETURNING id, nextval('invoice')::int AS n"),
    ).toEqual([{ id: 2, n: 51 }]);
  });

  it("that another tenant's table uses is named by both tenants' moves, and by a drop", async () => {
    const scene = await newScene('postgres', { ddl: ['CREATE TABLE t (id serial PRIMARY KEY)'] });
    await scene.manager.create({ id: 'b' });
    await scene.byHand('DROP TABLE tenant_b.t; CREATE TABLE tenant_b.t (LIKE t INCLUDING ALL)');
    const own = scene.place('database', `${scene.id}_b`);
    expect(await messageOf(scene.transfer.move('b', own, PATIENT))).toMatch(
      /the outside sequence "tenant_\w+\.t_id_seq" of "t"/,
    );
    expect(await messageOf(scene.move())).toMatch(/tenant_b.t takes numbers from/);
    expect(await messageOf(scene.manager.remove(scene.id, { drop: true }))).toMatch(
      /tenant_b.t refers to a table, or uses a type, a sequence/,
    );
    expect(await scene.column('INSERT INTO t DEFAULT VALUES RETURNING id', 'b')).toEqual(['1']);
    expect(await scene.column('INSERT INTO t DEFAULT VALUES RETURNING id')).toEqual(['2']);
  });
});

describeWith('postgres', "An app's trigger", () => {
  const ddl = [
    'CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NEW; END $$',
    "CREATE TRIGGER pass BEFORE INSERT ON note FOR EACH ROW WHEN (NEW.text <> '') EXECUTE FUNCTION pass()",
  ];

  it('that was disabled by hand is named by a move', async () => {
    const scene = await newScene('postgres', { ddl });
    await scene.byHand('ALTER TABLE note DISABLE TRIGGER pass');
    expect(await messageOf(scene.move())).toMatch(/the trigger "pass" of "note"/);
  });

  it('that a move into the shared tables has muted does not end a move out of them', async () => {
    const scene = await newScene('postgres', { isolation: 'row', ddl });
    const other = `${scene.id}_b`;
    await scene.manager.create({ id: other, dataSources: scene.place('database', other) });
    const [left, outside] = [gate(), AsyncResource.bind((run: () => Promise<unknown>) => run())];
    const running = new Map<unknown, Promise<unknown>>();
    const onceAt = (at: string, run: () => Promise<unknown>) => (progress: TransferProgress) => {
      if (progress.step === at && !running.has(run)) running.set(run, outside(run));
    };
    // An open transaction keeps the other move from ending first.
    const hold = () =>
      scene.as(other, () =>
        scene.db.transaction(async (manager) => {
          await manager.insert(Note, { text: 'held' });
          await left.opened;
        }),
      );
    const moveIn = () =>
      scene.transfer.move(other, scene.place('row'), {
        ...PATIENT,
        onProgress: onceAt('copying', hold),
      });
    const onProgress = onceAt('preparing', moveIn);
    const moved = await messageOf(scene.move('database', { onProgress, dropOld: false }));
    left.open();
    for (const each of running.values()) await each;
    expect(moved).toBe('no error');
    expect(await scene.read(other)).toEqual(['held']);
  });
});

describeWith('postgres', 'A publication of all tables', () => {
  it('stops no import of a table with no key, and no move that has no time to compare', async () => {
    const scene = await newScene('postgres', {
      ddl: ['CREATE TABLE log (n int)'],
      seed: ['INSERT INTO log VALUES (1)'],
    });
    await scene.host.sql('CREATE PUBLICATION everything FOR ALL TABLES');
    const copy = await scene.restore(await scene.archive());
    expect(await scene.column('SELECT n FROM log', copy)).toEqual(['1']);

    // Such a move deletes from its own table.
    const deleting = `DO $$ BEGIN EXECUTE (SELECT format('DELETE FROM %I', tablename) FROM pg_tables
      WHERE schemaname = current_schema AND tablename ~ '^tenancy_move_[0-9a-f]{16}$'); END $$`;
    expect(await scene.moveDuring(() => scene.byHand(deleting))).toMatchObject([
      { status: 'moved' },
    ]);
  });
});
