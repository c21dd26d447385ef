import { setTimeout as sleep } from 'node:timers/promises';
import { gate } from '../support/item';
import { describeEachEngine, waitFor } from '../support/servers';
import { PATIENT } from '../transfer/world';
import type { Delivered } from './app';
import { type Instance, newWorld, upTo, type World } from './world';

describeEachEngine('The outbox keeps its promises', (engine) => {
  let world: World;
  beforeEach(async () => {
    world = await newWorld(engine);
  });

  const table = () => (world.isPostgres ? 'tenancy_outbox.messages' : 'tenancy_outbox');
  const inOwnDatabase = async (app: Instance, id: string, text: string) => {
    const { database } = (await app.manager.get(id))!.dataSources.default!;
    return world.cluster.primary.query(text, [], { database });
  };

  it.each<[string, (app: Instance, id: string) => Promise<unknown>]>([
    [
      'dropped and made again',
      (app, id) => app.manager.remove(id, { drop: true }).then(() => app.create('database', id)),
    ],
    [
      'restored to an earlier state',
      (app, id) =>
        inOwnDatabase(app, id, `TRUNCATE ${table()} ${world.isPostgres ? 'RESTART IDENTITY' : ''}`),
    ],
  ])("lets no handler end another's message after its database was %s", async (_, replace) => {
    const [slow, next] = [gate(), gate()];
    const app = await world.instance({
      handle: ({ payload }) => (payload === 'slow' ? slow.opened : next.opened),
    });
    const id = await app.create('database');
    await app.add(id, 'slow');
    await waitFor('the handler', () => app.seen.length === 1);
    await replace(app, id);
    const waiting = await app.add(id, 'waits', undefined, 'unhandled');
    slow.open();
    // Outcomes are written down in their order.
    await app.add(id, 'next');
    next.open();
    await waitFor(
      'the next',
      async () => app.seen.length === 2 && (await app.stored(id)).length < 2,
    );
    expect(await app.stored(id)).toMatchObject([{ id: waiting, attempts: 0 }]);
  });

  it.each([1, 2])(
    'holds a message that commits late until its key is free (%i instances)',
    async (count) => {
      const second = gate();
      const events: string[] = [];
      async function handle({ payload }: Delivered) {
        events.push(`${String(payload)} starts`);
        if (payload === 'second') await second.opened;
        events.push(`${String(payload)} ends`);
      }
      const app = await world.instance({ handle });
      const id = await app.create('row');
      const other = count > 1 ? await world.instance({ handle }) : app;
      const added = gate();
      const late = app.as(id, () =>
        app.db.transaction(async () => {
          await app.outbox.add('note', 'first', { key: 'k' });
          added.open();
          await waitFor('the second', () => events.length > 0);
        }),
      );
      await added.opened;
      await other.add(id, 'second', 'k');
      await late;
      await waitFor(
        'the first to be seen',
        async () => events.length > 1 || (await app.stored())[0]?.state === 'blocked',
      );
      second.open();
      await app.drained();
      expect(events).toEqual(['second starts', 'second ends', 'first starts', 'first ends']);
    },
  );

  it('runs one message of a key at a time among many overlapping transactions', async () => {
    let [running, most] = [0, 0];
    async function handle() {
      most = Math.max(most, ++running);
      await sleep(5);
      running--;
    }
    const first = await world.instance({ handle });
    const id = await first.create('schema');
    const apps = [first, await world.instance({ handle })];
    const sender = async (at: number) => {
      const app = apps[at % 2]!;
      for (const n of upTo(15)) {
        await app.as(id, () =>
          app.db.transaction(async () => {
            await app.outbox.add('note', 15 * at + n, { key: 'k' });
            await sleep(((n * 7 + at * 3) % 5) * 25);
          }),
        );
      }
    };
    await Promise.all(upTo(4).map(sender));
    await first.drained();
    expect(apps.flatMap((app) => app.payloadsOf(id)).sort((a, b) => a - b)).toEqual(upTo(60));
    expect(most).toBe(1);
  });

  it('delivers a key whose turn two claims have taken at once', async () => {
    const sender = await world.instance({ topics: [] });
    const id = await sender.create('database');
    await sender.addMany(id, 3, () => 'k');
    await inOwnDatabase(sender, id, `UPDATE ${table()} SET epoch = -1 WHERE payload <> '2'`);
    const app = await world.instance();
    await app.drained();
    expect(app.payloadsOf(id)).toEqual([0, 1, 2]);
  });

  it.each(['row', 'database'] as const)(
    "keeps a key's turn for a handler that outlasts a move from %s",
    async (from) => {
      const slow = gate();
      const app = await world.instance({ handle: ({ payload }) => payload === 0 && slow.opened });
      const id = await app.create(from);
      await app.addMany(id, 2, () => 'k');
      await waitFor('the handler', () => app.seen.length === 1);
      const isolation = from === 'row' ? 'database' : 'row';
      await app.transfer.move(id, { default: { isolation } }, { ...PATIENT, dropOld: true });
      await app.add(id, 'no key');
      await waitFor('delivery in the new place', async () => (await app.stored(id)).length <= 2);
      expect(app.payloadsOf(id)).toEqual([0, 'no key']);
      slow.open();
      await app.drained();
      expect(app.payloadsOf(id)).toEqual([0, 'no key', 1]);
    },
  );

  it('hands over many short and long messages in their order', async () => {
    const sender = await world.instance({ topics: [] });
    const id = await sender.create('row');
    const payloads = upTo(1_100).map((n) => (n % 100 === 7 ? `${n}`.padEnd(200_000) : n));
    await sender.as(id, () =>
      sender.db.transaction(async () => {
        for (const payload of payloads) await sender.outbox.add('note', payload, { key: 'k' });
      }),
    );
    await sender.transfer.move(id, { default: { isolation: 'database' } }, PATIENT);
    const rows = await inOwnDatabase(sender, id, `SELECT payload FROM ${table()} ORDER BY seq`);
    expect(rows.map(({ payload }) => JSON.parse(payload as string) as unknown)).toEqual(payloads);
    expect(await world.sql(`SELECT 1 FROM ${table()}`)).toEqual([]);
  });

  if (engine === 'postgres') {
    it('keeps the messages that the new database did not take', async () => {
      const app = await world.instance({ topics: [] });
      const [stays, id] = [await app.create('row'), await app.create('database')];
      await app.add(stays, 'stays');
      await app.add(id, 'moves');
      await world.sql(`ALTER TABLE ${table()} ALTER seq RESTART`);
      const to = { default: { isolation: 'row' as const } };
      expect(await app.transfer.move(id, to, { ...PATIENT, dropOld: true })).toMatchObject([
        { droppedOld: false, warning: expect.stringContaining('did not take all messages') },
      ]);
      await app.transfer.cleanUp(id, { dropOld: true });
      expect((await app.operations.list({ tenant: id }, 5, true)).items).toMatchObject([
        { payload: 'moves' },
      ]);
    });
  }
});
