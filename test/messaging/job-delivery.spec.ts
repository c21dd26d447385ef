import { setTimeout as sleep } from 'node:timers/promises';
import {
  FlowProducer,
  type Job,
  type JobsOptions,
  Queue,
  Worker,
  type WorkerOptions,
} from 'bullmq';
import { IsString } from 'class-validator';
import {
  TenancyError,
  type TenancyOptions,
  TenantContext,
  TenantManager,
} from 'nestjs-typeorm-tenancy';
import { TenancyBullModule, TenantJobs } from 'nestjs-typeorm-tenancy/bullmq';
import { boot, type TestApp } from '../support/app';
import { BROKER_PORTS, describeWith, waitFor } from '../support/servers';
import { KEY, Note, notesByDatabase, notesOf, OTHER_KEY, Tenants } from './fixtures';
import { unique } from './transports';

const connection = { host: '127.0.0.1', port: BROKER_PORTS.redis };
const isBullMq5 = 'removeRepeatable' in Queue.prototype;

describeWith(['postgres', 'redis'], `the delivery of jobs on BullMQ ${isBullMq5 ? 5 : 6}`, () => {
  let name: string;
  let outsider: Queue;
  let open: { close(): unknown }[];
  let ran: string[];

  const keep = <T extends { close(): unknown }>(closable: T) => (open.unshift(closable), closable);
  const until = (count: number) => waitFor('the jobs', () => ran.length >= count);
  const failed = async (count: number) => {
    await waitFor('failed jobs', async () => (await outsider.getFailedCount()) >= count);
    return (await outsider.getFailed()).map(({ failedReason }) => failedReason.split(':')[0]);
  };

  async function start(options: TenancyOptions, retryDelayMs = 20) {
    const imports = [TenancyBullModule.forRoot({ retryDelayMs })];
    const test = keep(await boot({ signing: { keys: [KEY] }, ...options }, { imports }));
    const [jobs, context] = [test.app.get(TenantJobs), test.app.get(TenantContext)];
    const work = (
      then: (job: Job, test: TestApp) => unknown = () => {},
      more?: Partial<WorkerOptions>,
    ) => {
      const process = (job: Job) => (
        ran.push(`${job.name} as ${context.get()?.name}`),
        then(job, test)
      );
      return keep(new Worker(name, jobs.processor(process), { connection, ...more }));
    };
    const queue = keep(jobs.attach(new Queue(name, { connection })));
    return { ...test, jobs, queue, work, manager: test.app.get(TenantManager) };
  }

  beforeEach(() => {
    [name, open, ran] = [unique(), [], []];
    outsider = new Queue(name, { connection });
  });

  afterEach(async () => {
    for (const closable of open) await closable.close();
    await outsider.obliterate({ force: true });
    await outsider.close();
  });

  describe('a job whose processor has started', () => {
    it.each(['DATA_SOURCE_UNAVAILABLE', 'POOL_EXHAUSTED', 'TENANT_SUSPENDED'] as const)(
      'runs only as often as its attempts say after %s, and is logged',
      async (code) => {
        const { as, queue, work, logs } = await start({ tenants: [{ id: 'a' }] });
        work(() => Promise.reject(new TenancyError(code, 'Halfway.')));
        await as('a', () => queue.add('once', {}));
        await as('a', () => queue.add('twice', {}, { attempts: 2 }));
        expect(await failed(2)).toEqual([code, code]);
        expect(ran.sort()).toEqual(['once as a', 'twice as a', 'twice as a']);
        expect(logs.filter((line) => line.includes(`for "a" failed: ${code}`))).toHaveLength(3);
      },
    );

    it("makes its tenant's other jobs wait for the database, with their attempts", async () => {
      const { options, setDatabase } = await notesByDatabase(new Tenants());
      const test = await start(options);
      test.work(({ name: text }, { db }) => db.manager.insert(Note, { text }));
      await setDatabase('a', 'down');
      await test.as('a', () => test.queue.add('first', {}, { attempts: 2 }));
      const second = await test.as('a', () => test.queue.add('second', {}));
      await test.as('b', () => test.queue.add('other', {}));
      const tries = async () => (await outsider.getJob(second.id!))!.attemptsStarted;
      await waitFor('some tries', async () => (await tries()) >= 3);
      expect([ran, await notesOf(test, 'b')]).toEqual([['first as a', 'other as b'], ['other']]);
      await setDatabase('a', 'up');
      await waitFor('the jobs', async () => (await outsider.getCompletedCount()) === 3);
      expect(await notesOf(test, 'a')).toEqual(['first', 'second']);
    });
  });

  describe('a held job', () => {
    it('waits twice as long each time', async () => {
      const { as, queue, work, manager } = await start({ tenants: [{ id: 'a' }] }, 50_000);
      const { id } = await as('a', () => queue.add('held', {}));
      await manager.suspend('a');
      work();
      const delays = [];
      for (let tries = 1; tries <= 8; tries++) {
        const job = async () => (await outsider.getJob(id!))!;
        await waitFor(
          'the delay',
          async () => (await job()).attemptsStarted === tries && (await job()).isDelayed(),
        );
        delays.push(Math.round((await job()).delay / 50_000));
        await (await job()).promote();
      }
      expect(delays).toEqual([1, 2, 4, 8, 16, 32, 60, 60]);
    });

    it("uses none of the worker's rate limit, which still binds the jobs that run", async () => {
      const { as, queue, work, manager } = await start(
        { tenants: [{ id: 'a' }, { id: 'b' }] },
        600_000,
      );
      await as('a', () => queue.addBulk(Array(50).fill({ name: 'held', data: {} })));
      await as('b', () => queue.addBulk(Array(4).fill({ name: 'job', data: {} })));
      await manager.suspend('a');
      work(undefined, { limiter: { max: 3, duration: 600_000 } });
      await waitFor('the jobs', async () => (await outsider.getCompletedCount()) === 3);
      expect(await outsider.getJobCounts('delayed', 'waiting')).toMatchObject({
        delayed: 50,
        waiting: 1,
      });
    });

    it("runs once its tenant's settings or placement are mended", async () => {
      class Settings {
        @IsString() currency!: string;
      }
      const tenants = new Tenants();
      const { options } = await notesByDatabase(tenants);
      const [a, b] = ['a', 'b'].map((id) => ({
        ...tenants.records.get(id)!,
        settings: { currency: 'EUR' },
      }));
      const { as, queue, work, logs } = await start({ ...options, settings: Settings });
      tenants.put({ ...b!, dataSources: { default: { database: 'pg_reserved' } } });
      for (const id of ['a', 'b']) await as(id, () => queue.add('job', {}, { removeOnFail: true }));
      work();
      for (const id of ['a', 'b'])
        await waitFor('the hold', () =>
          logs.join().includes(`"${id}" will be tried again: TENANT_INVALID`),
        );
      expect(ran).toEqual([]);
      [a!, b!].forEach((record) => tenants.put(record));
      await until(2);
      expect(ran.sort()).toEqual(['job as a', 'job as b']);
    });

    it('runs once the key that signed it is back', async () => {
      const tenants = [{ id: 'a' }];
      const producer = await start({ tenants, signing: { keys: [OTHER_KEY] } });
      await producer.as('a', () => producer.queue.add('job', {}, { removeOnFail: true }));
      const without = await start({ tenants });
      const worker = without.work();
      await waitFor('the hold', () =>
        without.logs.join().includes('tried again: TENANT_FORBIDDEN'),
      );
      await worker.close();
      expect(ran).toEqual([]);
      (await start({ tenants, signing: { keys: [KEY, OTHER_KEY] } })).work();
      await until(1);
    });
  });

  describe.each([
    ['with signing', { keys: [KEY] }],
    ['without signing', undefined],
  ])('a reused id, %s', (_, signing) => {
    const schedules = async () => (await outsider.getJobSchedulers()).map(({ key }) => key).sort();
    /** The tenant is replaced behind the back of the app, as by another service. */
    async function startWithShop() {
      const tenants = new Tenants();
      const create = (owner: string) =>
        tenants.put({ id: 'shop', name: owner, createdAt: new Date() });
      create('first');
      await sleep(2);
      return { ...(await start({ tenants, signing })), replace: () => create('second') };
    }

    it("fails the first tenant's jobs, stops its schedule, and runs neither as the second", async () => {
      const { as, queue, work, replace, logs } = await startWithShop();
      await as('shop', () => queue.add('export', {}, { attempts: 5 }));
      await as('shop', () => queue.upsertJobScheduler('nightly', { every: 50 }));
      replace();
      await as('shop', () => queue.add('welcome', {}));
      work();
      expect(await failed(2)).toEqual(['TENANT_UNKNOWN', 'TENANT_UNKNOWN']);
      await until(1);
      expect([ran, await schedules()]).toEqual([['welcome as second'], []]);
      expect(logs).toContainEqual(expect.stringContaining('its schedule was removed'));
    });

    it("shows the second tenant none of the first one's jobs or schedules", async () => {
      const { as, queue, replace } = await startWithShop();
      const old = await as('shop', () => queue.add('export', {}, { jobId: 'export' }));
      await old.log('secret');
      await as('shop', () => queue.upsertJobScheduler('yearly', { pattern: '0 0 1 1 *' }));
      replace();
      await as('shop', async () => {
        expect([await queue.getJob('export'), await queue.getJobScheduler('yearly')]).toEqual([
          undefined,
          undefined,
        ]);
        expect([await queue.getJobs(), await queue.getJobSchedulers()]).toEqual([[], []]);
        expect((await queue.getJobLogs('export')).logs).toEqual([]);
      });
    });

    it('gives the second tenant the use of every id that the first had taken', async () => {
      const { as, jobs, queue, work, replace } = await startWithShop();
      const flows = keep(jobs.attach(new FlowProducer({ connection })));
      const addAll = async () => {
        await queue.add('by id', {}, { jobId: 'one' });
        await queue.addBulk([{ name: 'in bulk', data: {}, opts: { jobId: 'two' } }]);
        await flows.add({ name: 'flow', queueName: name, opts: { jobId: 'three' } });
        await queue.add(
          'throttled',
          {},
          { deduplication: { id: 'four', ttl: 600_000 }, removeOnComplete: true },
        );
        await queue.upsertJobScheduler('scheduled', { every: 600_000 });
      };
      await as('shop', addAll);
      const worker = work();
      await until(5);
      await worker.close();
      await as('shop', () => queue.add('pending', {}, { deduplication: { id: 'five' } }));
      ran = [];
      await sleep(50);
      replace();
      await sleep(50);
      await as('shop', addAll);
      await as('shop', () => queue.add('pending', {}, { deduplication: { id: 'five' } }));
      await as('shop', () =>
        queue.add('repeated', {}, { deduplication: { id: 'four', ttl: 600_000 } }),
      );
      work();
      await until(6);
      const names = ['by id', 'flow', 'in bulk', 'pending', 'scheduled', 'throttled'];
      expect(ran.sort()).toEqual(names.map((job) => `${job} as second`));
      expect([await schedules(), await outsider.getWaitingCount()]).toEqual([
        ['shop~scheduled'],
        0,
      ]);
    });

    it("removes a tenant's schedules with the tenant, and no other's", async () => {
      const { as, queue, manager } = await start({ tenants: [{ id: 'a' }, { id: 'ab' }], signing });
      for (const id of ['a', 'ab'])
        await as(id, () => queue.upsertJobScheduler('yearly', { pattern: '0 0 1 1 *' }));
      await manager.remove('a');
      expect(await schedules()).toEqual(['ab~yearly']);
    });
  });

  it("leaves the signature out of a job's JSON, and in the job", async () => {
    const { as, queue } = await start({ tenants: [{ id: 'a' }] });
    const shown = await as('a', async () => [await queue.add('job', {}), await queue.getJobs()]);
    expect(JSON.stringify(shown)).toContain('x-tenant-id');
    expect(JSON.stringify(shown)).not.toContain('x-tenant-signature');
    expect(JSON.stringify(await outsider.getJobs())).toContain('x-tenant-signature');
  });

  if (!isBullMq5) return;

  interface Repeatables {
    getRepeatableJobs(): Promise<{ key: string }[]>;
    removeRepeatable(name: string, repeat: object): Promise<boolean>;
    removeRepeatableByKey(key: string): Promise<boolean>;
  }
  const both = ({ as }: TestApp, work: () => unknown) =>
    Promise.all(['a', 'b'].map((id) => as(id, work)));
  const tenants = [{ id: 'a' }, { id: 'b' }];

  it('debounces within a tenant only', async () => {
    const test = await start({ tenants });
    const options = { debounce: { id: 'sync', ttl: 600_000 } } as JobsOptions;
    for (const job of ['first', 'again']) await both(test, () => test.queue.add(job, {}, options));
    test.work();
    await until(2);
    expect([ran.sort(), await outsider.getWaitingCount()]).toEqual([
      ['first as a', 'first as b'],
      0,
    ]);
  });

  it.each([{}, { key: 'report' }])(
    'gives each tenant a repeatable job of its own: %j',
    async (key) => {
      const test = await start({ tenants });
      const queue = test.queue as unknown as Repeatables;
      const repeat = { every: 100, ...key };
      await both(test, () => test.queue.add('tick', {}, { repeat } as JobsOptions));
      const worker = test.work();
      await waitFor('two runs each', () =>
        ['a', 'b'].every((id) => ran.filter((run) => run === `tick as ${id}`).length >= 2),
      );
      await worker.close();

      const listed = () => both(test, async () => (await queue.getRepeatableJobs()).length);
      const [ofB] = await test.as('b', () => queue.getRepeatableJobs());
      await test.as('a', () => queue.removeRepeatableByKey(ofB!.key));
      expect(await listed()).toEqual([1, 1]);
      await test.as('a', () => queue.removeRepeatable('tick', repeat));
      expect(await listed()).toEqual([0, 1]);
    },
  );

  it('stops the repeatable job of a tenant that another service has removed', async () => {
    const producer = await start({ tenants });
    await both(producer, () =>
      producer.queue.add('tick', {}, { repeat: { every: 100 } } as JobsOptions),
    );
    (await start({ tenants: [{ id: 'b' }] })).work();
    expect(await failed(1)).toEqual(['TENANT_UNKNOWN']);
    expect((await outsider.getJobSchedulers()).map(({ key }) => key.slice(0, 2))).toEqual(['b~']);
  });
});
