import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { TenancyError } from 'nestjs-typeorm-tenancy';
import { gate } from '../support/item';
import { describeWith, freePort, Relay, waitFor } from '../support/servers';
import { describeMoves as describeEachEngine } from '../transfer/world';
import type { Delivered } from './app';
import type { SenderSettings } from './sender-process';
import { KEY, newWorld, oneOfEach, upTo, type World } from './world';

const never = () => new Promise(() => undefined);

describeEachEngine('Delivery from the outbox', (engine) => {
  let world: World;
  beforeEach(async () => {
    world = await newWorld(engine);
  });

  it("keeps each key's order over two instances, topics and failures, and delivers each message once", async () => {
    const done: Delivered[] = [];
    const open = new Set<string>();
    async function handle(delivered: Delivered) {
      const { tenant, key, payload, attempt } = delivered;
      if (payload % 17 === 3 && attempt === 1) throw new Error('not yet');
      if (open.has(`${tenant} ${key}`)) done.push(delivered);
      open.add(`${tenant} ${key}`);
      await sleep(payload % 3);
      open.delete(`${tenant} ${key}`);
      done.push(delivered);
    }
    const one = await world.instance({ handle, topics: ['note', 'even'] });
    const tenants = await oneOfEach(one);
    const two = await world.instance({ handle, topics: ['note', 'odd'] });
    const topicOf = (n: number) => (n % 10 === 0 ? 'even' : n % 10 === 5 ? 'odd' : 'note');
    await Promise.all(
      tenants.map(async (id) => {
        for (const n of upTo(60)) await (n % 2 ? one : two).add(id, n, `k${n % 4}`, topicOf(n));
      }),
    );
    await one.drained();
    for (const id of tenants) {
      for (const k of upTo(4)) {
        const ofKey = done.filter(({ tenant, key }) => tenant === id && key === `k${k}`);
        expect(ofKey.map(({ payload }) => payload)).toEqual(upTo(60).filter((n) => n % 4 === k));
      }
    }
    expect(Math.min(one.seen.length, two.seen.length)).toBeGreaterThan(0);
  });

  it('shares a backlog between instances, and keeps a claim for as long as its handler runs', async () => {
    const sender = await world.instance({ topics: [] });
    const id = await sender.create('row');
    await sender.addMany(id, 300);
    const outbox = { claimTimeoutMs: 2_000 };
    const both = gate();
    const handle = ({ payload }: Delivered) => (payload === 0 ? sleep(3_000) : both.opened);
    const one = await world.instance({ outbox, handle });
    const two = await world.instance({ outbox, handle });
    await waitFor('both to work', () => one.seen.length > 0 && two.seen.length > 0);
    both.open();
    await sender.drained();
    const all = [...one.payloadsOf(id), ...two.payloadsOf(id)];
    expect(all.sort((a, b) => a - b)).toEqual(upTo(300));
  });

  it('delivers in order what a process had committed or claimed when it was killed, and nothing that it had not', async () => {
    const other = await world.instance({ topics: [] });
    const tenants = await oneOfEach(other);
    const settings: SenderSettings = { sources: world.sources, key: KEY, tenants };
    const child = fork(join(__dirname, 'sender-process.ts'), {
      execArgv: ['--require', join(__dirname, '../support/load-typescript.js')],
      env: { ...process.env, SETTINGS: JSON.stringify(settings) },
    });
    expect((await once(child, 'exit'))[1]).toBe('SIGKILL');
    const app = await world.instance();
    await app.drained();
    for (const id of tenants) {
      expect(app.payloadsOf(id)).toEqual(['claimed', 'behind it']);
      expect(app.seen.find(({ tenant }) => tenant === id)?.attempt).toBe(2);
    }
  });

  it("holds up no tenant for another's backlog of handlers that hang or fail, or for its dead database", async () => {
    const sender = await world.instance({ topics: [] });
    const [dead, hanging, failing, healthy] = [
      `dead_${world.a}`,
      await sender.create('row'),
      await sender.create('schema'),
      await sender.create('row'),
    ];
    const relay = await new Relay(world.cluster.primary).start();
    const through = (url: string) => url.replace(/:\d+\/.*/, `:${relay.port}`);
    const { url, adminUrl } = world.source;
    await sender.manager.create({
      id: dead,
      dataSources: {
        default: { isolation: 'database', url: through(url), adminUrl: through(adminUrl) },
      },
    });
    await sender.add(dead, 'late');
    await sender.addMany(hanging, 300);
    await sender.addMany(failing, 300, (n) => `k${n % 150}`);
    await sender.close();
    relay.target = { port: await freePort() };

    const app = await world.instance({
      handle({ tenant }) {
        if (tenant === failing) throw new Error('no');
        return tenant === hanging && never();
      },
    });
    await waitFor('the trouble', () => app.payloadsOf(failing).length > 0);
    await app.addMany(healthy, 20, () => 'k0');
    await app.drained(healthy);
    expect(app.payloadsOf(healthy)).toEqual(upTo(20));
    expect(app.payloadsOf(hanging)).toHaveLength(4);
    expect(app.payloadsOf(dead)).toEqual([]);
    expect((await app.operations.list({}, 1)).unreachable).toMatchObject([{ tenantId: dead }]);

    relay.target = world.cluster.primary;
    await waitFor('the late message', () => app.payloadsOf(dead).length === 1);
    await app.close();
    relay.stop();
  });

  it('parks a message after its attempts, with its key behind it, until it is retried or discarded', async () => {
    let isBroken = true;
    const app = await world.instance({
      outbox: { maxAttempts: 3, handlerTimeoutMs: 500 },
      handle({ payload, attempt }) {
        if (payload === 'outage' && attempt <= 5)
          throw new TenancyError('DATA_SOURCE_UNAVAILABLE', 'Down.');
        if (payload === 'hangs') return attempt < 3 ? Promise.reject(new Error('x')) : never();
        if (payload === 'bad' && isBroken) throw new TypeError('no at pg://me:s3cret@db/x ü');
      },
    });
    const id = await app.create('schema');
    const bad = await app.add(id, 'bad', 'a');
    const hangs = await app.add(id, 'hangs', 'b');
    for (const key of ['a', 'b']) await app.add(id, `after ${key}`, key);
    await app.add(id, 'outage');
    const counts = async () => JSON.stringify((await app.operations.list({}, 1)).counts);
    await waitFor(
      'parking',
      async () => (await counts()) === '{"pending":0,"blocked":2,"parked":2}',
    );
    expect(await app.stored()).toMatchObject([
      { id: bad, attempts: 3, error: { kind: 'TypeError', message: 'no at pg://me:***@db/x ü' } },
      {
        id: hangs,
        error: { kind: 'HandlerTimeout', message: 'The handler did not finish in 500 ms' },
      },
      { state: 'blocked', attempts: 0 },
      { state: 'blocked', attempts: 0 },
    ]);
    expect(app.payloadsOf(id).filter((payload) => payload === 'outage')).toHaveLength(6);
    expect(app.logs.join()).toContain(`${bad} on "note" is parked after attempt 3`);
    expect(app.logs.join()).not.toContain('s3cret');

    isBroken = false;
    app.seen.length = 0;
    expect((await app.operations.discard({ ids: [hangs] })).count).toBe(1);
    await waitFor('the next of its key', () => app.seen.length === 1);
    expect((await app.operations.retry({ tenant: id })).count).toBe(1);
    await app.drained();
    expect(app.payloadsOf(id)).toEqual(['after b', 'bad', 'after a']);
  });

  it('waits for the pause after a failure, and gives back at shutdown what it has not started', async () => {
    const outbox = { retryDelayMs: 3_600_000, claimTimeoutMs: 3_600_000, concurrency: 1 };
    const last = gate();
    const first = await world.instance({
      outbox,
      tenancy: { shutdownTimeoutMs: 30_000 },
      handle: ({ payload }) =>
        payload === 'fails' ? Promise.reject(new Error('no')) : last.opened,
    });
    const id = await first.create('database');
    await first.add(id, 'fails');
    await waitFor('the failure', async () => (await first.stored())[0]?.attempts === 1);
    await first.addMany(id, 3);
    await waitFor('a handler', () => first.seen.length === 2);
    const closing = first.close();
    await sleep(50);
    last.open();
    await closing;

    const second = await world.instance({ outbox });
    await waitFor('the rest', async () => (await second.stored()).length === 1);
    expect([...first.payloadsOf(id), ...second.payloadsOf(id)].sort()).toEqual([0, 1, 2, 'fails']);
    expect(+(await second.stored())[0]!.dueAt! - Date.now()).toBeGreaterThan(3_000_000);
  });
});

describeWith('postgres', 'A message whose instance dies each time', () => {
  it('is parked alone, and those that were running beside it are delivered', async () => {
    const world = await newWorld('postgres');
    const sender = await world.instance({ topics: [] });
    const [a, b] = [await sender.create('row'), await sender.create('row')];
    await sender.add(a, 'fatal');
    for (const id of [a, b]) await sender.add(id, 'healthy');

    // An instance that closes without waiting for its handlers leaves its claims as a crash does.
    async function runUntilItDies(maxAttempts: number) {
      let isDead = false;
      const app = await world.instance({
        outbox: { claimTimeoutMs: 1_000, retryDelayMs: 30, maxAttempts },
        tenancy: { shutdownTimeoutMs: 1 },
        async handle({ payload }) {
          isDead ||= payload === 'fatal';
          await sleep(20);
          if (isDead) await never();
        },
      });
      await waitFor('its end', async () => isDead || (await pending()).length === 0);
      await app.close();
      return app;
    }
    const pending = async () => (await sender.stored()).filter(({ state }) => state === 'pending');
    expect((await runUntilItDies(20)).logs.join()).toContain('outlasted shutdownTimeoutMs');
    while ((await pending()).length > 1) await runUntilItDies(20);
    while ((await pending()).length > 0) await runUntilItDies(1);
    const left = (await sender.operations.list({}, 10, true)).items;
    expect(left).toMatchObject([
      { payload: 'fatal', state: 'parked', error: { kind: 'ClaimExpired' } },
    ]);
  });
});
