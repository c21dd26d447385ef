import type { MigrationResult } from 'nestjs-typeorm-tenancy';
import { codeOf, ISOLATIONS } from '../support/app';
import { describeEachEngine } from '../support/servers';
import { AddStars, CreateNotes, migration, nameOf, placementOf } from './schema';
import { newWorld } from './world';

const statuses = (results: MigrationResult[]) => results.map(({ status }) => status);
const BY_HAND = { migrationsRun: false, migrations: [CreateNotes, AddStars] };

describeEachEngine('TenantMigrator', (engine) => {
  describe.each(ISOLATIONS)('under %s isolation', (isolation) => {
    it.each(['all', 'each', 'none'] as const)(
      'reports, runs and reverts, in the transaction mode %s',
      async (migrationsTransactionMode) => {
        const { a, b, ...world } = await newWorld(engine, isolation);
        const app = await world.start([a, b], { ...BY_HAND, migrationsTransactionMode });
        const { migrator } = app;
        const both = (status: string, ...steps: number[]) =>
          [a, b].map((tenantId) => ({
            tenantId,
            dataSource: 'default',
            status,
            migrations: steps.map(nameOf),
          }));
        const stars = (id: string) =>
          app.as(id, () => app.db.query('SELECT text, stars FROM note'));

        expect(await migrator.status()).toEqual(both('pending', 1, 2));
        expect(await migrator.run({ dryRun: true })).toEqual(both('pending', 1, 2));
        expect(await world.hasPlacement(`tenant_${a}`)).toBe(false);
        expect(await migrator.run()).toEqual(both('migrated', 1, 2));
        expect(await migrator.run()).toEqual(both('current'));
        await Promise.all([app.write(a), app.write(b)]);
        expect(await migrator.revert({ dryRun: true })).toEqual(both('pending', 2));
        for (const id of [a, b]) expect(await stars(id)).toEqual([{ text: id, stars: 5 }]);

        expect(await migrator.revert()).toEqual(both('reverted', 2));
        await expect(stars(a)).rejects.toThrow(/stars/);
        expect([await app.read(a), await app.read(b)]).toEqual([[a], [b]]);
        expect(await migrator.status()).toEqual(both('pending', 2));
        expect(await migrator.revert()).toEqual(both('reverted', 1));
        expect(await migrator.revert()).toEqual(both('current'));
        expect(await migrator.run()).toEqual(both('migrated', 1, 2));
      },
    );

    it.each(['all', 'each', 'none'] as const)(
      "backfills every tenant's rows as an admin that is no superuser, in the mode %s",
      async (migrationsTransactionMode) => {
        const { a, b, cluster, box, ...world } = await newWorld(engine, isolation);
        const { database } = box;
        const attributes = engine === 'postgres' ? 'CREATEDB' : '';
        const owner = await cluster.createRole('owner', { attributes });
        if (engine === 'postgres')
          await world.sql(`ALTER DATABASE ${database} OWNER TO ${owner.user}`);
        else {
          for (const name of [database, `${database}_rows`, `tenant_${a}`, `tenant_${b}`]) {
            const exact = name.replaceAll('_', '\\_');
            await world.sql(`GRANT ALL ON \`${exact}\`.* TO ${owner.user} WITH GRANT OPTION`);
          }
          // With a binary log, triggers and functions need this or SUPER.
          if (isolation === 'row')
            await world.sql('SET GLOBAL log_bin_trust_function_creators = 1');
        }
        const given = {
          adminUrl: cluster.primary.url({ database, ...owner }),
          migrationsTransactionMode,
        };
        const first = await world.start([a], given);
        await first.manager.create({ id: b });
        await Promise.all([first.write(a), first.write(b)]);
        await first.close();

        const migrations = [CreateNotes, migration(2, "UPDATE note SET text = concat(text, '!')")];
        const app = await world.start([a, b], { ...given, migrations, migrationsRun: false });
        expect(await app.migrator.run()).toMatchObject([
          { status: 'migrated' },
          { status: 'migrated' },
        ]);
        expect([await app.read(a), await app.read(b)]).toEqual([[`${a}!`], [`${b}!`]]);
        await app.manager.remove(b, { drop: true });
        expect(await app.read(a)).toEqual([`${a}!`]);
      },
    );
  });

  // PostgreSQL hands out no client while a binding is in force.
  if (engine !== 'postgres') {
    it('leaves no listener behind on the connection that it borrows', async () => {
      const { a, ...world } = await newWorld(engine, 'schema');
      const listeners: number[] = [];
      const count = migration(1, async (runner) =>
        listeners.push((await runner.connect()).listenerCount('error')),
      );
      const { migrator } = await world.start([a], { ...BY_HAND, migrations: [count] });
      for (let round = 0; round < 3; round++) {
        await migrator.run();
        await migrator.revert();
      }
      expect(listeners).toEqual([listeners[0], listeners[0], listeners[0]]);
    });
  }

  it('works on some tenants, and reverts none that is behind', async () => {
    const { a, b, ...world } = await newWorld(engine, 'schema');
    await (await world.start([a, b])).close();
    const { migrator } = await world.start([a, b], BY_HAND);
    const progress: number[][] = [];
    const onProgress = (...counts: number[]) => void progress.push(counts);
    const results = await migrator.run({ tenants: [a.toUpperCase()], onProgress });
    expect([results, progress]).toMatchObject([[{ tenantId: a, status: 'migrated' }], [[1, 1]]]);
    expect(statuses(await migrator.status())).toEqual(['current', 'pending']);
    expect(statuses(await migrator.revert())).toEqual(['reverted', 'current']);
    expect(statuses(await migrator.revert({ migration: nameOf(2) }))).toEqual([
      'current',
      'current',
    ]);
    expect(statuses(await migrator.revert({ tenants: [b] }))).toEqual(['reverted']);
    expect(await codeOf(() => migrator.run({ tenants: ['nobody'] }))).toBe('TENANT_UNKNOWN');
    expect(await codeOf(() => migrator.run({ dataSources: ['nope'] }))).toBe('DATA_SOURCE_UNKNOWN');
    expect(await codeOf(() => migrator.revert({ migration: 'Nope' }))).toBe('OPTIONS_INVALID');
    for (const wrong of [{ concurrency: 0 }, { tenants: a }, { tenant: [a] }, { dryRun: 'yes' }])
      expect(await codeOf(() => migrator.revert(wrong as never))).toBe('OPTIONS_INVALID');
    expect((await migrator.status())[0]?.migrations).toEqual([nameOf(2)]);
  });

  it('refuses to revert some row tenants, since all would be', async () => {
    const { a, b, ...world } = await newWorld(engine, 'row');
    const app = await world.start([a, b]);
    await app.write(b);
    expect(statuses(await app.migrator.revert({ tenants: [a] }))).toEqual(['failed']);
    expect(await app.read(b)).toEqual([b]);
  });

  it('migrates 49 of 50 tenants once under two runners, and then only the one that failed', async () => {
    const world = await newWorld(engine, 'schema');
    const ids = Array.from({ length: 50 }, (_, index) => world.id(`t${index + 1}x`));
    const unlucky = ids[16] as string;
    let broken = true;
    const ran: string[] = [];
    const AddState = migration(2, async (runner) => {
      const place = await placementOf(runner);
      if (broken && place.includes(unlucky)) throw new Error('not today');
      ran.push(place);
      // As TypeORM generates them.
      if (engine === 'postgres') {
        await runner.query(`CREATE TYPE "public"."note_state_enum" AS ENUM('open', 'done')`);
        await runner.query(`ALTER TABLE "note" ADD "state" "public"."note_state_enum"`);
      } else
        await runner.query(
          `ALTER TABLE \`${world.box.database}\`.\`note\` ADD state enum('open', 'done')`,
        );
    });
    const given = { migrationsRun: false, migrations: [CreateNotes, AddState] };
    const [one, two] = [await world.start(ids, given), await world.start(ids, given)];
    const results = (await Promise.all([one.migrator.run(), two.migrator.run()])).flat();
    const having = (wanted: string, all = results) =>
      all.filter(({ status }) => status === wanted).map(({ tenantId }) => tenantId);
    expect(having('migrated').sort()).toEqual(ids.filter((id) => id !== unlucky).sort());
    expect(having('failed')).toEqual([unlucky, unlucky]);
    expect([ran.length, new Set(ran).size]).toEqual([49, 49]);

    broken = false;
    expect(having('migrated', await one.migrator.run())).toEqual([unlucky]);
    expect(await one.as(unlucky, () => one.db.query('SELECT state FROM note'))).toEqual([]);
    const atHome =
      engine === 'postgres'
        ? "SELECT typname FROM pg_type WHERE typnamespace = 'public'::regnamespace"
        : 'SHOW TABLES';
    expect(await world.sql(atHome)).toEqual([]);
  });
});
