import {
  Column,
  JoinColumn,
  JoinTable,
  ManyToMany,
  ManyToOne,
  type QueryRunner,
  ViewColumn,
  ViewEntity,
} from 'typeorm';
import { migration, nameOf } from '../provisioning/schema';
import { gate } from '../provisioning/world';
import { ISOLATIONS } from '../support/app';
import { describeEachEngine, describeWith, waitFor } from '../support/servers';
import { statementLog } from '../support/statement-log';
import { entity, errorsOf, note, sharedEntity, shop } from './shop';

const MODES = ['all', 'each', 'none'] as const;

/** A migration that runs its statements, and then waits until the test lets it go. */
function pausing(order: number, statements: string[] = []) {
  const [begun, finish] = [gate(), gate()];
  const step = async (runner: QueryRunner) => {
    for (const statement of statements) await runner.query(statement);
    begun.open();
    await finish.opened;
  };
  return { Migration: migration(order, step), begun: begun.opened, finish: finish.open };
}

function labelled(column = 'note', deferrable?: 'INITIALLY DEFERRED') {
  const Note = note();
  const relation = [ManyToOne(() => Note, { deferrable }), JoinColumn({ name: column })];
  return [Note, entity('label', { note: relation })];
}

const LINK = [
  'ALTER TABLE label ADD note int',
  'ALTER TABLE label ADD FOREIGN KEY (note) REFERENCES note (id)',
];

describeEachEngine('a release under traffic', (engine) => {
  it.each(['schema', 'row'] as const)(
    'neither waits for nor blocks a table that it does not change, under %s isolation',
    async (isolation) => {
      const { a, first, serving, release } = await shop(engine, isolation);
      const old = await serving();
      const { Migration, begun, finish } = pausing(2, [
        'ALTER TABLE label ADD size int',
        'UPDATE label SET size = 1',
      ]);
      const job = await release({ migrations: [first, Migration] });
      await old.as(a, () =>
        old.db.transaction(async (manager) => {
          await manager.query("UPDATE note SET body = 'held'");
          const running = job.migrate();
          await begun;
          await old.query(a, 'SELECT * FROM note');
          finish();
          expect(await running).toEqual([]);
        }),
      );
      expect(await old.bodies(a)).toEqual(['held']);
    },
  );

  it.each(['schema', 'row'] as const)(
    'sends no DDL when nothing is pending, under %s isolation',
    async (isolation) => {
      const { first, serving, release } = await shop(engine, isolation);
      const source = {
        entities: labelled(),
        migrations: [first, migration(2, LINK)],
        migrationsRun: true,
      };
      await serving(source);
      const { statements, logger } = statementLog();
      await release({ ...source, logger });
      expect(statements).not.toEqual([]);
      expect(statements.filter((sql) => /^(ALTER|CREATE|DROP|DO)\b/.test(sql))).toEqual([]);
    },
  );

  it('serves reads and writes between the statements that drop and rename columns', async () => {
    const { a, b, first, serving, release } = await shop(engine, 'row');
    const earlier = [first, migration(2, [...LINK, 'ALTER TABLE note ADD unused int'])];
    const old = await serving({ entities: labelled(), migrations: earlier });
    const [{ id }] = await old.query(b, 'SELECT id FROM note');
    const { Migration, begun, finish } = pausing(3, [
      'ALTER TABLE note DROP COLUMN unused',
      'ALTER TABLE label RENAME COLUMN note TO parent',
    ]);
    const job = await release({
      entities: labelled('parent'),
      migrations: [...earlier, Migration],
      migrationsTransactionMode: 'none',
    });
    const running = job.migrate();
    await begun;
    try {
      expect(await old.bodies(a)).toEqual([a]);
      await old.query(b, `INSERT INTO label (parent) VALUES (${id})`);
      await expect(old.query(a, `INSERT INTO label (parent) VALUES (${id})`)).rejects.toThrow(
        /own tenant/,
      );
    } finally {
      finish();
    }
    expect(await running).toEqual([]);
  });

  it('takes the statements of a migration in turn, when it sends them all at once', async () => {
    const { a, first, serving, release } = await shop(engine, 'row');
    await serving();
    const statements = [
      'ALTER TABLE note ADD size int',
      engine === 'postgres'
        ? 'ALTER TABLE note ALTER tenant TYPE varchar(80)'
        : 'ALTER TABLE note MODIFY tenant varchar(80) NOT NULL',
      'ALTER TABLE note RENAME COLUMN size TO stars',
      'DROP TABLE label',
      'UPDATE note SET stars = 5',
    ];
    const all = migration(2, (runner) => Promise.all(statements.map((text) => runner.query(text))));
    const next = await release({ entities: [note()], migrations: [first, all] });
    expect(await next.migrate()).toEqual([]);
    expect(await next.query(a, 'SELECT stars FROM note')).toEqual([{ stars: 5 }]);
  });

  it('can move a table out to an archive', async () => {
    const { a, cluster, first, serving, release } = await shop(engine, 'row');
    await serving();
    const move =
      engine === 'postgres'
        ? ['CREATE SCHEMA archive', 'ALTER TABLE label SET SCHEMA archive']
        : `RENAME TABLE label TO ${await cluster.createDatabase('archive')}.label`;
    const next = await release({ entities: [note()], migrations: [first, migration(2, move)] });
    expect(await next.migrate()).toEqual([]);
    await expect(next.query(a, 'SELECT * FROM label')).rejects.toThrow(/exist/);
    expect(await next.bodies(a)).toEqual([a]);
  });

  it("reports the database's own error for a first statement that fails, and goes on serving", async () => {
    const { a, first, serving, release } = await shop(engine, 'row');
    const old = await serving();
    const migrations = [first, migration(2, 'ALTER TABLE note DROP COLUMN missing')];
    const job = await release({ migrations, logger: statementLog().logger });
    expect((await job.migrate())[0]).toMatch(/missing/);
    expect(await old.bodies(a)).toEqual([a]);
  });

  it('can swap a table for a new one', async () => {
    const { a, b, first, create, serving, release } = await shop(engine, 'row');
    await serving();
    const swap = migration(2, [
      create('note_new', 'body varchar(100) NOT NULL'),
      'INSERT INTO note_new (tenant, body) SELECT tenant, body FROM note',
      'ALTER TABLE note RENAME TO note_old',
      'ALTER TABLE note_new RENAME TO note',
    ]);
    const next = await release({
      migrations: [first, swap],
      migrationsRun: true,
      migrationsTransactionMode: 'each',
    });
    await next.query(a, "INSERT INTO note (body) VALUES ('new')");
    expect([await next.bodies(a), await next.bodies(b)]).toEqual([[a, 'new'], [b]]);
    await expect(next.query(a, `UPDATE note SET tenant = '${b}'`)).rejects.toThrow();
  });

  it("keeps a newer release's guards when an older one restarts, and an older one's while its key lasts", async () => {
    const { a, b, first, serving, release } = await shop(engine, 'row');
    await (await serving()).close();
    const second = { entities: labelled(), migrations: [first, migration(2, LINK)] };
    const fresh = await release({ ...second, migrationsRun: true });
    const [{ id }] = await fresh.query(b, 'SELECT id FROM note');
    const link = () => fresh.query(a, `INSERT INTO label (note) VALUES (${id})`);
    const { statements, logger } = statementLog();
    await release({ migrationsRun: true, logger });
    expect(statements.filter((sql) => /^(ALTER|CREATE|DROP|DO)\b/.test(sql))).toEqual([]);
    await expect(link()).rejects.toThrow(/own tenant/);

    // The third release no longer maps the relation, and leaves its column to the fourth.
    const third = [...second.migrations, migration(3, 'ALTER TABLE label ADD size int')];
    await release({ migrations: third, migrationsRun: true });
    await expect(link()).rejects.toThrow(/own tenant/);
    const dropKey = async (runner: QueryRunner) => {
      await runner.dropForeignKeys('label', (await runner.getTable('label'))!.foreignKeys.slice());
      await runner.query('ALTER TABLE label DROP COLUMN note');
    };
    const fourth = await release({
      migrations: [...third, migration(4, dropKey)],
      migrationsRun: true,
    });
    await fourth.query(a, 'INSERT INTO label (size) VALUES (1)');
    expect(await fourth.query(a, 'SELECT size FROM label')).toEqual([{ size: 1 }]);
  });

  it.each(ISOLATIONS)(
    'names the pending migration to a tenant that is behind, under %s isolation',
    async (isolation) => {
      const { a, b, first, serving, release } = await shop(engine, isolation);
      await serving();
      const addSize = async (runner: QueryRunner) => {
        const rows = await runner.query(`SELECT 1 FROM note WHERE body = '${b}'`);
        if (rows.length > 0) throw new Error('not this one');
        await runner.query('ALTER TABLE note ADD size int');
      };
      const Note = note({ size: [Column('int', { nullable: true })] });
      const next = await release({
        entities: [Note],
        migrations: [first, migration(2, addSize)],
        logger: statementLog().logger,
      });
      expect(await next.migrate()).toContain('not this one');
      await expect(next.as(b, () => next.db.manager.find(Note))).rejects.toMatchObject({
        code: 'DATA_SOURCE_UNAVAILABLE',
        message: expect.stringContaining(nameOf(2)),
      });
      expect(await next.bodies(b)).toEqual([b]);
      if (isolation === 'row') return;
      expect(await next.as(a, () => next.db.manager.find(Note))).toMatchObject([{ size: null }]);
      await expect(next.query(a, 'SELECT typo FROM note')).rejects.toMatchObject({
        name: 'QueryFailedError',
      });
    },
  );

  it.each(['database', 'schema'] as const)(
    'names it to a tenant that has no %s yet, or whose boot failed',
    async (isolation) => {
      const { a, first, release } = await shop(engine, isolation);
      const pending = (order: number) => ({
        code: 'DATA_SOURCE_UNAVAILABLE',
        message: expect.stringContaining(nameOf(order)),
      });
      await expect((await release()).bodies(a)).rejects.toMatchObject(pending(1));
      const migrations = [first, migration(2, 'ALTER TABLE missing ADD size int')];
      const failed = await release({
        migrations,
        migrationsRun: true,
        logger: statementLog().logger,
      });
      await expect(failed.bodies(a)).rejects.toMatchObject(pending(2));
    },
  );

  it('serves a shared table and a view entity while their migrations run', async () => {
    const { a, key, first, serving, release } = await shop(engine, 'row');
    const viewOf = (expression: string) => {
      @ViewEntity('shown', { expression })
      class Shown {
        @ViewColumn() body!: string;
      }
      return [note(), sharedEntity('country'), Shown];
    };
    const [before, after] = ['SELECT body FROM note', 'SELECT body, size FROM note'];
    const countries = migration(1, `CREATE TABLE country (id ${key}, unused int)`);
    const earlier = [first, migration(2, `CREATE VIEW shown AS ${before}`)];
    const old = await serving({
      entities: viewOf(before),
      migrations: earlier,
      sharedMigrations: [countries],
    });
    const { Migration, begun, finish } = pausing(3);
    const job = await release({
      entities: viewOf(after),
      migrationsTransactionMode: 'each',
      sharedMigrations: [
        countries,
        migration(2, 'ALTER TABLE country DROP COLUMN unused'),
        Migration,
      ],
      migrations: [
        ...earlier,
        migration(3, [
          'DROP VIEW shown',
          'ALTER TABLE label ADD size int',
          `CREATE VIEW shown AS ${before}`,
        ]),
        migration(4, ['ALTER TABLE note ADD size int', `CREATE OR REPLACE VIEW shown AS ${after}`]),
      ],
    });
    const running = job.migrate();
    await begun;
    const during = await old.as(a, () => old.db.manager.find('country')).catch(String);
    const raw = await old.query(a, 'SELECT * FROM country').catch(String);
    finish();
    expect([during, raw, await running]).toEqual([[], [], []]);
    expect(await job.query(a, 'SELECT * FROM shown')).toEqual([{ body: a, size: null }]);
  });

  it('waits its turn for a table that it must mend', async () => {
    const { a, database, root, serving } = await shop(engine, 'row');
    const app = await serving();
    await root('ALTER TABLE note ALTER tenant DROP DEFAULT');
    const waiting =
      engine === 'postgres'
        ? "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event IN ('relation', 'PgSleep')"
        : `SELECT 1 FROM information_schema.processlist WHERE db = '${database}' AND state LIKE '%metadata lock'`;
    let running!: Promise<string[]>;
    await app.as(a, () =>
      app.db.transaction(async (manager) => {
        await manager.query('SELECT * FROM note');
        running = app.migrate();
        await waitFor('the wait for the lock', async () => (await root(waiting)).length > 0);
        // Behind a wait with no time-out, this read would never end.
        expect(await root('SELECT body FROM note')).toHaveLength(2);
      }),
    );
    expect(await running).toEqual([]);
    await app.query(a, "INSERT INTO note (body) VALUES ('new')");
    expect(await app.bodies(a)).toEqual([a, 'new']);
  });

  it('reads through a statement of several megabytes', async () => {
    const { a, first, release } = await shop(engine, 'row');
    const rows = Array.from(
      { length: 30_000 },
      (_, n) => `('${a}', 'drop ${n} from note, it''s "x.y" ${'é'.repeat(30)}')`,
    );
    const load = migration(2, `INSERT INTO note (tenant, body) VALUES ${rows.join()}`);
    const app = await release({ migrations: [first, load], migrationsRun: true });
    expect(await app.as(a, () => app.db.manager.count('note'))).toBe(rows.length);
  });

  it('lets every tenant read a table that has become shared', async () => {
    const { a, b, first, serving, release } = await shop(engine, 'row');
    const old = await serving();
    await old.query(a, 'INSERT INTO label (id) VALUES (7)');
    const Label = sharedEntity('label');
    const migrations = [first, migration(2, 'ALTER TABLE label DROP COLUMN tenant')];
    const next = await release({ entities: [note(), Label], migrations, migrationsRun: true });
    await next.as(b, () => next.db.manager.query('INSERT INTO label (id) VALUES (8)'));
    expect(await next.as(b, () => next.db.manager.find(Label, { order: { id: 'ASC' } }))).toEqual([
      { id: 7 },
      { id: 8 },
    ]);
  });
});

describeWith('postgres', 'a release of row tenants on PostgreSQL', () => {
  it.each(MODES)('changes the columns that a policy uses, in the mode %s', async (mode) => {
    const { a, b, first, serving, release } = await shop('postgres', 'row');
    const Label = entity('label');
    const join = {
      name: 'note_label',
      joinColumn: { name: 'note' },
      inverseJoinColumn: { name: 'label' },
    };
    const entities = [note({ labels: [ManyToMany(() => Label), JoinTable(join)] }), Label];
    const junction = migration(
      2,
      'CREATE TABLE note_label (note int REFERENCES note, label int REFERENCES label)',
    );
    const old = await serving({ entities, migrations: [first, junction] });
    await old.query(
      a,
      'INSERT INTO label DEFAULT VALUES; INSERT INTO note_label SELECT note.id, label.id FROM note, label',
    );
    const widen = migration(3, [
      'ALTER TABLE note_label ALTER note TYPE bigint',
      "DO $$ BEGIN EXECUTE format('ALTER TABLE %I ALTER id TYPE bigint', 'note'); END $$",
      'ALTER TABLE note ALTER tenant TYPE text',
    ]);
    const failures: unknown[] = [];
    const job = await release({
      logger: { ...statementLog().logger, logQueryError: (error) => failures.push(error) },
      entities,
      migrations: [first, junction, widen],
      migrationsTransactionMode: mode,
    });
    expect(await job.migrate()).toEqual([]);
    expect(failures).toEqual([]);
    await old.query(b, "INSERT INTO note (body) VALUES ('later')");
    expect([await old.bodies(a), await old.bodies(b)]).toEqual([[a], [b, 'later']]);
    expect(await old.query(a, 'SELECT * FROM note_label')).toHaveLength(1);
    expect(await old.query(b, 'SELECT * FROM note_label')).toEqual([]);
  });

  it('alters a table after a backfill, though its guard is deferred', async () => {
    const { a, first, serving, release } = await shop('postgres', 'row');
    const entities = labelled('note', 'INITIALLY DEFERRED');
    const earlier = [
      first,
      migration(2, 'ALTER TABLE label ADD note int REFERENCES note DEFERRABLE INITIALLY DEFERRED'),
    ];
    const old = await serving({ entities, migrations: earlier });
    await old.query(a, 'INSERT INTO label (note) SELECT id FROM note');
    const fill = migration(3, [
      'ALTER TABLE label ADD size int',
      'UPDATE label SET size = 1',
      'ALTER TABLE label ALTER size SET NOT NULL',
    ]);
    expect(await (await release({ entities, migrations: [...earlier, fill] })).migrate()).toEqual(
      [],
    );
    expect(await old.query(a, 'SELECT size FROM label')).toEqual([{ size: 1 }]);
  });

  it.each([
    ['two roles', 'all'],
    ['one role', 'each'],
    ['one role', 'none'],
  ] as const)(
    "shows no tenant a copy of others' rows, with %s in the mode %s",
    async (roles, mode) => {
      const { a, b, first, adminUrl, asAdmin, root, serving, release } = await shop(
        'postgres',
        'row',
      );
      const source = {
        ...(roles === 'one role' && { url: adminUrl }),
        migrationsTransactionMode: mode,
      };
      const old = await serving(source);
      await asAdmin('CREATE TABLE archive (body text)');
      const copy = migration(2, [
        'CREATE TABLE whole AS SELECT * FROM note',
        'CREATE TABLE bodies AS SELECT n.body FROM label l RIGHT JOIN "note" n ON false',
        'SELECT body INTO selected FROM bodies',
        'INSERT INTO archive SELECT body FROM note',
        'CREATE VIEW shown AS SELECT body FROM bodies',
        'CREATE TABLE remark (note int NOT NULL REFERENCES note, body text); INSERT INTO remark SELECT id, body FROM note',
        "CREATE TABLE color (name text); INSERT INTO color VALUES ('taken from note')",
      ]);
      const { Migration, begun, finish } = pausing(3);
      const next = { ...source, migrations: [first, copy, Migration] };
      const job = await release(next);
      const seenByA = () =>
        Promise.all(
          ['whole', 'bodies', 'selected', 'archive', 'shown', 'remark'].map((table) =>
            old.query(a, `SELECT body FROM ${table} WHERE body = '${b}'`).catch(() => []),
          ),
        );
      const running = job.migrate();
      await begun;
      const during = mode === 'all' ? [] : await seenByA();
      finish();
      expect(await running).toEqual([]);
      expect([...during, ...(await seenByA())].flat()).toEqual([]);
      expect(await root('SELECT * FROM selected')).toHaveLength(2);
      expect(job.logs.join('\n')).toMatch(/"bodies" holds tenants' rows/);
      const restarted = await release(next);
      expect(await restarted.query(a, 'SELECT body FROM remark')).toEqual([{ body: a }]);
      expect(await restarted.query(a, 'SELECT * FROM color')).toHaveLength(1);
    },
  );

  it("does not grant a table of tenants' rows that someone else made", async () => {
    const { a, asAdmin, serving } = await shop('postgres', 'row');
    const app = await serving();
    await asAdmin(`CREATE TABLE kept (tenant text); INSERT INTO kept VALUES ('other');
      CREATE VIEW shown AS SELECT * FROM kept`);
    expect(await app.migrate()).toEqual([]);
    for (const name of ['kept', 'shown'])
      await expect(app.query(a, `SELECT * FROM ${name}`)).rejects.toThrow(/permission denied/);
    expect(app.logs.join('\n')).toMatch(/"kept" holds tenants' rows/);
  });

  it('gives the admin setting to no statement that binds the whole database session', async () => {
    const { first, release } = await shop('postgres', 'row');
    const index = migration(2, [
      `CREATE FUNCTION checked(id int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN
         IF current_setting('tenancy.admin', true) = 'on' THEN RAISE 'the session is an admin'; END IF; RETURN id; END $$`,
      "INSERT INTO note (tenant, body) VALUES ('a', 'a')",
      'CREATE INDEX CONCURRENTLY ON note (checked(id))',
    ]);
    const job = await release({ migrations: [first, index], migrationsTransactionMode: 'none' });
    expect(await job.migrate()).toEqual([]);
  });

  it("keeps the admin policy out of a tenant's plans, where one role is both", async () => {
    const { a, b, first, adminUrl, root, serving, release } = await shop('postgres', 'row');
    const old = await serving({ url: adminUrl });
    const fill = migration(2, "UPDATE note SET body = body || '!'");
    expect(
      errorsOf(await (await release({ url: adminUrl, migrations: [first, fill] })).migrator.run()),
    ).toEqual([]);
    expect([await old.bodies(a), await old.bodies(b)]).toEqual([[`${a}!`], [`${b}!`]]);
    expect(await root("SELECT FROM pg_policy WHERE polname = 'tenancy_admin'")).toHaveLength(2);
    const plan = JSON.stringify(await old.query(a, 'EXPLAIN SELECT * FROM note'));
    expect(plan).toContain('tenancy.tenant_id');
    expect(plan).not.toMatch(/admin| OR /);
  });
});
