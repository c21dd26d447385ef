import { type TenancyDataSourceOptions, type TenancyOptions } from 'nestjs-typeorm-tenancy';
import { Column, ManyToOne } from 'typeorm';
import { adopt } from '../../libs/tenancy/src/cli/adopt';
import { doctor } from '../../libs/tenancy/src/cli/doctor';
import { refusal } from '../isolation/fixture';
import { entity, errorsOf, note, sharedEntity, shop } from '../migrations/shop';
import { migration } from '../provisioning/schema';
import { start } from '../provisioning/world';
import { type CitusSandbox, citusSandbox } from '../support/citus';
import { command } from '../support/command';
import { describeWith } from '../support/servers';

const ALTERNATIVE = /"note" .*Citus.*"schema" with citus.enable_schema_based_sharding/;

describeWith('postgres', 'a migration that fails to distribute a table', () => {
  it.each([
    ["create_distributed_table('note', 'tenant')", ALTERNATIVE],
    [`create_reference_table(table_name => 'public."note"')`, ALTERNATIVE],
    ["create_reference_table('country')", /^function create_reference_table/],
  ])('gets the alternative only for a table of row tenants: %s', async (call, error) => {
    const { first, release } = await shop('postgres', 'row');
    const job = await release({ migrations: [first, migration(2, `SELECT ${call}`)] });
    expect((await job.migrate())[0]).toMatch(error);
  });
});

describeWith(['postgres', 'citus'], 'on a Citus cluster', () => {
  const CREATE =
    'CREATE TABLE note (id serial, tenant varchar(64) NOT NULL, body varchar(100) NOT NULL)';
  const first = migration(1, CREATE);
  const Country = sharedEntity('country');
  const sharedMigrations = [
    migration(1, [
      'CREATE TABLE country (id serial PRIMARY KEY)',
      'INSERT INTO country VALUES (1)',
      "SELECT create_reference_table('country')",
    ]),
  ];
  const tenants = (box: CitusSandbox) => ['a', 'b'].map((name) => ({ id: box.id(name) }));

  async function bodiesOfEach(box: CitusSandbox, options: TenancyOptions, more = {}) {
    const test = await start(options);
    const { as, db } = test;
    for (const { id } of tenants(box))
      await as(id, () =>
        db.transaction((manager) => manager.insert('note', { body: id, ...more })),
      );
    for (const { id } of tenants(box))
      expect(await as(id, () => db.query('SELECT body FROM note'))).toEqual([{ body: id }]);
    return test;
  }

  describe('row isolation on Citus', () => {
    let box: CitusSandbox;
    let schema: string;
    const options = (more?: TenancyDataSourceOptions): TenancyOptions => ({
      tenants: tenants(box),
      dataSources: {
        default: box.source({
          isolation: 'row',
          schema,
          entities: [note()],
          synchronize: false,
          migrations: [first],
          migrationsRun: true,
          ...more,
        }),
      },
    });

    beforeEach(async () => {
      box = await citusSandbox({ asInstaller: true });
      schema = box.id('rows').replace('-', '_');
      await box.asAdmin(`CREATE SCHEMA ${schema}`);
    });
    afterEach(() => box.remove());

    const CALLS = [
      "create_distributed_table('note', 'tenant')",
      "create_distributed_table('note', NULL)",
      "create_reference_table('note')",
    ];

    it.each(CALLS)('is refused in a migration that calls %s, which is undone', async (call) => {
      const distribute = migration(2, `SELECT ${call}`);
      const migrations = [first, distribute];
      await expect(start(options({ migrations }))).rejects.toMatchObject(
        refusal('ISOLATION_UNSAFE', ALTERNATIVE),
      );
      await bodiesOfEach(box, options());
      const job = await start(
        options({ migrations, migrationsRun: false, migrationsTransactionMode: 'none' }),
      );
      expect(errorsOf(await job.migrator.run())[0]).toMatch(ALTERNATIVE);
      expect(await box.workers()).toEqual([[null]]);
    });

    it('is refused at boot, in doctor and in adopt for a table distributed by hand, until that is undone', async () => {
      await (await start(options())).close();
      await box.root(
        `SET citus.enable_unsafe_triggers = on; SELECT create_distributed_table('${schema}.note', 'tenant')`,
      );
      for (const migrationsRun of [true, false])
        await expect(start(options({ migrationsRun }))).rejects.toMatchObject(
          refusal('ISOLATION_UNSAFE', ALTERNATIVE),
        );
      const { exitCode, text } = await command(doctor, '', {}, options());
      expect([exitCode, text]).toEqual([1, expect.stringMatching(ALTERNATIVE)]);
      expect((await command(adopt, box.id('a'), { dryRun: true }, options())).text).toMatch(
        ALTERNATIVE,
      );
      await box.root(`SELECT undistribute_table('${schema}.note')`);
      await bodiesOfEach(box, options());
    });

    it('works on the coordinator, with a key to a shared reference table', async () => {
      const migrations = [
        first,
        migration(2, 'ALTER TABLE note ADD "countryId" int REFERENCES country'),
      ];
      const entities = [Country, note({ country: [ManyToOne(() => Country)] })];
      await bodiesOfEach(box, options({ entities, migrations, sharedMigrations }), {
        country: { id: 1 },
      });
      expect(
        await box.root(
          `SELECT FROM pg_dist_partition WHERE logicalrelid = '${schema}.note'::regclass`,
        ),
      ).toHaveLength(1);
    });
  });

  describe.each([true, false])(
    'a schema per tenant on Citus (as its installer: %s)',
    (asInstaller) => {
      let box: CitusSandbox;

      beforeEach(async () => {
        box = await citusSandbox({ sharding: true, asInstaller });
      });
      afterEach(() => box.remove());

      it('creates, migrates, moves, examines and drops tenants, which join a reference table', async () => {
        const schema = box.id('shared').replace('-', '_');
        await box.asAdmin(`SET citus.enable_schema_based_sharding = off; CREATE SCHEMA ${schema}`);
        const migrations = [
          first,
          migration(2, `ALTER TABLE note ADD "countryId" int REFERENCES ${schema}.country`),
          migration(3, 'ALTER TABLE note ADD stars int DEFAULT 5', 'ALTER TABLE note DROP stars'),
        ];
        const entities = [
          Country,
          entity('note', { body: [Column('varchar')], country: [ManyToOne(() => Country)] }),
        ];
        const source = {
          isolation: 'schema',
          schema,
          entities,
          migrations,
          sharedMigrations,
          migrationsRun: true,
          synchronize: false,
        } as const;
        const options = {
          tenants: tenants(box),
          dataSources: { default: box.source(source) },
        };
        const { as, db, manager, migrator } = await bodiesOfEach(box, options, {
          country: { id: 1 },
        });
        const [a, c] = [box.id('a'), box.id('c')];
        const joined = () => as(a, () => db.manager.find('note', { relations: { country: true } }));
        expect(await joined()).toMatchObject([{ body: a, country: { id: 1 } }]);
        expect((await command(doctor, '', {}, options)).exitCode).toBe(0);

        await box.root(
          `SELECT citus_schema_move($1::text::regnamespace, nodeid, 'block_writes') FROM pg_dist_node WHERE groupid <> 0 AND groupid NOT IN (
           SELECT groupid FROM pg_dist_shard JOIN pg_dist_placement USING (shardid) WHERE logicalrelid = ($1::text || '.note')::regclass) LIMIT 1`,
          [`"tenant_${a}"`],
        );
        expect(await joined()).toMatchObject([{ body: a }]);

        await manager.create({ id: c });
        expect(await as(c, () => db.manager.count('note'))).toBe(0);
        expect(errorsOf(await migrator.revert())).toEqual([]);
        await manager.remove(c, { drop: true });
        expect(
          await box.root('SELECT FROM pg_namespace WHERE nspname = $1', [`tenant_${c}`]),
        ).toEqual([]);
      });
    },
  );
});
