// @nestjs/bull, in an app that imports only TenancyModule.

import { BullModule, getQueueToken, OnQueueCompleted, Process, Processor } from '@nestjs/bull';
import Bull, { type Job, type Queue } from 'bull';
import { currentTenant, TenantContext } from 'nestjs-typeorm-tenancy';
import { TenancyBullModule } from 'nestjs-typeorm-tenancy/bullmq';
import { boot, type BootOptions, type TestApp } from '../support/app';
import { BROKER_PORTS, describeWith, waitFor } from '../support/servers';
import { KEY, Tenants } from './fixtures';
import { unique } from './transports';

const redis = { host: '127.0.0.1', port: BROKER_PORTS.redis };

describeWith('redis', 'Bull', () => {
  let name: string;
  let seen: string[];
  let tenants: Tenants;
  let test: TestApp;
  let queue: Queue<string[]>;
  const note = (what: string) => void seen.push(`${what} as ${currentTenant()?.id}`);
  const seenAll = (count: number) =>
    waitFor('the jobs', () => seen.length >= count).then(() => seen.sort());
  const work = ({ data }: Job<string[]>) => note(data.join());
  const both = (act: (id: string) => Promise<unknown>) =>
    Promise.all(['a', 'b'].map((id) => test.as(id, () => act(id))));

  async function open({ imports = [], providers }: BootOptions = {}, processors?: [typeof work]) {
    test = await boot(
      { tenants, signing: { keys: [KEY] } },
      { imports: [BullModule.registerQueue({ name, redis, processors }), ...imports], providers },
    );
    queue = test.app.get(getQueueToken(name));
  }

  beforeEach(() => void ([name, seen, tenants] = [unique(), [], new Tenants()]));
  afterEach(async () => {
    await test.close();
    const outsider = new Bull(name, { redis });
    await outsider.obliterate({ force: true }).finally(() => outsider.close());
  });

  it('runs each job and its listeners as its tenant, and one with none as none', async () => {
    @Processor(name)
    class Jobs {
      @Process()
      plain(job: Job<string[]>) {
        work(job);
      }

      @Process('named')
      named(job: Job<string[]>, done: () => void) {
        work(job);
        done();
      }

      @OnQueueCompleted()
      completed({ data }: Job<string[]>) {
        if (data[0]?.length === 1) note(`end of ${data[0]}`);
      }
    }
    await open({ providers: [Jobs] });
    await both(async (id) => (await queue.add([id], { jobId: 1 })).finished());
    await both((id) => queue.addBulk([{ name: 'named', data: [`bulk ${id}`] }]));
    await queue.add('named', ['none']);
    expect(await seenAll(7)).toEqual([
      'a as a',
      'b as b',
      'bulk a as a',
      'bulk b as b',
      'end of a as a',
      'end of b as b',
      'none as undefined',
    ]);
  });

  it("runs global listeners, and those of a job's start, as the job's tenant", async () => {
    await open();
    const subscribed = new Promise((resolve) => queue.once('registered:global:completed', resolve));
    queue.on('global:completed', () => note('end'));
    queue.on('active', ({ data }) => note(`start of ${data.join()}`));
    await subscribed;
    void queue.process(() => Promise.resolve());
    await both((id) => queue.add([id]));
    expect(await seenAll(4)).toEqual([
      'end as a',
      'end as b',
      'start of a as a',
      'start of b as b',
    ]);
  });

  it('gives no job the tenant whose call started the processor', async () => {
    await open();
    await test.as('a', () => void queue.process(work));
    await test.as('b', () => queue.add(['b'], { delay: 10 }));
    await queue.add(['none'], { delay: 10 });
    expect(await seenAll(2)).toEqual(['b as b', 'none as undefined']);
  });

  it("shows a tenant only its own jobs, not an earlier tenant's, and refuses the whole queue", async () => {
    await open();
    await both((id) => queue.add([id], { jobId: 'same' }));
    const ofB = await test.as('b', () => queue.add(['numbered']));
    await test.as('a', async () => {
      expect((await queue.getJob('same'))?.data).toEqual(['a']);
      expect(await queue.getJob(ofB.id)).toBeNull();
      await (await queue.getJob('same'))?.log('own');
      expect((await queue.getJobLogs('same')).logs).toEqual(['own']);
      expect(await queue.isPaused()).toBe(false);
      const waiting = await queue.getWaiting();
      expect(waiting.flatMap(({ data }) => data)).toEqual(['a']);
      expect(JSON.stringify(waiting)).not.toContain('signature');
      for (const call of [
        () => queue.empty(),
        () => queue.clean(0, 'wait'),
        () => queue.obliterate({ force: true }),
        () => queue.pause(),
        () => queue.removeJobs('*'),
        () => queue.getNextJob(),
      ])
        await expect(call()).rejects.toThrow(/TENANT_LOCKED.*runWithoutTenant\(\)/);
      expect(await queue.count()).toBe(3);
      const context = test.app.get(TenantContext);
      expect(await context.runWithoutTenant(() => queue.getWaiting())).toHaveLength(3);
    });

    tenants.put({ id: 'a', createdAt: new Date() });
    expect(await test.as('a', () => queue.getWaiting())).toEqual([]);
    await test.as('a', () => queue.add(['second'], { jobId: 'same' }));
    expect((await test.as('a', () => queue.getJob('same')))?.data).toEqual(['second']);
  });

  it("holds a suspended tenant's job at no cost of attempts, and fails a removed one's at once", async () => {
    await open({ imports: [TenancyBullModule.forRoot({ retryDelayMs: 10 })] });
    const held = await test.as('a', () => queue.add(['held']));
    const gone = await test.as('b', () => queue.add(['gone'], { attempts: 5, backoff: 600_000 }));
    tenants.set('a', 'suspended');
    tenants.put({ id: 'b', createdAt: new Date() });
    void queue.process(work);
    const holds = () => test.logs.filter((line) => line.includes('will be tried again'));
    await waitFor('three holds', () => holds().length >= 3);
    tenants.set('a', 'active');
    expect(await seenAll(1)).toEqual(['held as a']);
    expect((await queue.getJob(held.id))?.attemptsMade).toBe(0);
    const failed = await queue.getFailed();
    expect(failed).toMatchObject([
      { id: gone.id, failedReason: expect.stringMatching(/^TENANT_UNKNOWN/) },
    ]);
  });

  it("keeps tenants' repeatable jobs apart, and stops a removed tenant's", async () => {
    await open({}, [work]);
    const repeat = { every: 100 };
    const schedules = (id: string) => test.as(id, () => queue.getRepeatableJobs());
    await both((id) => queue.add([id], { repeat }));
    await waitFor('two runs each', () =>
      ['a', 'b'].every((id) => seen.filter((each) => each[0] === id).length >= 2),
    );
    expect([...new Set(seen)].sort()).toEqual(['a as a', 'b as b']);

    const [ofB] = await schedules('b');
    await test.as('a', () => queue.removeRepeatableByKey(ofB!.key));
    await test.as('a', () => queue.removeRepeatable(repeat));
    expect([await schedules('a'), await schedules('b')]).toMatchObject([[], [{ key: ofB!.key }]]);
    tenants.put({ id: 'b', createdAt: new Date() });
    await waitFor('the removal', async () => (await queue.getRepeatableCount()) === 0);
  });
});
