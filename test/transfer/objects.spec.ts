// What a tenant has besides rows is carried, or is there by the migrations, or is named in a refusal.

import { execFileSync } from 'node:child_process';
import { SharedEntity, type TransferProgress } from 'nestjs-typeorm-tenancy';
import { Entity, PrimaryColumn } from 'typeorm';
import { doctor } from '../../libs/tenancy/src/cli/doctor';
import { migration, Note } from '../provisioning/schema';
import { command } from '../support/command';
import { describeWith } from '../support/servers';
import { newScene, type Scene } from './scene';
import { describeMoves, messageOf } from './world';

@Entity('plan')
@SharedEntity()
class Plan {
  @PrimaryColumn('int') id: number;
}

const hasDatabase = async ({ cluster, id }: Scene) =>
  (await messageOf(cluster.primary.query('SELECT 1', [], { database: `tenant_${id}_own` }))) ===
  'no error';

/** Runs SQL as the superuser, and returns once it is done, so that a move waits at that step. */
function atOnce({ cluster }: Scene, database: string, text: string): void {
  const script = `require('./test/support/load-typescript');
    require('./scripts/servers/endpoint').DIALECTS.${cluster.type}.query(...process.argv.slice(1))`;
  execFileSync(process.execPath, ['-e', script, cluster.primary.url({ database }), text]);
}

describeMoves('What was made by hand', (engine) => {
  const isPostgres = engine === 'postgres';
  const doubling = (factor: number) =>
    isPostgres
      ? `CREATE OR REPLACE FUNCTION doubled(n int) RETURNS int LANGUAGE sql AS 'SELECT n * ${factor}'`
      : `DROP FUNCTION IF EXISTS doubled; CREATE FUNCTION doubled(n int) RETURNS int DETERMINISTIC RETURN n * ${factor}`;

  it('is named by a move and by its dry run, which leave nothing', async () => {
    const scene = await newScene(engine, {
      ddl: ['CREATE TABLE t (n int)', ...doubling(2).split('; ')],
    });
    for (const [made, undone, named] of [
      ['CREATE VIEW texts AS SELECT text FROM note', 'DROP VIEW texts', /the view "texts"/],
      [
        'CREATE UNIQUE INDEX once ON t (n)',
        `DROP INDEX once${isPostgres ? '' : ' ON t'}`,
        /the unique index "once" of "t"/,
      ],
      [doubling(3), doubling(2), /the function "doubled"/],
      [
        `ALTER TABLE t ${isPostgres ? 'ALTER n TYPE' : 'MODIFY n'} bigint`,
        `ALTER TABLE t ${isPostgres ? 'ALTER n TYPE' : 'MODIFY n'} int`,
        /"n" of the table "t" is bigint/,
      ],
    ] as const) {
      await scene.byHand(made);
      for (const dryRun of [true, false]) {
        expect(await messageOf(scene.move('database', { dryRun }))).toMatch(named);
        expect(await hasDatabase(scene)).toBe(false);
      }
      await scene.byHand(undone);
    }
    expect(await scene.move('database', { dryRun: true })).toMatchObject([{ status: 'pending' }]);
    expect(await scene.move()).toMatchObject([{ status: 'moved', droppedOld: true }]);
  });

  it('is named by an import, unless a later migration makes it or only rows are wanted', async () => {
    const scene = await newScene(engine, { seed: ["INSERT INTO note (text) VALUES ('kept')"] });
    const view = 'CREATE VIEW texts AS SELECT text FROM note';
    await scene.byHand(view);
    const archive = await scene.archive();
    expect(await messageOf(scene.restore(archive))).toMatch(
      /^TENANT_INVALID.*the view "texts".*rowsOnly/,
    );
    expect(await scene.read(await scene.restore(archive, 'database', { rowsOnly: true }))).toEqual([
      'kept',
    ]);
    const later = await scene.instance({
      migrations: [...scene.migrations, migration(3, view)],
      migrationsRun: false,
    });
    expect(
      await later.column('SELECT * FROM texts', await scene.restore(archive, 'schema', {}, later)),
    ).toEqual(['kept']);
  });

  it('is named by an export, if it is a table or a column that no import could fill', async () => {
    const scene = await newScene(engine, {
      ddl: ['CREATE TABLE t (n int)'],
      seed: ['INSERT INTO t VALUES (1)'],
    });
    for (const [made, undone, named] of [
      ['CREATE TABLE scribble (n int)', 'DROP TABLE scribble', 'scribble'],
      ['ALTER TABLE note ADD m int', 'ALTER TABLE note DROP m', 'note'],
    ] as const) {
      await scene.byHand(made);
      expect(await messageOf(scene.archive())).toMatch(
        new RegExp(`^TENANT_INVALID.*do not make "${named}" of`),
      );
      await scene.byHand(undone);
    }
    const [archive] = await Promise.all([scene.archive(), scene.archive()]);
    expect(await scene.column('SELECT n FROM t', await scene.restore(archive))).toEqual(['1']);
  });

  it("is named by a move, if it is a grant, or has the name of a migration's constraint or policy", async () => {
    const scene = await newScene(engine, {
      ddl: [
        'CREATE TABLE t (n int, CONSTRAINT positive CHECK (n > 0))',
        ...(isPostgres ? ['CREATE POLICY small ON t USING (true) WITH CHECK (n < 9)'] : []),
      ],
    });
    const check = (least: number) =>
      `ALTER TABLE t DROP CONSTRAINT positive; ALTER TABLE t ADD CONSTRAINT positive CHECK (n > ${least})`;
    const policy = (most: number) => `ALTER POLICY small ON t WITH CHECK (n < ${most})`;
    // MySQL shows an account the grants of others only if it may read the database `mysql`.
    const { user } = isPostgres ? await scene.cluster.createRole('analyst') : scene.host.admin;
    const changes: [string, string, RegExp][] = [
      [check(5), check(0), /the constraint "positive" of "t"/],
      [
        `GRANT SELECT ON t TO ${user}`,
        `REVOKE SELECT ON t FROM ${user}`,
        new RegExp(`the grant "SELECT to '?${user}.*" of "t"`),
      ],
    ];
    if (isPostgres) changes.push([policy(7), policy(9), /the policy "small" of "t"/]);
    for (const [made, undone, named] of changes) {
      await scene.byHand(made);
      expect(await messageOf(scene.move())).toMatch(named);
      await scene.byHand(undone);
    }
    expect(await scene.move()).toMatchObject([{ status: 'moved' }]);
  });

  it('during a move ends it, and the tenant stays', async () => {
    const scene = await newScene(engine);
    const moving = scene.moveDuring(() =>
      scene.byHand('CREATE TABLE late (n int); INSERT INTO late VALUES (1)'),
    );
    expect(await messageOf(moving)).toMatch(/changed during its move/);
    expect(await scene.column('SELECT n FROM late')).toEqual(['1']);
  });

  it.each([8_000, 150])(
    'in the old tables at the switch keeps them, with a pause of %d ms',
    async (maxPauseMs) => {
      const scene = await newScene(engine, {
        isolation: 'row',
        seed: ["INSERT INTO note (text) VALUES ('a')"],
      });
      const onProgress = ({ step }: TransferProgress) => {
        if (step === 'switching') atOnce(scene, scene.host.database, "UPDATE note SET text = 'b'");
      };
      expect(await messageOf(scene.move('database', { onProgress, maxPauseMs }))).toMatch(
        /is served from its new placement, but its old one has other data in note/,
      );
      expect(await scene.read(scene.id)).toEqual(['a']);
      expect(await messageOf(scene.transfer.cleanUp(scene.id, { dropOld: true }))).toMatch(
        /--force/,
      );
      expect(await scene.host.sql('SELECT text FROM note')).toEqual([{ text: 'b' }]);
      await scene.transfer.cleanUp(scene.id, { dropOld: true, force: true });
      expect(await scene.host.sql('SELECT text FROM note')).toEqual([]);
    },
  );

  it('in a look-up table of row tenants is named, since the tenant would lose sight of it', async () => {
    const ddl = ['CREATE TABLE unit (code varchar(9))', "INSERT INTO unit VALUES ('kg')"];
    const scene = await newScene(engine, { isolation: 'row', ddl });
    await scene.byHand("INSERT INTO unit VALUES ('lb')");
    expect(await messageOf(scene.move())).toMatch(
      /"unit" has no tenant column, so its rows are not copied/,
    );
  });
});

describeMoves('Old data that is kept', (engine) => {
  it('holds no shared row, and gets its keys back when it is adopted', async () => {
    const scene = await newScene(engine, {
      source: {
        entities: [Note, Plan],
        sharedMigrations: [
          migration(1, [
            'CREATE TABLE plan (id int PRIMARY KEY)',
            'INSERT INTO plan VALUES (1), (2)',
          ]),
        ],
      },
    });
    const { id, host } = scene;
    const plan = `${engine === 'postgres' ? 'public' : host.database}.plan`;
    const deals = migration(
      3,
      `CREATE TABLE deal (plan int, FOREIGN KEY (plan) REFERENCES ${plan} (id))`,
    );
    const app = await scene.instance({ migrations: [...scene.migrations, deals] });
    await app.sql('INSERT INTO deal VALUES (1)');
    await app.transfer.move(
      id,
      { default: { isolation: 'schema', schema: `tenant_${id}_two` } },
      { maxPauseMs: 8_000 },
    );
    await app.sql('DELETE FROM deal');
    await app.as(id, () => app.db.manager.delete(Plan, 1));

    await app.manager.remove(id);
    expect(await messageOf(app.manager.create({ id }, { adopt: true }))).toMatch(
      /refers to a shared row that is gone.*deal/,
    );
    await scene.host.sql(`INSERT INTO ${plan} (id) VALUES (1)`);
    await app.manager.create({ id }, { adopt: true });
    expect(await app.column('SELECT plan FROM deal')).toEqual(['1']);
    expect(await messageOf(app.sql('INSERT INTO deal VALUES (3)'))).toMatch(/foreign key/);
  });
});

describeMoves('An archive from earlier migrations', (engine) => {
  it.each(['row', 'database'] as const)(
    'is loaded at those, migrated, and put in the isolation %s',
    async (next) => {
      const tenant = engine === 'postgres' ? '"tenantId"' : 'tenantId';
      const scene = await newScene(engine, {
        ddl: [`CREATE TABLE old (${tenant} varchar(64), cents int)`],
      });
      await scene.sql(`INSERT INTO old VALUES ('${scene.id}', 250)`);
      const archive = await scene.archive();
      const steps = [
        `CREATE TABLE price (${tenant} varchar(64), euros decimal(9, 2))`,
        `INSERT INTO price SELECT ${tenant}, cents / 100.0 FROM old`,
        'DROP TABLE old',
      ];
      const later = await scene.instance({
        migrations: [...scene.migrations, migration(3, steps)],
      });
      const copy = await scene.restore(archive, next, {}, later);
      const database = next === 'row' ? scene.host.database : `tenant_${copy}_own`;
      expect(await scene.cluster.primary.query('SELECT * FROM price', [], { database })).toEqual([
        { tenantId: copy, euros: '2.50' },
      ]);
      const catalog =
        engine === 'postgres'
          ? 'SELECT nspname AS name FROM pg_namespace UNION SELECT datname FROM pg_database'
          : 'SHOW DATABASES';
      expect(JSON.stringify(await scene.host.sql(catalog))).not.toContain('tenant_import_');
    },
  );
});

describeWith('postgres', "A setting of a tenant's database", () => {
  it('is named by a move', async () => {
    const scene = await newScene('postgres', { isolation: 'database' });
    await scene.byHand(`ALTER DATABASE tenant_${scene.id} SET timezone = 'Asia/Tokyo'`);
    expect(await messageOf(scene.move())).toMatch(/^TENANT_INVALID.*the setting "TimeZone"/);
  });
});

describeWith('postgres', "Another role's table in another schema", () => {
  it('is named by a move and an export', async () => {
    const scene = await newScene('postgres', { isolation: 'database' });
    await scene.byHand('CREATE SCHEMA audit; CREATE TABLE audit.log (entry text)', {
      asAdmin: false,
    });
    for (const work of [scene.move(), scene.archive()].map(messageOf))
      expect(await work).toMatch(/^TENANT_INVALID.*"audit.log".*not owned by the admin role/);
  });

  it('is named by doctor', async () => {
    const scene = await newScene('postgres', { isolation: 'database' });
    await scene.byHand('CREATE SCHEMA audit; CREATE TABLE audit.log (entry text)', {
      asAdmin: false,
    });
    const { text } = await command(doctor, '', {}, scene.options());
    expect(text).toMatch(/No move or export will work. The table "audit.log"/);
  });

  it("keeps a tenant's schema from being dropped, if it would lose a key with it", async () => {
    const scene = await newScene('postgres');
    await scene.byHand('CREATE TABLE public.pin (note varchar(100) REFERENCES note)', {
      asAdmin: false,
    });
    expect(await messageOf(scene.manager.remove(scene.id, { drop: true }))).toMatch(
      /pin refers to a table/,
    );
  });
});

describeWith('mariadb', 'A view that cannot be copied for row tenants', () => {
  it('fails by its name when it is used, and is named by doctor', async () => {
    const ddl = ['CREATE TABLE unit (n int)', 'CREATE VIEW units AS SELECT n FROM unit'];
    const scene = await newScene('mariadb', { isolation: 'row', ddl });
    expect(await messageOf(scene.sql('SELECT * FROM units'))).toMatch(/units' doesn't exist/);
    const { text } = await command(doctor, '', {}, scene.options());
    expect(text).toContain('Row tenants cannot use the view "units": it uses "unit"');
  });
});

describeWith('postgres', "Row tables that have no service's marker yet", () => {
  it('are served by an instance that runs migrations with no admin role', async () => {
    const { host, id, instance } = await newScene('postgres', { isolation: 'row' });
    const [marker] = await host.sql(
      "SELECT typname FROM pg_type WHERE typname ~ '^tenancy_service_'",
    );
    await host.sql(`DROP TYPE ${String(marker?.typname)}`);
    const app = await instance({ adminUrl: undefined });
    expect(await app.read(id)).toEqual([]);
  });
});
