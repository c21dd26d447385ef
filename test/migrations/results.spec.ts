// A run of migrations checks what it did: each placement alone, and against the others.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type MigrationResult, SharedEntity, TenantColumn } from 'nestjs-typeorm-tenancy';
import { Column, Entity, JoinColumn, ManyToOne, PrimaryColumn, type QueryRunner } from 'typeorm';
import { examineFleet } from '../../libs/tenancy/src/fleet/doctor/doctor';
import { Runtime } from '../../libs/tenancy/src/module/runtime';
import {
  AddStars,
  CreateNotes,
  migration,
  nameOf,
  Note,
  placementOf,
} from '../provisioning/schema';
import { newWorld, start } from '../provisioning/world';
import { codeOf } from '../support/app';
import { describeEachEngine } from '../support/servers';

type App = Awaited<ReturnType<typeof start>>;

const OWN = ['database', 'schema'] as const;
const statuses = (results: MigrationResult[]) => results.map(({ status }) => status);

async function doctor({ app }: App) {
  const { findings } = await examineFleet(app.get(Runtime).fleet, { onProgress: () => {} });
  return findings
    .filter(({ status }) => status !== 'ok')
    .map(({ tenantId, status, message }) => `${tenantId} ${status} ${message}`);
}

/** Runs its statements only for one tenant, as a migration that looks at the data might. */
const onlyFor = (id: string, order: number, statement: string) =>
  migration(order, async (runner) => {
    if ((await placementOf(runner)).includes(id)) await runner.query(statement);
  });

describeEachEngine('the result of migrations', (engine) => {
  const isPostgres = engine === 'postgres';
  const ADD_KEY = 'ALTER TABLE note ADD CONSTRAINT rated_once UNIQUE (stars)';
  const addKeyUnless = (order: number, scope = '') =>
    migration(order, async (runner) => {
      const found = await runner.query(
        `SELECT 1 FROM information_schema.table_constraints WHERE constraint_name = 'rated_once' ${scope}`,
      );
      if (found.length === 0) await runner.query(ADD_KEY);
    });
  const OWN_SCHEMA = `AND table_schema = ${isPostgres ? 'current_schema()' : 'DATABASE()'}`;
  const BASE = [CreateNotes, AddStars];

  describe.each(OWN)('under %s isolation', (isolation) => {
    it('comes from an instance of each migration for each placement', async () => {
      const { a, b, id, ...world } = await newWorld(engine, isolation);
      const folder = mkdtempSync(join(tmpdir(), 'migrations-'));
      writeFileSync(
        join(folder, 'count.js'),
        `exports.Count = class ${nameOf(4)} {
          runs = [];
          async up() { if (this.runs.push(1) > 1) throw new Error('Used again'); }
          async down() { await this.up(); }
        };`,
      );
      class Copy {
        name = nameOf(3);
        #runner: QueryRunner;
        async up(runner: QueryRunner) {
          this.#runner = runner;
          const place = await placementOf(runner);
          await sleep(100);
          await this.#runner.query(`UPDATE note SET text = '${place}'`);
        }
        async down() {}
      }
      const ids = [a, b, id('c')];
      const first = await world.start(ids);
      for (const each of ids) await first.write(each);
      await first.close();
      const migrations = [CreateNotes, Copy, join(folder, '*.js')];
      const app = await world.start(ids, { migrations, migrationsRun: false });
      rmSync(folder, { recursive: true });

      expect(statuses(await app.migrator.run())).toEqual(ids.map(() => 'migrated'));
      for (const each of ids) expect(await app.read(each)).toEqual([expect.stringContaining(each)]);
      expect(statuses(await app.migrator.revert())).toEqual(ids.map(() => 'reverted'));
      await app.manager.create({ id: id('d') });
      if (isolation === 'database')
        for (const each of ids)
          expect(await app.as(each, () => app.db.runMigrations())).toHaveLength(1);
    });

    it.each([
      ['column', 'ALTER TABLE note ADD mood int', 'lacks the column "mood"'],
      ['index', 'CREATE INDEX by_stars ON note (stars)', 'lacks the index "by_stars" of "note"'],
      ['table', 'CREATE TABLE extra (id int)', 'lacks the table "extra", which'],
      ['removal', 'ALTER TABLE note DROP COLUMN stars', 'still has the column "stars"'],
    ])(
      'fails for those that lack a %s which only the last tenant got',
      async (_what, sql, text) => {
        const { a, b, ...world } = await newWorld(engine, isolation);
        await (await world.start([a, b], { migrations: BASE })).close();
        const migrations = [...BASE, onlyFor(b, 3, sql)];
        const app = await world.start([a, b], { migrations, migrationsRun: false });

        expect(await app.migrator.run()).toMatchObject([
          { status: 'failed', migrations: [nameOf(3)], error: expect.stringContaining(text) },
          { status: 'migrated' },
        ]);
      },
    );

    it('is not served after a boot that left it without a key, until it has the key', async () => {
      const { a, b, ...world } = await newWorld(engine, isolation);
      const migrations = [...BASE, onlyFor(b, 3, ADD_KEY)];
      for (let boots = 0; boots < 2; boots++) {
        const app = await world.start([a, b], { migrations });
        expect(await codeOf(() => app.read(a))).toBe('DATA_SOURCE_UNAVAILABLE');
        expect(await app.read(b)).toEqual([]);
        await app.close();
      }
      await world.inPlacement(
        `tenant_${a}`,
        ADD_KEY.replace('note', () => '$note'),
      );
      expect(await (await world.start([a, b], { migrations })).read(a)).toEqual([]);
    });

    it('leaves what was changed by hand to doctor, and serves everyone', async () => {
      const { a, b, id, ...world } = await newWorld(engine, isolation);
      const ids = [a, b, id('c')];
      await (await world.start(ids, { migrations: BASE })).close();
      await world.inPlacement(`tenant_${a}`, 'CREATE INDEX by_hand ON $note (stars)');
      const migrations = [...BASE, migration(3, 'ALTER TABLE note RENAME COLUMN stars TO rating')];
      const app = await world.start(ids, { migrations });

      await app.manager.create({ id: id('d') });
      for (const each of [...ids, id('d')]) expect(await app.read(each)).toEqual([]);
      expect(new Set(statuses(await app.migrator.run()))).toEqual(new Set(['current']));
      expect(await doctor(app)).toEqual([
        expect.stringContaining(`${a} warning It has the index "by_hand" of "note"`),
      ]);
      await app.close();
      expect(await doctor(await world.start(ids, { migrations, allowedDrift: ['by_*'] }))).toEqual(
        [],
      );
    });

    it('reports a column that was dropped by hand, and goes on serving that tenant', async () => {
      const { a, b, ...world } = await newWorld(engine, isolation);
      const first = await world.start([a, b], { migrations: BASE });
      await world.inPlacement(`tenant_${a}`, 'ALTER TABLE $note DROP COLUMN stars');
      expect(statuses(await first.migrator.run())).toEqual(['failed', 'current']);

      for (const migrations of [BASE, [...BASE, migration(3, 'ALTER TABLE note ADD mood int')]])
        expect(await (await world.start([a, b], { migrations })).read(a)).toEqual([]);
    });
  });

  describe('of a migration that finds a name in the catalog of another tenant', () => {
    const lacksKey = expect.stringContaining('lacks the unique key "rated_once" of "note"');
    const migrations = [...BASE, addKeyUnless(3)];
    const fleet = async () => {
      const world = await newWorld(engine, 'schema');
      const ids = ['a', 'b', 'c', 'd', 'e'].map(world.id);
      // MySQL's catalog spans the server, so no other test's key may be there.
      if (!isPostgres) {
        const holders = await world.sql(
          "SELECT table_schema AS name FROM information_schema.table_constraints WHERE constraint_name = 'rated_once'",
        );
        for (const { name } of holders) await world.sql(`DROP TABLE ${String(name)}.note`);
      }
      const open = (given: object = {}) =>
        world.start(ids, { migrations, migrationsRun: false, ...given });
      return { ...world, ids, open };
    };

    it('fails for the majority, in each run, for a new tenant and in doctor', async () => {
      const { ids, open, id } = await fleet();
      const [others, last] = [ids.slice(0, -1), ids.slice(-1)];
      expect(statuses(await (await open()).migrator.run({ tenants: last }))).toEqual(['migrated']);
      await expect((await open()).manager.create({ id: id('new') })).rejects.toThrow(/rated_once/);
      expect(await (await open()).migrator.run({ tenants: others })).toMatchObject(
        others.map(() => ({ status: 'failed', error: lacksKey })),
      );

      const app = await open();
      await expect(app.manager.create({ id: id('new') })).rejects.toThrow(/rated_once/);
      expect(await app.migrator.run({ tenants: [ids[0] as string] })).toMatchObject([
        { status: 'failed', migrations: [], error: lacksKey },
      ]);
      expect(statuses(await app.migrator.run())).toEqual([
        ...others.map(() => 'failed'),
        'current',
      ]);
      expect(await doctor(app)).toEqual(others.map(() => lacksKey));

      const repaired = await open({ migrations: [...migrations, addKeyUnless(4, OWN_SCHEMA)] });
      expect(statuses(await repaired.migrator.run())).toEqual(ids.map(() => 'migrated'));
      await repaired.manager.create({ id: id('new') });
      expect(await doctor(repaired)).toEqual([]);
    });

    it('fails in both of two instances that migrate at once, unless it is allowed', async () => {
      const { ids, open } = await fleet();
      const apps = [await open(), await open()];
      for (const results of await Promise.all(apps.map(({ migrator }) => migrator.run())))
        expect(statuses(results).slice(1)).toEqual(ids.slice(1).map(() => 'failed'));
      const allowing = await open({ allowedDrift: ['note.rated_once'] });
      expect(statuses(await allowing.migrator.run())).toEqual(ids.map(() => 'current'));
    });
  });

  it('is the same in every isolation, whatever names the server and TypeORM choose', async () => {
    const { a, b, id, ...world } = await newWorld(engine, 'row');
    const Rich = migration(3, async (runner) => {
      const column = runner.dataSource.driver.escape('tenantId');
      const place = (await placementOf(runner)).replace(/\W/g, '').slice(-30);
      for (const statement of [
        `CREATE INDEX by_${place} ON note (stars)`,
        `ALTER TABLE note ADD UNIQUE (${place.includes('tenant_') ? '' : `${column}, `}text, stars)`,
        "CREATE TABLE remark (id serial PRIMARY KEY, note varchar(100) NOT NULL, CHECK (note <> ''), FOREIGN KEY (note) REFERENCES note (text))",
        'CREATE VIEW starred AS SELECT text FROM note WHERE stars > 3',
        ...(isPostgres
          ? [
              "CREATE TYPE mood AS ENUM ('good', 'bad')",
              'CREATE EXTENSION IF NOT EXISTS citext',
              'CREATE TABLE event (day date NOT NULL, mood mood, tag citext) PARTITION BY RANGE (day)',
              'CREATE INDEX ON event (day)',
              `CREATE TABLE event_${place} PARTITION OF event DEFAULT`,
            ]
          : []),
      ])
        await runner.query(statement);
    });
    const tenants = [
      { id: id('rows') },
      { id: a, dataSources: { default: { isolation: 'schema' as const } } },
      { id: b, dataSources: { default: { isolation: 'database' as const } } },
    ];
    const given = { migrations: [...BASE, Rich], migrationsRun: false };
    const app = await world.start([], given, { tenants });

    expect(await app.migrator.run()).toMatchObject(tenants.map(() => ({ status: 'migrated' })));
    expect((await doctor(app)).filter((each) => /It (has|lacks)/.test(each))).toEqual([]);
  });

  describe("that leaves a row referring to another tenant's", () => {
    @Entity('customer')
    class Customer {
      @PrimaryColumn() id: number;
      @TenantColumn({ length: 64 }) tenant: string;
    }
    @Entity('purchase')
    class Purchase {
      @PrimaryColumn() id: number;
      @TenantColumn({ length: 64 }) tenant: string;
      @Column({ nullable: true }) buyer: number;
      @ManyToOne(() => Customer, { createForeignKeyConstraints: false })
      @JoinColumn({ name: 'buyer' })
      customer: Customer;
    }
    const ADD = [
      'ALTER TABLE purchase ADD customer_id int',
      'ALTER TABLE purchase ADD CONSTRAINT bought_by FOREIGN KEY (customer_id) REFERENCES customer (id)',
    ];
    const Backfill = migration(2, [...ADD, 'UPDATE purchase SET customer_id = 1']);
    const shop = async () => {
      const { a, b, ...world } = await newWorld(engine, 'row');
      const First = migration(1, [
        'CREATE TABLE customer (id int PRIMARY KEY, tenant varchar(64) NOT NULL)',
        'CREATE TABLE purchase (id int PRIMARY KEY, tenant varchar(64) NOT NULL, buyer int)',
        ...['customer', 'purchase'].map(
          (table) => `INSERT INTO ${table} (id, tenant) VALUES (1, '${a}'), (2, '${b}')`,
        ),
      ]);
      const open = (later: (typeof First)[], given: object = {}) =>
        world.start([a, b], {
          entities: [Customer, Purchase],
          migrations: [First, ...later],
          migrationsRun: false,
          ...given,
        });
      await (await open([], { migrationsRun: true })).close();
      return { ...world, open };
    };

    it.each(['all', 'each', 'none'] as const)('fails in the mode %s', async (mode) => {
      const { open } = await shop();
      const given = { migrationsTransactionMode: mode };
      const isUndone = isPostgres && mode !== 'none';
      const app = await open([Backfill], given);
      for (let runs = 0; runs < 2; runs++) {
        const [{ status, error } = {} as MigrationResult] = await app.migrator.run();
        expect(status).toBe('failed');
        expect(error).toContain(
          '1 by the key "bought_by" of "purchase" (customer_id) to "customer"',
        );
        expect(error).toContain(isUndone ? 'was undone' : 'could not be undone');
      }
      expect(statuses(await app.migrator.status())[0]).toBe(isUndone ? 'pending' : 'current');
      if (isUndone) return;

      await expect(open([Backfill], { ...given, migrationsRun: true })).rejects.toThrow(
        /bought_by/,
      );
      expect((await doctor(app)).join()).toContain('bought_by');
      const Repair = migration(3, 'UPDATE purchase SET customer_id = id');
      const repaired = await open([Backfill, Repair], given);
      expect(statuses(await repaired.migrator.run())).toEqual(['migrated', 'migrated']);
      expect(statuses(await repaired.migrator.run())).toEqual(['current', 'current']);
    });

    it.each([
      ['a relation with no foreign key', 'UPDATE purchase SET buyer = 1'],
      [
        'a row that changes its tenant',
        "UPDATE purchase SET buyer = id; UPDATE customer SET tenant = 'other' WHERE id = 1",
      ],
    ])('undoes a change of data alone: %s', async (_what, statements) => {
      const { open, sql } = await shop();
      const app = await open([migration(2, statements.split(';'))]);
      const [{ error } = {} as MigrationResult] = await app.migrator.run();
      expect(error).toMatch(/relation of "purchase" \(buyer\).* was undone/);
      expect(await sql('SELECT id FROM purchase WHERE buyer IS NOT NULL')).toEqual([]);
    });

    it('fails for a migration that commits by itself', async () => {
      const { open } = await shop();
      const app = await open([migration(2, ['UPDATE purchase SET buyer = 1', 'COMMIT'])]);
      for (let runs = 0; runs < 2; runs++)
        expect((await app.migrator.run())[0]?.error).toMatch(/\(buyer\).* could not be undone/);
    });

    it('fails for a junction that joins two tenants', async () => {
      const { open } = await shop();
      const Link = migration(2, [
        `CREATE TABLE link (c int NOT NULL, p int NOT NULL,
          FOREIGN KEY (c) REFERENCES customer (id), FOREIGN KEY (p) REFERENCES purchase (id))`,
        'INSERT INTO link VALUES (1, 1), (1, 2)',
      ]);
      const [{ error } = {} as MigrationResult] = await (await open([Link])).migrator.run();
      expect(error).toMatch(/1 by the key "\w+" of "link"/);
    });

    it('passes if the migration mends it itself, or if it was there before', async () => {
      const { open, sql } = await shop();
      await sql(
        isPostgres
          ? 'SET session_replication_role = replica; UPDATE purchase SET buyer = 1; RESET session_replication_role'
          : 'UPDATE purchase SET buyer = 1',
      );
      const Twice = migration(2, [
        ...ADD,
        'UPDATE purchase SET customer_id = 1',
        'UPDATE purchase SET customer_id = id',
      ]);
      const app = await open([Twice]);
      expect(statuses(await app.migrator.run())).toEqual(['migrated', 'migrated']);
      expect((await doctor(app)).join()).toContain('1 by the relation of "purchase" (buyer)');
    });
  });

  it('fails for a copy of a shared table, until a later migration has replaced it', async () => {
    @SharedEntity()
    @Entity('country')
    class Country {
      @PrimaryColumn({ length: 2 }) code: string;
    }
    const { a, b, id, box, ...world } = await newWorld(engine, 'schema');
    const CREATE = 'CREATE TABLE IF NOT EXISTS country (code varchar(2) PRIMARY KEY)';
    const refer = (table: string) =>
      `ALTER TABLE note ADD CONSTRAINT note_country FOREIGN KEY (country) REFERENCES ${table} (code)`;
    const Old = migration(2, [CREATE, 'ALTER TABLE note ADD country varchar(2)', refer('country')]);
    const home = isPostgres ? 'public' : box.database;
    const Replace = migration(3, async (runner) => {
      const [{ here }] = await runner.query(
        `SELECT ${isPostgres ? 'current_schema()' : 'DATABASE()'} AS here`,
      );
      if (here === home) return;
      await runner.query('ALTER TABLE note DROP CONSTRAINT note_country');
      await runner.query(refer(`${home}.country`));
      await runner.query('DROP TABLE country');
    });
    const tenants = [{ id: a }, { id: b, dataSources: { default: { isolation: 'row' as const } } }];
    const open = (migrations: (typeof Old)[], migrationsRun = false) =>
      world.start(
        [],
        {
          entities: [Note, Country],
          migrations: [CreateNotes, ...migrations],
          sharedMigrations: [migration(1, [CREATE, "INSERT INTO country VALUES ('NZ')"])],
          migrationsRun,
        },
        { tenants },
      );
    const copy = expect.stringContaining('It has a copy of "country"');

    const app = await open([Old]);
    for (const status of ['migrated', 'current'])
      expect(await app.migrator.run()).toMatchObject([
        { status },
        { status: 'failed', error: copy },
        { status },
      ]);
    expect(await doctor(app)).toContainEqual(copy);
    await expect(app.manager.create({ id: id('c') })).rejects.toThrow(/copy of "country"/);

    const next = await open([Old, Replace], true);
    await next.manager.create({ id: id('c') });
    expect(new Set(statuses(await next.migrator.run()))).toEqual(new Set(['current']));
    for (const each of [a, b, id('c')]) {
      const insert = (code: string) =>
        next.as(each, () =>
          next.db.query(`INSERT INTO note (text, country) VALUES ('${code}${each}', '${code}')`),
        );
      await insert('NZ');
      await expect(insert('XX')).rejects.toThrow(/foreign key/);
    }
  });
});
