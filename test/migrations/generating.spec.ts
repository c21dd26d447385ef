import {
  type DataSource,
  Column,
  Index,
  JoinColumn,
  ManyToOne,
  ViewColumn,
  ViewEntity,
} from 'typeorm';
import { migration, nameOf } from '../provisioning/schema';
import { ISOLATIONS } from '../support/app';
import { describeEachEngine } from '../support/servers';
import { statementLog } from '../support/statement-log';
import { entity, errorsOf, note, sharedEntity, shop } from './shop';

const NOTHING = { up: [], down: [] };

function secondRelease() {
  const Note = note({
    state: [Column('enum', { enum: ['new', 'done'], default: 'new' }), Index()],
    size: [Column('int', { generatedType: 'STORED', asExpression: "length('it''s ?')" })],
  });
  @ViewEntity('short_note', {
    expression: (db: DataSource) =>
      db.createQueryBuilder().select('n.body', 'body').from(Note, 'n'),
  })
  class ShortNote {
    @ViewColumn() body!: string;
  }
  return [
    Note,
    entity('tag', { note: [ManyToOne(() => Note), JoinColumn({ name: 'note' })] }),
    ShortNote,
  ];
}

describeEachEngine('generating migrations', (engine) => {
  it.each(ISOLATIONS)(
    'gives SQL that brings every tenant up and down, under %s isolation',
    async (isolation) => {
      const { a, b, database, first, serving, release } = await shop(engine, isolation);
      const old = await serving();
      expect(await old.migrator.diff()).toEqual(NOTHING);
      const log = await old.as(a, () => old.db.driver.createSchemaBuilder().log());
      expect(log.upQueries).toEqual([]);

      const entities = secondRelease();
      const draft = await release({ entities });
      const { up, down } = await draft.migrator.diff();
      expect(up.length).toBeGreaterThan(3);
      expect([...up, ...down].join('\n')).not.toMatch(
        new RegExp(`${a}|${b}|${database}|public|tenancy`),
      );

      const next = await release({ entities, migrations: [first, migration(2, up, down)] });
      await expect(next.migrator.diff()).rejects.toThrow(`${nameOf(2)} is pending`);
      expect(await next.migrate()).toEqual([]);
      for (const id of [a, b]) {
        expect(await next.migrator.diff({ tenant: id })).toEqual(NOTHING);
        expect(await next.query(id, 'SELECT body FROM short_note')).toEqual([{ body: id }]);
      }
      await expect(old.migrator.diff()).rejects.toThrow(/that this build lacks/);
      expect(errorsOf(await next.migrator.revert())).toEqual([]);
      expect(await old.migrator.diff({ tenant: b })).toEqual(NOTHING);
    },
  );

  it.each(['schema', 'row'] as const)(
    'keeps shared tables in a migration of their own, under %s isolation',
    async (isolation) => {
      const { a, b, first, serving, release } = await shop(engine, isolation);
      await serving();
      const Country = sharedEntity('country', {
        kind: [Column('enum', { enum: ['big'], default: 'big' })],
      });
      const entities = [
        note({ country: [ManyToOne(() => Country), JoinColumn({ name: 'country' })] }),
        Country,
      ];
      const { migrator } = await release({ entities });
      const [own, shared] = [await migrator.diff(), await migrator.diff({ shared: true })];
      expect(own.up.join()).not.toMatch(/CREATE TABLE/);
      const next = await release({
        entities,
        migrations: [first, migration(2, own.up)],
        sharedMigrations: [migration(1, shared.up)],
        migrationsRun: true,
      });
      await next.as(a, () => next.db.manager.insert(Country, {}));
      await next.query(b, 'UPDATE note SET country = 1');
      expect([await next.migrator.diff(), await next.migrator.diff({ shared: true })]).toEqual([
        NOTHING,
        NOTHING,
      ]);
    },
  );

  if (engine === 'postgres')
    it("gives row tenants' reference to a shared table the name that a schema tenant needs", async () => {
      const { a, b, first, serving, release } = await shop(engine, 'row');
      const apart = { default: { isolation: 'schema' as const } };
      const tenants = [{ id: a }, { id: b, dataSources: apart }];
      await serving({}, { tenants });
      const Country = sharedEntity('country');
      const country = [ManyToOne(() => Country), JoinColumn({ name: 'country' })];
      const entities = [note({ country }), Country];
      const { migrator } = await release({ entities }, { tenants });
      const migrations = [first, migration(2, (await migrator.diff({ tenant: a })).up)];
      const sharedMigrations = [migration(1, (await migrator.diff({ shared: true })).up)];

      const next = await release({ entities, migrations, sharedMigrations }, { tenants });
      expect(await next.migrate()).toEqual([]);
      await expect(next.query(b, 'UPDATE note SET country = 1')).rejects.toThrow(/foreign key/);
    });

  it("never runs a migration in one tenant's schema on behalf of another", async () => {
    const { a, b, first, serving, release } = await shop(engine, 'schema');
    const app = await serving();
    const name = `tenant_${a}`;
    const quoted = app.db.driver.escape(name);
    const ways = [
      `DELETE FROM ${quoted}.note`,
      `DELETE FROM ${name} . note`,
      ...(engine === 'postgres'
        ? [
            `SET search_path TO ${name.toUpperCase()}`,
            `SELECT set_config('search_path', '${name}', true)`,
            `DO $$ BEGIN EXECUTE 'DELETE FROM ${name}.note'; END $$`,
            `SELECT setval('${quoted}.note_id_seq', 1)`,
            `DROP SCHEMA ${quoted} CASCADE`,
          ]
        : [`USE ${name}`, `DROP DATABASE IF EXISTS ${quoted}`]),
    ];
    let way = '';
    const wipe = migration(2, async (runner) => {
      for (const statement of [way, 'DELETE FROM note']) await runner.query(statement);
    });
    const { migrator } = await release({
      migrations: [first, wipe],
      logger: statementLog().logger,
    });
    for (way of ways)
      expect([way, ...errorsOf(await migrator.run({ tenants: [b] }))]).toEqual([
        way,
        expect.stringContaining(`the tenant "${a}"`),
      ]);
    way = `UPDATE note SET body = '${name}.example.com' -- not ${name}.note`;
    expect(errorsOf(await migrator.run({ tenants: [b] }))).toEqual([]);
    expect(await app.bodies(a)).toEqual([a]);
  });

  it("records a view of TypeORM's own generating under each tenant's schema", async () => {
    const { a, b, database, first, serving } = await shop(engine, 'schema');
    const expression = 'SELECT body FROM note';
    @ViewEntity('bodies', { expression })
    class Bodies {
      @ViewColumn() body!: string;
    }
    const generated = migration(2, async (runner) => {
      await runner.query(`CREATE VIEW bodies AS ${expression}`);
      const insert =
        'INSERT INTO "typeorm_metadata"("database", "schema", "table", "type", "name", "value") VALUES (DEFAULT, $1, DEFAULT, $2, $3, $4)';
      const [text, schema] =
        engine === 'postgres'
          ? [insert, 'public']
          : [insert.replaceAll('"', '`').replace(/\$\d/g, '?'), database];
      await runner.query(text, [schema, 'VIEW', 'bodies', expression]);
    });
    const { migrator } = await serving({
      entities: [note(), Bodies],
      migrations: [first, generated],
    });
    for (const tenant of [a, b]) expect(await migrator.diff({ tenant })).toEqual(NOTHING);
  });

  it('points to sharedMigrations when an old migration creates a shared table', async () => {
    const { first, create, release } = await shop(engine, 'schema');
    const entities = [note(), sharedEntity('label')];
    const app = await release({ entities, migrationsRun: true });
    expect(app.logs).toContainEqual(expect.stringMatching(/copy of "label".*sharedMigrations/));

    const rows = await shop(engine, 'row');
    const twice = {
      entities,
      migrations: [first],
      sharedMigrations: [migration(1, create('label'))],
    };
    const { migrate } = await rows.release({ ...twice, logger: statementLog().logger });
    expect(await migrate()).toContainEqual(
      expect.stringMatching(/creates "label".*sharedMigrations/),
    );
  });
});
