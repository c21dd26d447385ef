import { execFileSync } from 'node:child_process';
import { TenancyAdminModule } from 'nestjs-typeorm-tenancy/admin';
import { migration } from '../provisioning/schema';
import { start } from '../provisioning/world';
import { portOf } from '../support/app';
import { within } from '../support/scopes';
import { startCluster, waitFor } from '../support/servers';
import { CreateShop1700000000001 } from './shop';
import { describeMoves, type Isolation, messageOf, newShop, PATIENT, type Shop, to } from './world';

/**
 * Starts a move, and resolves once it is logging changes but has not paused. A transaction that it
 * must wait for keeps it there until `finish`.
 */
async function heldMove(shop: Shop, next: Isolation, options: object = {}) {
  const { a, app } = shop;
  const runner = await app.as(a, () => app.db.createQueryRunner());
  const steps: string[] = [];
  let holding: Promise<unknown> | undefined;
  const hold = () =>
    runner
      .startTransaction()
      .then(() => runner.query('UPDATE line SET place = 3 WHERE item = 1 AND place = 2'));
  const moving = app.transfer.move(a, to(next), {
    maxPauseMs: 500,
    onProgress({ step }) {
      steps.push(step);
      if (step === 'copying') holding ??= hold();
    },
    ...options,
  });
  const outcome = messageOf(moving);
  await waitFor(
    'a pause that gives way',
    () => steps.filter((step) => step === 'catchingUp').length > 1,
  );
  await holding;
  return {
    outcome,
    async finish() {
      await runner.commitTransaction();
      await runner.release();
      return outcome;
    },
  };
}

describeMoves('While a tenant moves', (engine) => {
  it.each([
    ['row', 'schema'],
    ['database', 'row'],
  ] as const)(
    'from %s to %s, every kind of change reaches the new placement',
    async (from, next) => {
      const shop = await newShop(engine);
      const { a, app } = shop;
      const { boss } = await shop.create(a, from, 1);
      const sql = (text: string, values?: unknown[]) => app.sql(a, text, values);
      const [x, y, z] = [1, 2, 3].map((n) => `00000000-0000-0000-0000-00000000000${n}`);
      await sql(
        "INSERT INTO account (id, name, balance) VALUES (?, 'x', 0), (?, 'y', 0), (?, 'z', 0)",
        [x, y, z],
      );
      await sql(
        "INSERT INTO item (id, token, account) VALUES (11, 'x', ?), (12, 'y', ?), (13, 'z', ?), (14, 'z', ?)",
        [x, y, z, z],
      );
      await sql('INSERT INTO line (item, place) VALUES (11, 1), (12, 1), (13, 1), (14, 1)');
      await sql('UPDATE account SET favourite = 13 WHERE id = ?', [x]);
      const move = await heldMove(shop, next);

      // All in one transaction, so that one round has to take them together.
      await app.as(a, () =>
        within.required(async () => {
          for (const [id, name] of [
            [x, 'spare'],
            [y, 'x'],
            [x, 'y'],
          ])
            await sql('UPDATE account SET name = ? WHERE id = ?', [name, id]);
          await sql('UPDATE item SET account = ? WHERE id = 12', [z]);
          await sql('UPDATE item SET account = ? WHERE id = 14', [boss]);
          await sql('DELETE FROM account WHERE id = ?', [z]);
          await sql("INSERT INTO account (id, name, balance) VALUES (?, 'z', 1)", [z]);
          await sql("UPDATE tag SET id = 'renamed'");
          await sql('UPDATE line SET place = 9 WHERE item = 11');
        }),
      );
      // Only the library's connections wait for a pause to end.
      const edit = () =>
        shop.inside(a, from, "UPDATE $.audit SET token = 'edited' WHERE token = 'x'");
      await waitFor('an edit by hand', async () => (await messageOf(edit())) === 'no error');
      if (from !== 'row') await sql('TRUNCATE remark');

      expect(await move.finish()).toBe('no error');
      const copy = await shop.dump(a, next);
      // Some old rows are in kept tables until the tenant goes back.
      if (from === 'row') {
        await shop.app.manager.remove(a);
        await shop.app.manager.create({ id: a }, { adopt: true });
      }
      expect(copy).toEqual(await shop.dump(a, from));
      expect([copy.line?.length, copy.account_tag]).toEqual([
        4,
        [expect.stringContaining('renamed')],
      ]);
    },
  );

  it.each(engine === 'mariadb' ? (['schema'] as const) : (['row'] as const))(
    'from %s, a long transaction makes it give up cleanly',
    async (from) => {
      const shop = await newShop(engine);
      const { a, app } = shop;
      await shop.create(a, from, 1);
      const machinery = await shop.machinery(a, from);
      const next = from === 'row' ? 'database' : 'row';
      const steps: string[] = [];
      const runner = await app.as(a, () => app.db.createQueryRunner());
      let holding: Promise<unknown> | undefined;
      const onProgress = ({ step }: { step: string }) => {
        steps.push(step);
        if (step === 'copying')
          holding ??= runner
            .startTransaction()
            .then(() => runner.query("INSERT INTO tag (id) VALUES ('slow')"));
      };
      const outcome = messageOf(app.transfer.move(a, to(next), { maxPauseMs: 100, onProgress }));
      let written = 0;
      for (; steps.filter((step) => step === 'catchingUp').length < 8; written++)
        await app.sql(a, 'UPDATE account SET balance = balance + 1');
      expect(await outcome).toMatch(
        /^DATA_SOURCE_UNAVAILABLE.*gave up after 8 tries.*raise maxPauseMs/,
      );
      // Its triggers go once the transaction has ended.
      await runner.commitTransaction();
      await runner.release();
      expect(await app.transfer.cleanUp(a)).toEqual([]);

      expect(await app.sql(a, 'SELECT DISTINCT balance FROM account')).toEqual([
        { balance: written },
      ]);
      expect((await shop.dump(a, from)).tag).toHaveLength(2);
      expect([await shop.machinery(a, from), await shop.entries(a)]).toEqual([
        machinery,
        ['default'],
      ]);
    },
  );

  it('migrations, a second move and changes to its record are refused, and a signal cancels it', async () => {
    const shop = await newShop(engine);
    const { a, app } = shop;
    await shop.create(a, 'row', 1);
    const Next = migration(9, (runner) => runner.query('ALTER TABLE tag ADD colour int'));
    const other = await shop.instance({
      migrations: [CreateShop1700000000001, Next],
      migrationsRun: false,
    });
    const controller = new AbortController();
    const move = await heldMove(shop, 'database', { signal: controller.signal });

    const [migrated, ...refused] = await Promise.all([
      other.migrator.run(),
      ...[
        other.transfer.move(a, to('schema')),
        other.transfer.cleanUp(a),
        other.manager.remove(a, { drop: true }),
      ].map(messageOf),
    ]);
    expect(migrated).toMatchObject([
      { status: 'failed', error: expect.stringContaining('being moved') },
    ]);
    expect(refused).toEqual(refused.map(() => expect.stringMatching(/is being moved/)));
    expect(await messageOf(app.manager.update(a, { dataSources: to('schema') }))).toMatch(
      /cannot change during a move/,
    );
    await app.manager.update(a, { name: 'Renamed' });

    controller.abort(new Error('Enough'));
    expect(await move.finish()).toBe('Enough');
    expect([await shop.has(a, 'database'), await shop.entries(a)]).toEqual([false, ['default']]);
    expect(await other.migrator.run()).toMatchObject([{ status: 'migrated' }]);
  });

  it('a copy that differs is found, and the tenant stays', async () => {
    const shop = await newShop(engine);
    const { a, app } = shop;
    await shop.create(a, 'row', 1);
    const url = shop.cluster.primary.url({ database: `tenant_${a.toLowerCase()}` });
    const alter = `require('./test/support/load-typescript');
      require('./scripts/servers/endpoint').DIALECTS.${engine}.query(process.argv[1], 'UPDATE item SET ratio = 1')`;
    const onProgress = ({ step }: { step: string }) =>
      step === 'verifying' && execFileSync(process.execPath, ['-e', alter, url]);
    expect(await messageOf(app.transfer.move(a, to('database'), { onProgress }))).toMatch(
      /The copy of the table "item" has 2 rows with the checksum/,
    );
    expect(await shop.has(a, 'database')).toBe(false);
    expect(await app.sql(a, 'SELECT id FROM item')).toHaveLength(2);
  });

  it('it reads from the primary until its replica has the copy', async () => {
    const cluster = await startCluster(engine);
    try {
      const shop = await newShop(engine, cluster);
      const { a } = shop;
      await shop.create(a, 'schema', 1);
      await shop.create(shop.b, 'row', 1_000_000);
      await cluster.waitUntilCaughtUp();
      const app = await shop.instance({
        replicas: [{ url: cluster.replica.url({ database: shop.database, ...shop.role }) }],
      });
      const read = () =>
        app.as(a, () => within.readOnly(() => app.db.query('SELECT id FROM item')));
      expect(await read()).toHaveLength(2);
      await cluster.replica.pauseReplay();
      await app.transfer.move(a, to('row'), PATIENT);
      expect(await read()).toHaveLength(2);
      await cluster.replica.resumeReplay();
      await waitFor('the end of the move', async () => (await shop.entries(a)).length === 1);
      expect(await read()).toHaveLength(2);
      expect(await app.as(a, () => within.readOnly(() => portOf(app.db)))).toBe(
        cluster.replica.port,
      );
      await Promise.all([app.close(), shop.app.close()]);
    } finally {
      await cluster.stop();
    }
  });

  it('the admin API starts, watches and cancels it, from any instance', async () => {
    const shop = await newShop(engine);
    const { a } = shop;
    await shop.create(a, 'row', 1);
    const withApi = () =>
      start(shop.options(), {
        listen: 'express',
        imports: [TenancyAdminModule.forRoot({ guards: [{ canActivate: () => true }] })],
      });
    const [one, two] = [await withApi(), await withApi()];
    async function call({ url }: typeof one, method: string, body?: object) {
      const headers = { 'content-type': 'application/json' };
      const response = await fetch(`${url}/admin/tenancy/tenants/${a}/move`, {
        method,
        headers,
        body: JSON.stringify(body),
      });
      return { status: response.status, ...((await response.json()) as { state?: string }) };
    }
    const ended = async () => {
      await waitFor('its end', async () => (await call(one, 'GET')).state !== 'running');
      return call(one, 'GET');
    };
    const dataSources = to('schema');
    expect(await call(one, 'GET')).toEqual({ status: 200, state: 'none' });
    expect(await call(one, 'POST', { dataSources, dryrun: true })).toMatchObject({ status: 400 });
    expect(await call(one, 'POST', { dataSources: { default: { url: 'no url' } } })).toMatchObject({
      status: 400,
    });
    expect(await call(one, 'POST', { dataSources, dryRun: true })).toMatchObject({
      state: 'checked',
      results: [{ status: 'pending' }],
    });

    // No pause fits into 1 ms, so it keeps trying.
    for (const canceller of [one, two]) {
      expect(await call(one, 'POST', { dataSources, maxPauseMs: 1 })).toMatchObject({
        status: 202,
        state: 'running',
      });
      await waitFor('the copy', async () =>
        /catchingUp/.test(JSON.stringify(await call(one, 'GET'))),
      );
      expect(await call(two, 'GET')).toMatchObject({ state: 'running' });
      if (canceller === one)
        expect(await call(two, 'POST', { dataSources })).toMatchObject({ status: 503 });
      await call(canceller, 'DELETE');
      expect(await ended()).toMatchObject({ state: 'cancelled' });
      expect(await call(two, 'GET')).toMatchObject({ state: 'cancelled' });
      expect([await shop.has(a, 'schema'), await shop.entries(a)]).toEqual([false, ['default']]);
    }

    await call(one, 'POST', { dataSources, ...PATIENT });
    expect(await ended()).toMatchObject({ state: 'done', results: [{ status: 'moved' }] });
    expect((await shop.dump(a, 'schema')).item).toHaveLength(2);
  });
});
