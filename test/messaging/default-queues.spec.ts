// BullMQ in an app that imports only TenancyModule.

import {
  BullModule,
  getQueueToken,
  OnQueueEvent,
  OnWorkerEvent,
  Processor,
  QueueEventsHost,
  QueueEventsListener,
  WorkerHost,
} from '@nestjs/bullmq';
import { Injectable, Module, Scope } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { type Job, Queue, Worker } from 'bullmq';
import { currentTenant, TenancyModule, TenantContext } from 'nestjs-typeorm-tenancy';
import { TenancyBullModule, TenantJobs } from 'nestjs-typeorm-tenancy/bullmq';
import { currentContext } from '../../libs/tenancy/src/context/context';
import { audienceOf } from '../../libs/tenancy/src/scoping/key-prefix';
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
  const noteAudience = (what: string) =>
    void seen.push(`${what} to ${audienceOf(currentContext()) ?? 'all'}`);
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
      () => queue.setGlobalConcurrency(1),
      () => queue.getRanges(['waiting']),
    ];
    for (const call of calls)
      await expect(test.as('a', call)).rejects.toThrow(/TENANT_LOCKED.*runWithoutTenant\(\)/);
    const own = await test.as('a', () => queue.getWaiting());
    expect([own.map((job) => job.name), await test.as('a', () => queue.count())]).toEqual([
      ['a'],
      2,
    ]);
    await test.as('a', () => queue.rateLimit(60_000));
    expect(await queue.getRateLimitTtl()).toBeGreaterThan(0);
    expect(await test.as('a', () => queue.isPaused())).toBe(false);

    const context = test.app.get(TenantContext);
    await test.as('a', () => context.runWithoutTenant(() => queue.drain()));
    expect(await queue.count()).toBe(0);
  });

  it("runs a queue's listeners as each job's tenant, or else for no one", async () => {
    @QueueEventsListener(name, { lastEventId: '0' })
    class Events extends QueueEventsHost {
      @OnQueueEvent('added')
      added(event: { name: string }) {
        noteAudience(event.name);
      }
    }
    const outsider = new Queue(name, { connection });
    await (await outsider.add('gone', {})).remove();
    await outsider.add('none', {}).finally(() => outsider.close());
    await open([Events]);
    await waitFor('the events', () => seen.length >= 4);
    expect(seen).toEqual([
      'gone to @tenant::',
      'none to all',
      'a to @tenant:a@:',
      'b to @tenant:b@:',
    ]);
  });

  it("runs a worker's listeners so too, before a job starts and when it is refused", async () => {
    @Processor(name)
    class Jobs extends WorkerHost {
      process = () => Promise.resolve();

      @OnWorkerEvent('active')
      active(job: Job) {
        noteAudience(`start of ${job.name}`);
      }

      @OnWorkerEvent('failed')
      failed(job: Job) {
        noteAudience(`failure of ${job.name}`);
      }

      @OnWorkerEvent('stalled')
      stalled(id: string) {
        noteAudience(`stall of ${id}`);
      }
    }
    const outsider = new Queue(name, { connection });
    const options = { tenancy: { 'x-tenant-id': 'removed' } } as object;
    await outsider.add('removed', {}, options).finally(() => outsider.close());
    await open([Jobs]);
    test.app.get(Jobs).worker.emit('stalled', 'b~same', 'active');
    expect(await seenAll(5)).toEqual([
      'failure of removed to @tenant::',
      'stall of b~same to @tenant:b@:',
      'start of a to @tenant:a@:',
      'start of b to @tenant:b@:',
      'start of removed to @tenant::',
    ]);
  });

  it('gives its tenant to a job that a worker takes before the library has its options', async () => {
    await open();
    await test.close();
    const outsider = new Queue(name, { connection });
    const useFactory = async () => {
      await waitFor('a job', async () => (await outsider.getWaitingCount()) < 2);
      return { tenants: [{ id: 'a' }, { id: 'b' }] };
    };
    @Injectable()
    class Jobs {
      readonly worker = new Worker(name, (job) => Promise.resolve(note(job.name)), { connection });
      onModuleDestroy = () => this.worker.close();
    }
    @Module({ imports: [TenancyModule.forRootAsync({ useFactory })], providers: [Jobs] })
    class Early {}
    const app = await NestFactory.createApplicationContext(Early, {
      logger: false,
      abortOnError: false,
    });
    const found = await seenAll(2).finally(() => Promise.all([outsider.close(), app.close()]));
    expect(found).toEqual(['a as a', 'b as b']);
  });

  it('refuses the processors option, unless it is wrapped', async () => {
    await open();
    await test.close();
    const work = (job: Job) => Promise.resolve(note(job.name));
    const tenants = [{ id: 'a' }, { id: 'b' }];
    const plain = BullModule.registerQueue({ name, connection, processors: [work] });
    await expect(boot({ tenants }, { imports: [plain] })).rejects.toThrow(
      /OPTIONS_INVALID: The processors option/,
    );
    const wrapped = BullModule.registerQueueAsync({
      name,
      inject: [TenantJobs],
      useFactory: (jobs: TenantJobs) => ({ connection, processors: [jobs.processor(work)] }),
    });
    test = await boot({ tenants }, { imports: [TenancyBullModule.forRoot(), wrapped] });
    expect(await seenAll(2)).toEqual(['a as a', 'b as b']);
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
