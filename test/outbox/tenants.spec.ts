import { setTimeout as sleep } from 'node:timers/promises';
import {
  type Isolation,
  TenantManager,
  TenantMigrator,
  TenantTransfer,
} from 'nestjs-typeorm-tenancy';
import { Outbox, TenancyOutboxModule } from 'nestjs-typeorm-tenancy/outbox';
import { doctor } from '../../libs/tenancy/src/cli/doctor';
import type { Finding } from '../../libs/tenancy/src/fleet/doctor/examination';
import { Runtime } from '../../libs/tenancy/src/module/runtime';
import { boot, codeOf, ISOLATIONS } from '../support/app';
import { command } from '../support/command';
import { gate } from '../support/item';
import { Relay, waitFor } from '../support/servers';
import { casesFor, describeMoves, PATIENT } from '../transfer/world';
import { Note } from './app';
import { type Instance, newWorld, oneOfEach, upTo, type World } from './world';

const ignore = () => undefined;

describeMoves('The outbox, as tenants change', (engine) => {
  let world: World;
  beforeEach(async () => {
    world = await newWorld(engine);
  });

  /** On MySQL, a schema and a database have one default name. */
  const placement = (id: string, isolation: Isolation) => ({
    default: {
      isolation,
      ...(isolation !== 'row' && { [isolation]: `tenant_${id}_2`.toLowerCase() }),
    },
  });
  const once = (app: Instance, id: string, name: string) =>
    app.as(id, () => app.inbox.once('test', name, ignore));

  it("keeps a suspended tenant's messages until it is resumed, and a seed hook's until it is active", async () => {
    const sender = await world.instance({
      topics: [],
      tenancy: { seed: (_, app) => app.get(Outbox, { strict: false }).add('note', 'seed') },
    });
    const tenants = await oneOfEach(sender);
    for (const id of tenants) {
      await sender.as(id, () =>
        sender.dataSources.use('books', () => sender.outbox.add('note', 'books')),
      );
      await sender.manager.suspend(id);
    }
    const app = await world.instance();
    const active = await sender.create('database');
    await app.drained(active);
    expect(app.seen).toMatchObject([{ tenant: active, payload: 'seed' }]);
    for (const id of tenants) await sender.manager.resume(id);
    await app.drained();
    for (const id of tenants) expect(app.payloadsOf(id).sort()).toEqual(['books', 'seed']);
    expect(app.seen.filter(({ attempt }) => attempt > 1)).toEqual([]);
  });

  it("removes a dropped tenant's messages and records, and gives a new tenant with its id none, even from an instance that has not heard", async () => {
    const sender = await world.instance({ topics: [] });
    const tenants = await oneOfEach(sender);
    const stays = await sender.create('row');
    const deaf = await world.instance({ topics: [], deaf: true });
    await sender.add(stays, 'stays');
    for (const [index, id] of tenants.entries()) {
      await deaf.add(id, 'old', 'k');
      await sender.as(id, () =>
        sender.dataSources.use('books', () => sender.outbox.add('note', 'old')),
      );
      expect(await once(sender, id, 'x')).toBe(true);
      await sender.manager.remove(id, { drop: true });
      expect(await sender.stored(id)).toEqual([]);
      await sender.create(ISOLATIONS[index]!, id);
      // A data source that all tenants share has no placement to refuse it.
      await deaf.as(id, () =>
        deaf.dataSources.use('books', () => deaf.outbox.add('note', 'straggler')),
      );
      await deaf.add(id, 'straggler', 'k').catch(ignore);
      await sender.add(id, 'new', 'k');
      expect(await once(sender, id, 'x')).toBe(true);
    }
    const marks = (await sender.stored()).map(({ tenantRemoved }) => tenantRemoved);
    expect(marks.filter((isRemoved) => !isRemoved)).toHaveLength(4);
    expect(marks).toContain(true);
    const app = await world.instance({ outbox: { retentionMs: 100 } });
    await app.drained();
    expect(app.seen.map(({ tenant, payload }) => [tenant, payload]).sort()).toEqual(
      [...tenants.map((id) => [id, 'new']), [stays, 'stays']].sort(),
    );
  });

  it.each(
    casesFor<[Isolation, Isolation]>(engine, [
      ['row', 'database'],
      ['database', 'row'],
      ['row', 'schema'],
      ['schema', 'database'],
    ]),
  )(
    'delivers in order through a move from %s to %s, with an instance that hears nothing',
    async (from, to) => {
      const done: number[] = [];
      let isFlowing = false;
      const handle = async ({ payload, key }: { payload: never; key?: string }) => {
        if (key === 'parked') throw new Error('no');
        if (!isFlowing) await sleep(20);
        done.push(payload);
      };
      const outbox = { maxAttempts: 1 };
      const app = await world.instance({ handle, outbox });
      const id = await app.create(from);
      const deaf = await world.instance({ handle, outbox, deaf: true });
      const parked = await app.add(id, 'x'.repeat(5_000), 'parked');
      await app.add(id, 'behind', 'parked');
      expect(await once(deaf, id, 'before')).toBe(true);
      await app.addMany(id, 80, () => 'k');

      let count = 80;
      let isMoving = true;
      const adding = (async () => {
        for (let after = 0; after < 4; after += Number(!isMoving), await sleep(5)) {
          await (count % 2 ? app : deaf).add(id, count++, 'k');
          expect(await once(count % 2 ? deaf : app, id, 'before')).toBe(false);
        }
      })();
      const moving = app.transfer.move(id, placement(id, to), { ...PATIENT, dropOld: true });
      const [[result]] = await Promise.all([moving.finally(() => (isMoving = false)), adding]);
      expect(result).toMatchObject({ status: 'moved', droppedOld: true });
      isFlowing = true;
      await waitFor('the rest', async () => (await app.stored()).length === 2);
      expect(done).toEqual(upTo(count));
      expect((await app.operations.list({ tenant: id }, 5, true)).items).toMatchObject([
        { id: parked, state: 'parked', attempts: 1, payload: 'x'.repeat(5_000) },
        { state: 'blocked', payload: 'behind' },
      ]);
    },
  );

  it('takes the messages along when the mover stops after its switch, and can move back', async () => {
    const mover = await world.instance({ topics: [] });
    const id = await mover.create('database');
    await mover.addMany(id, 3, () => 'k');
    await once(mover, id, 'before');
    const { outbox: hooks } = mover.app.get(Runtime).provisioner.placementSetup;
    const [switched, dies] = [gate(), gate()];
    hooks!.finishMove = async () => {
      switched.open();
      await dies.opened;
      throw new Error('dead');
    };
    const moving = mover.transfer.move(id, placement(id, 'row'), { ...PATIENT, dropOld: true });
    await switched.opened;
    const app = await world.instance();
    await app.add(id, 3, 'k');
    expect(await once(app, id, 'before')).toBe(false);
    expect(app.seen).toEqual([]);
    dies.open();
    expect(await moving).toMatchObject([
      { droppedOld: false, warning: expect.stringContaining('dead') },
    ]);
    await mover.close();
    await waitFor('the messages', () => app.seen.length === 4);
    expect(app.payloadsOf(id)).toEqual(upTo(4));

    await app.transfer.cleanUp(id, { dropOld: true });
    for (const isolation of ['database', 'row'] as const) {
      await app.transfer.move(id, { default: { isolation } }, { ...PATIENT, dropOld: true });
      await app.add(id, isolation);
    }
    await app.drained();
    expect(app.payloadsOf(id).slice(4).sort()).toEqual(['database', 'row']);
    expect(await once(app, id, 'before')).toBe(false);
  });

  it('refuses a move to another database in an app that would leave the messages behind', async () => {
    const sender = await world.instance({ topics: [] });
    const [own, row] = [await sender.create('database'), await sender.create('row')];
    for (const id of [own, row]) await sender.add(id, 'waiting');
    const unaware = await boot(world.options());
    try {
      const move = (id: string, isolation: Isolation) =>
        unaware.app
          .get(TenantTransfer)
          .move(id, placement(id, isolation), { ...PATIENT, dropOld: true });
      await expect(move(own, 'row')).rejects.toThrow(/outbox.*TenancyOutboxModule/);
      await expect(move(row, 'database')).rejects.toThrow(/outbox.*TenancyOutboxModule/);
      await move(row, 'schema');
    } finally {
      await unaware.close();
    }
    const app = await world.instance();
    await app.drained();
    expect([own, row].map(app.payloadsOf)).toEqual([['waiting'], ['waiting']]);
  });

  it('loses nothing in a move to another address of the same database', async () => {
    const sender = await world.instance({ topics: [] });
    const id = await sender.create('row');
    await sender.add(id, 'before');
    const relay = await new Relay(world.cluster.primary).start();
    const through = (url: string) => url.replace(/:\d+\//, `:${relay.port}/`);
    const { url, adminUrl } = world.source;
    const there = { isolation: 'schema' as const, url: through(url), adminUrl: through(adminUrl) };
    await sender.transfer.move(id, { default: there }, PATIENT);
    await sender.add(id, 'after');
    const app = await world.instance();
    await app.drained();
    expect(app.payloadsOf(id).sort()).toEqual(['after', 'before']);
    await Promise.all([app.close(), sender.close()]);
    relay.stop();
  });

  it('joins an app that has tenants and data: no table before, and no admin role after "migrate"', async () => {
    const tables = async () => {
      const found = await world.sql(
        `SELECT 1 FROM information_schema.tables WHERE CONCAT(table_schema, table_name) LIKE '${world.isPostgres ? '' : world.database}tenancy_outbox%'`,
      );
      return found.length;
    };
    const before = await boot(world.options());
    const tenants = ISOLATIONS.map((isolation) => `${isolation}_${world.b}`);
    for (const [index, id] of tenants.entries()) {
      const dataSources = { default: { isolation: ISOLATIONS[index] } };
      await before.app.get(TenantManager).create({ id, dataSources });
      await before.as(id, () => before.db.manager.insert(Note, { id }));
    }
    expect(await tables()).toBe(0);

    const failedChecks = async () => {
      const imports = [TenancyOutboxModule.forRoot()];
      const options = world.options({ source: { migrationsRun: false } });
      const { data } = await command(doctor, '', {}, options, imports);
      return (data as { findings: Finding[] }).findings.filter(({ status }) => status === 'failed');
    };
    expect(await failedChecks()).toContainEqual(
      expect.objectContaining({
        tenantId: `database_${world.b}`,
        message: expect.stringContaining("The outbox's tables are missing"),
      }),
    );

    const withoutAdmin = { source: { adminUrl: undefined, migrationsRun: false } };
    const early = await world.instance(withoutAdmin);
    expect(await codeOf(() => early.add(tenants[1]!, 'no'))).toBe('DATA_SOURCE_UNAVAILABLE');
    await early.close();
    const job = await world.instance({ topics: [], source: { migrationsRun: false } });
    expect(await tables()).toBe(0);
    // The first message makes the tables of its database, under a snapshot that is older than they are.
    await job.as(tenants[0]!, () =>
      job.db.transaction(async (manager) => {
        await manager.count(Note);
        await job.inbox.once('test', 1, () => job.outbox.add('note', 'first'));
      }),
    );
    await job.app.get(TenantMigrator).run();
    await job.close();
    expect(await failedChecks()).toEqual([]);

    const app = await world.instance(withoutAdmin);
    for (const id of tenants) await app.add(id, 'yes');
    await app.drained();
    expect(app.seen).toHaveLength(4);
    // An instance without the outbox goes on beside it, and boots again.
    await before.close();
    const again = await boot(world.options());
    for (const id of tenants)
      expect(await again.as(id, () => again.db.manager.count(Note))).toBe(1);
    expect(again.logs.join()).not.toMatch(/outbox/);
    await again.close();
  });
});
