import { fork } from 'node:child_process';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { Cron, ScheduleModule } from '@nestjs/schedule';
import {
  ForEachTenant,
  type OnceOptions,
  type TenancyOptions,
  TenantContext,
} from 'nestjs-typeorm-tenancy';
import { gate, start } from '../provisioning/world';
import { describeEachEngine, describeWith, freePort, Relay, waitFor } from '../support/servers';
import { newFleet, numbered } from './world';

type Work = (id: string) => unknown;

/** An instance with one job. It resolves to the tenants that this instance has run it for. */
async function instance(
  options: TenancyOptions,
  work: Work = () => undefined,
  once: boolean | OnceOptions = true,
) {
  const ran: string[] = [];
  @Injectable()
  class Nightly {
    constructor(private readonly context: TenantContext) {}

    @ForEachTenant({ concurrency: 2, once })
    async run() {
      const { id } = this.context.require();
      await work(id);
      ran.push(id);
    }
  }
  const app = await start(options, { providers: [Nightly] });
  return { ...app, ran, run: () => app.app.get(Nightly).run() };
}

const allOf = (...instances: { ran: string[] }[]) =>
  instances.flatMap(({ ran }) => ran.splice(0)).sort();

describeEachEngine('a job that runs once', (engine) => {
  it('is shared between instances, and is one run for one call of each', async () => {
    const { options, addTenants } = await newFleet(engine);
    const ids = numbered(230);
    await addTenants([...ids, 'idle', 'unfinished'], (id) => ({
      status: { idle: 'suspended', unfinished: 'provisioning' }[id] ?? null,
    }));
    const started = new Set<number>();
    const meet = (index: number) => () => (
      started.add(index),
      waitFor('the others', () => started.size === 3)
    );
    const all = [];
    for (const index of [0, 1, 2])
      all.push(await instance(options({ dataSources: {} }), meet(index)));
    const billing = await instance(options({ service: 'billing', dataSources: {} }));

    await Promise.all([...all, billing].map(({ run }) => run()));
    expect(all.map(({ ran }) => ran.length > 0)).toEqual([true, true, true]);
    expect(allOf(...all)).toEqual(ids);
    expect(allOf(billing)).toEqual(ids);

    // The next round: one instance's clock is ahead, and it has finished before the others call.
    for (const { run } of all) await run();
    expect(all.map(({ ran }) => ran.length)).toEqual([ids.length, 0, 0]);
  });
});

describeWith('postgres', 'a job that runs once', () => {
  async function fleetOf(count: number) {
    const fleet = await newFleet('postgres');
    await fleet.addTenants(numbered(count));
    return { ...fleet, plain: () => fleet.options({ dataSources: {} }) };
  }

  it('is finished by another instance when one is killed', async () => {
    const { plain, registry } = await fleetOf(20);
    const survivor = await instance(plain(), undefined, { name: 'nightly' });
    const child = fork(join(__dirname, 'job-process.ts'), {
      execArgv: ['--require', join(__dirname, '../support/load-typescript.js')],
      env: {
        ...process.env,
        REGISTRY: JSON.stringify({ type: 'postgres', url: registry.url, entities: [] }),
      },
    });
    const reports: string[] = [];
    child.on('message', (message: string) => reports.push(message));
    try {
      await waitFor('it to hang', () => reports.length === 5);
      const running = survivor.run();
      await waitFor('the free tenants', () => survivor.ran.length === 15);
      // Its lease is a second long, and lasts while it lives.
      await sleep(1_500);
      expect(survivor.ran).toHaveLength(15);
      child.kill('SIGKILL');
      await running;
    } finally {
      child.kill('SIGKILL');
    }
    const done = reports.filter((each) => each.startsWith('done')).map((each) => each.slice(5));
    expect([...done, ...survivor.ran].sort()).toEqual(numbered(20));
  });

  it('leaves the rest to the others when an instance shuts down, and repeats no failure', async () => {
    const { plain } = await fleetOf(10);
    const [held, tried] = [gate(), [] as string[]];
    const leaving = await instance(plain(), (id) => (tried.push(id), held.opened));
    const staying = await instance(
      plain(),
      (id) => (tried.push(id), id === 't00005' && Promise.reject(new Error('no'))),
    );
    const first = leaving.run();
    await waitFor('its first tenants', () => tried.length === 2);
    const closing = leaving.close();
    await sleep(100);
    held.open();
    await Promise.all([closing, first]);
    await expect(staying.run()).rejects.toThrow('Nightly.run() failed for 1 of 8 tenants: t00005');
    expect([leaving.ran.length, tried.sort()]).toEqual([2, numbered(10)]);
  });

  it('waits out an outage of the registry, and still knows which run the call was for', async () => {
    const { plain, options, cluster, registry } = await fleetOf(3);
    const relay = await new Relay(cluster.primary).start();
    const far = { type: 'postgres' as const, url: relay.via(registry.url), entities: [] };
    const near = await instance(plain(), undefined, { windowMs: 1_000 });
    const cutOff = await instance(options({ dataSources: { registry: far } }), undefined, {
      windowMs: 1_000,
    });
    relay.target = { port: await freePort() };
    relay.cut();
    const late = cutOff.run();
    await near.run();
    await sleep(1_100);
    relay.target = cluster.primary;
    await late;
    await cutOff.close();
    relay.stop();
    expect([near.ran.length, cutOff.ran.length]).toEqual([3, 0]);
  });

  it('starts a new run for a call that comes after the window', async () => {
    const { plain } = await fleetOf(3);
    const [one, two] = [
      await instance(plain(), undefined, { windowMs: 1 }),
      await instance(plain(), undefined, { windowMs: 1 }),
    ];
    await one.run();
    await sleep(5);
    await two.run();
    expect([one.ran.sort(), two.ran.sort()]).toEqual([numbered(3), numbered(3)]);
  });

  it('runs once for each tick of a cron schedule', async () => {
    const { plain } = await fleetOf(4);
    const ticks = new Map<number, string[]>();
    @Injectable()
    class EverySecond {
      constructor(private readonly context: TenantContext) {}

      @ForEachTenant({ once: true })
      @Cron('* * * * * *')
      run() {
        const tick = Math.floor(Date.now() / 1_000);
        ticks.set(tick, [...(ticks.get(tick) ?? []), this.context.require().id]);
      }
    }
    const apps = [];
    for (let count = 0; count < 2; count++)
      apps.push(
        await start(plain(), { imports: [ScheduleModule.forRoot()], providers: [EverySecond] }),
      );
    const first = Math.ceil(Date.now() / 1_000);
    await waitFor(
      'three ticks',
      () => [...ticks.keys()].filter((tick) => tick >= first).length > 3,
    );
    for (const { close } of apps) await close();
    const runs = [...ticks].filter(([tick]) => tick >= first).flatMap(([, ids]) => ids);
    const seconds = Math.floor(Date.now() / 1_000) - first + 1;
    expect(runs.filter((id) => id === 't00000').length).toBeLessThanOrEqual(seconds);
  });

  it.each([true, false])(
    'skips a tenant that this service is still setting up (once: %s)',
    async (once) => {
      const { options, a, b } = await newFleet('postgres');
      const seeding = gate();
      const gateway = await start(options({ service: 'gateway', dataSources: {} }));
      const orders = await instance(
        options({ service: 'orders', seed: ({ id }) => id === b && seeding.opened }),
        undefined,
        once,
      );
      await orders.manager.create({ id: a });
      await gateway.manager.create({ id: b });
      await orders.run();
      seeding.open();
      expect(orders.ran).toEqual([a]);
      await waitFor('the set-up', async () => (await orders.manager.get(b))?.ready?.length === 2);
      await orders.run();
      expect(orders.ran.sort()).toEqual([a, a, b]);
    },
  );

  it('is shared by instances with a list of tenants, through fleetDataSource', async () => {
    const { registry } = await newFleet('postgres');
    const tenants = ['globex', 'Acme', 'initech'].map((id) => ({ id }));
    const options = {
      tenants,
      fleetDataSource: 'common',
      dataSources: { common: { type: 'postgres' as const, url: registry.url, entities: [] } },
    };
    const all = [await instance(options), await instance(options)];
    await Promise.all(all.map(({ run }) => run()));
    expect(allOf(...all)).toEqual(['Acme', 'globex', 'initech']);
  });
});

describe('the options of a job that runs once', () => {
  it('refuses two jobs with one name', async () => {
    const job = () => {
      @Injectable()
      class Cleanup {
        @ForEachTenant({ once: true }) run() {}
      }
      return Cleanup;
    };
    await expect(start({ tenants: [] }, { providers: [job(), job()] })).rejects.toThrow(
      'Two @ForEachTenant() methods are the job "Cleanup.run()"',
    );
  });

  it.each([{ leaseMs: 10 }, { window: 5 }, { name: 'a b' }, 'yes'])('refuses %j', (once) => {
    expect(() => ForEachTenant({ once: once as never })).toThrow(/once/);
  });
});
