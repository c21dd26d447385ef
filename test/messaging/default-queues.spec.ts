// BullMQ in an app that imports only TenancyModule.

import { BullModule, getQueueToken, OnWorkerEvent, Processor, WorkerHost } from '@nestjs/bullmq';
import { Injectable, Scope } from '@nestjs/common';
import { type Job, Queue, Worker } from 'bullmq';
import { currentTenant, TenantContext } from 'nestjs-typeorm-tenancy';
import { TenancyBullModule, TenantJobs } from 'nestjs-typeorm-tenancy/bullmq';
import { boot, type BootOptions, codeOf, type TestApp } from '../support/app';
import { BROKER_PORTS, describeWith, waitFor } from '../support/servers';
import { unique } from './transports';

const connection = { host: '127.0.0.1', port: BROKER_PORTS.redis };

describeWith('redis', 'BullMQ with no TenancyBullModule', () => {
  let name: string;
  let seen: string[];
  let test: TestApp;
  let queue: Queue;
  const note = (what: string) => void seen.push(`${what} as ${currentTenant()?.id}`);
  const seenAll = (count: number) =>
    waitFor('the jobs', () => seen.length >= count).then(() => seen.sort());

  async function open(providers?: BootOptions['providers']) {
    const imports = [BullModule.forRoot({ connection }), BullModule.registerQueue({ name })];
    test = await boot({ tenants: [{ id: 'a' }, { id: 'b' }] }, { imports, providers });
    queue = test.app.get(getQueueToken(name));
    for (const id of ['a', 'b']) await test.as(id, () => queue.add(id, {}, { jobId: 'same' }));
  }

  beforeEach(() => void ([name, seen] = [unique(), []]));
  afterEach(async () => {
    await test?.close();
    const outsider = new Queue(name, { connection });
    await outsider.obliterate({ force: true }).finally(() => outsider.close());
  });

  it('runs a job, and the listeners of its end, as its tenant', async () => {
    @Processor(name)
    class Jobs extends WorkerHost {
      process = (job: Job) => Promise.resolve(note(job.name));

      @OnWorkerEvent('completed')
      completed(job: Job) {
        note(`end of ${job.name}`);
      }
    }
    await open([Jobs]);
    await queue.add('none', {});
    expect(await seenAll(6)).toEqual([
      'a as a',
      'b as b',
      'end of a as a',
      'end of b as b',
      'end of none as undefined',
      'none as undefined',
    ]);
  });

  it('does so in a request-scoped processor', async () => {
    @Processor({ name, scope: Scope.REQUEST })
    class Jobs extends WorkerHost {
      process(job: Job) {
        return Promise.resolve(note(job.name));
      }
    }
    await open([Jobs]);
    expect(await seenAll(2)).toEqual(['a as a', 'b as b']);
  });

  it("does so in a provider's own worker", async () => {
    @Injectable()
    class Jobs {
      readonly worker = new Worker(name, (job) => Promise.resolve(note(job.name)), { connection });
      onModuleDestroy = () => this.worker.close();
    }
    await open([Jobs]);
    expect(await seenAll(2)).toEqual(['a as a', 'b as b']);
  });

  it('refuses under a tenant what covers the whole queue, and does it with none', async () => {
    await open();
    const calls = [
      () => queue.drain(),
      () => queue.clean(0, 0, 'wait'),
      () => queue.obliterate({ force: true }),
      () => queue.pause(),
      () => queue.resume(),
      () => queue.retryJobs(),
      () => queue.promoteJobs(),
      () => queue.trimEvents(0),
      () => queue.rateLimit(60_000),
      () => queue.setGlobalConcurrency(1),
      () => queue.getJobCounts(),
      () => queue.getRanges(['waiting']),
    ];
    for (const call of calls)
      await expect(test.as('a', call)).rejects.toThrow(/TENANT_LOCKED.*runWithoutTenant\(\)/);
    const own = await test.as('a', () => queue.getWaiting());
    expect([own.map((job) => job.name), await queue.count()]).toEqual([['a'], 2]);
    expect(await test.as('a', () => queue.isPaused())).toBe(false);

    const context = test.app.get(TenantContext);
    await test.as('a', () => context.runWithoutTenant(() => queue.drain()));
    expect(await queue.count()).toBe(0);
  });

  it('says at boot that the processors option has no tenant, unless it is wrapped', async () => {
    const work = (job: Job) => Promise.resolve(note(job.name));
    for (const isWrapped of [false, true]) {
      const queues = BullModule.registerQueueAsync({
        name,
        inject: [TenantJobs],
        useFactory: (jobs: TenantJobs) => ({
          connection,
          processors: [isWrapped ? jobs.processor(work) : work],
        }),
      });
      test = await boot(
        { tenants: [{ id: 'a' }] },
        { imports: [TenancyBullModule.forRoot(), queues] },
      );
      seen = [];
      await test.as('a', () => test.app.get<Queue>(getQueueToken(name)).add('a', {}));
      expect(await seenAll(1)).toEqual([isWrapped ? 'a as a' : 'a as undefined']);
      expect(test.logs.join().includes('runs its jobs with no tenant')).toBe(!isWrapped);
      if (!isWrapped) await test.close();
    }
  });

  it('stops the boot for a queue that it cannot wrap', async () => {
    const own = new Queue(name, { connection });
    await own.waitUntilReady();
    const frozen = Object.freeze(Object.create(own) as Queue);
    const providers = [{ provide: 'queue', useValue: frozen }];
    const code = await codeOf(() => boot({ tenants: [] }, { providers }));
    await own.close();
    test = undefined as never;
    expect(code).toBe('OPTIONS_INVALID');
  });
});
