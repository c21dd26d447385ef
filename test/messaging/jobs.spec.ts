import {
  BullModule,
  getFlowProducerToken,
  getQueueToken,
  Processor,
  WorkerHost,
} from '@nestjs/bullmq';
import { type FlowProducer, type Job, type JobsOptions, Queue, Worker } from 'bullmq';
import { TenantContext } from 'nestjs-typeorm-tenancy';
import { TenancyBullModule, TenantJobs } from 'nestjs-typeorm-tenancy/bullmq';
import { DataSource } from 'typeorm';
import { boot, type TestApp } from '../support/app';
import { BROKER_PORTS, describeWith, waitFor } from '../support/servers';
import { clearNotes, KEY, Note, notesOf, notesOptions, numbered, Tenants } from './fixtures';
import { unique } from './transports';

const connection = { host: '127.0.0.1', port: BROKER_PORTS.redis };

describeWith(['postgres', 'redis'], 'BullMQ', () => {
  describe.each([
    ['with signing', { keys: [KEY] }],
    ['without signing', undefined],
  ])('%s', (_, signing) => {
    const queueName = unique();
    const tenants = new Tenants();
    let broken = false;
    let test: TestApp;
    let queue: Queue;
    let flows: FlowProducer;
    /** The same queue, as a program without this library sees it. */
    let outsider: Queue;

    @Processor(queueName, { concurrency: 4 })
    class Notes extends WorkerHost {
      constructor(private readonly db: DataSource) {
        super();
      }

      async process(job: Job): Promise<void> {
        if (broken) throw new Error('Broken');
        await this.db.manager.insert(Note, { text: job.name });
      }
    }

    const both = <T>(work: (id: string) => T) =>
      Promise.all(['a', 'b'].map((id) => test.as(id, () => work(id))));
    const expectNotes = async (expected: (id: string) => string[]) => {
      for (const id of ['a', 'b']) {
        const count = expected(id).length;
        await waitFor(`${id}'s notes`, async () => (await notesOf(test, id)).length >= count);
        expect(await notesOf(test, id)).toEqual(expected(id));
      }
    };
    const failures = async (count: number) => {
      await waitFor('failed jobs', async () => (await outsider.getFailedCount()) >= count);
      const jobs = await outsider.getFailed();
      return jobs.map((job) => `${job.name}: ${job.failedReason.split(':')[0]}`).sort();
    };

    beforeAll(async () => {
      test = await boot(
        { ...(await notesOptions(tenants)), signing, authorize: () => false },
        {
          imports: [
            BullModule.forRoot({ connection }),
            BullModule.registerQueue({ name: queueName }),
            BullModule.registerFlowProducer({ name: queueName }),
            TenancyBullModule.forRoot({ retryDelayMs: 20 }),
          ],
          providers: [Notes],
        },
      );
      queue = test.app.get(getQueueToken(queueName));
      flows = test.app.get(getFlowProducerToken(queueName));
      outsider = new Queue(queueName, { connection });
    });

    afterAll(async () => {
      await test?.close();
      await outsider?.obliterate({ force: true });
      await outsider?.close();
    });

    beforeEach(async () => {
      for (const { key } of await outsider.getJobSchedulers()) {
        await outsider.removeJobScheduler(key);
      }
      await outsider.drain(true);
      await waitFor('an idle worker', async () => (await outsider.getActiveCount()) === 0);
      await outsider.drain(true);
      await outsider.clean(0, 0, 'failed');
      tenants.set('a', 'active');
      broken = false;
      await clearNotes(test);
    });

    it('runs jobs of A and B, interleaved, and fails at once one with no or a deleted tenant', async () => {
      await Promise.all(numbered('').map((n) => both((id) => queue.add(id + n, {}))));
      await queue.add('none', {}, { attempts: 5, backoff: 600_000 });
      await outsider.add('deleted', {}, { tenancy: { 'x-tenant-id': 'gone' } } as JobsOptions);
      await expectNotes(numbered);
      expect(await failures(2)).toEqual(['deleted: TENANT_UNKNOWN', 'none: TENANT_REQUIRED']);
    });

    if (signing) {
      it("refuses a job with another tenant's signature, and asks authorize about one with none", async () => {
        const { opts } = await test.as('a', () => queue.add('a', {}));
        const { tenancy } = opts as { tenancy?: object };
        const forged = { tenancy: { ...tenancy, 'x-tenant-id': 'b' } };
        await outsider.add('forged', {}, forged as JobsOptions);
        await outsider.add('unsigned', {}, { tenancy: { 'x-tenant-id': 'b' } } as JobsOptions);
        expect(await failures(2)).toEqual([
          'forged: TENANT_FORBIDDEN',
          'unsigned: TENANT_FORBIDDEN',
        ]);
        await expectNotes((id) => (id === 'a' ? ['a'] : []));
      });
    }

    it('carries the tenant through a bulk add, and leaves the data as it was', async () => {
      const [[job]] = (await both((id) =>
        queue.addBulk(numbered(id).map((name) => ({ name, data: [1] }))),
      )) as unknown as [[Job]];
      await expectNotes(numbered);
      expect((await outsider.getJob(job.id!))?.data).toEqual([1]);
    });

    it('carries the tenant to every job of a flow', async () => {
      const flow = (name: string, jobId?: string) => ({
        name,
        queueName,
        opts: { jobId },
        children: [{ name: `${name} child`, queueName }],
      });
      await both((id) => Promise.all([flows.add(flow(id, 'root')), flows.addBulk([flow(id + 2)])]));
      await expectNotes((id) => [id, `${id} child`, `${id}2`, `${id}2 child`]);
      const found = await both(() => flows.getFlow({ id: 'root', queueName }));
      expect(found.map((tree) => tree?.job.name)).toEqual(['a', 'b']);
    });

    it('gives A and B a scheduler each under one id, and runs it as its tenant every time', async () => {
      await both((id) => queue.upsertJobScheduler('tick', { every: 50, limit: 3 }, { name: id }));
      await expectNotes((id) => [id, id, id]);
      await both(() => queue.upsertJobScheduler('yearly', { pattern: '0 0 1 1 *' }));
      await test.as('a', () => queue.removeJobScheduler('yearly'));
      const names = await both(async () =>
        (await queue.getJobSchedulers()).map(({ name }) => name),
      );
      expect(names.map((own) => own.filter((name) => name === 'yearly').length)).toEqual([0, 1]);
    });

    it('runs a job that is retried by hand as its own tenant, whoever retries it', async () => {
      broken = true;
      const job = await test.as('a', () => queue.add('a', {}));
      expect(await failures(1)).toEqual(['a: Broken']);
      broken = false;
      await test.as('b', () => job.retry());
      await expectNotes((id) => (id === 'a' ? ['a'] : []));
    });

    it('runs both jobs when A and B use one job id, and one when a tenant repeats it', async () => {
      await both((id) => queue.add(id, {}, { jobId: 'invoice' }));
      await both((id) => queue.add(`${id} again`, {}, { jobId: 'invoice' }));
      await expectNotes((id) => [id]);
      expect(await both(async () => (await queue.getJob('invoice'))?.name)).toEqual(['a', 'b']);
    });

    it('deduplicates within a tenant only', async () => {
      const options = { deduplication: { id: 'sync', ttl: 600_000 } };
      const first = await both((id) => queue.add(id, {}, options));
      await both((id) => queue.add(`${id} again`, {}, options));
      await expectNotes((id) => [id]);
      expect(await both(() => queue.getDeduplicationJobId('sync'))).toEqual(
        first.map(({ id }) => id),
      );
    });

    it("neither shows nor removes A's job under B", async () => {
      const [ofA] = await both((id) => queue.add(id, {}, { delay: 600_000 }));
      const id = ofA!.id!;
      await test.as('b', () => queue.remove(id));
      expect(await both(async () => (await queue.getJob(id))?.name)).toEqual(['a', undefined]);
      const listed = await both(async () => (await queue.getDelayed()).map(({ name }) => name));
      expect(listed).toEqual([['a'], ['b']]);
      await test.as('a', () => queue.remove(id));
      expect((await queue.getDelayed()).map(({ name }) => name)).toEqual(['b']);
    });

    it.each(['suspended', 'unreachable'] as const)(
      'keeps a job whose tenant is %s, with its attempts, and serves others',
      async (state) => {
        const { id } = await test.as('a', () => (tenants.set('a', state), queue.add('a', {})));
        await test.as('b', () => queue.add('b', {}));
        await waitFor(
          'three tries',
          async () => (await outsider.getJob(id!))!.attemptsStarted >= 3,
        );
        await waitFor("B's job", async () => (await notesOf(test, 'b')).length > 0);
        tenants.set('a', 'active');
        await expectNotes((tenant) => [tenant]);
      },
    );

    it('fails the scheduled runs of a suspended tenant instead of piling them up', async () => {
      await test.as('a', () => {
        tenants.set('a', 'suspended');
        return queue.upsertJobScheduler('missed', { every: 50, limit: 1 });
      });
      expect(await failures(1)).toEqual(['missed: TENANT_SUSPENDED']);
    });

    it('serves a queue and a worker that the app makes itself, even under a tenant', async () => {
      const [jobs, tenant] = [test.app.get(TenantJobs), test.app.get(TenantContext)];
      const own = jobs.attach(new Queue(unique(), { connection }));
      const seen: unknown[] = [];
      const processor = jobs.processor(() => seen.push(tenant.get()?.id));
      const worker = await test.as('b', () => new Worker(own.name, processor, { connection }));
      try {
        await test.as('a', () => own.add('x', {}));
        await own.add('x', {});
        await waitFor('both jobs', () => seen.length === 2);
        expect(seen).toEqual(['a', undefined]);
      } finally {
        await worker.close();
        await own.obliterate({ force: true });
        await own.close();
      }
    });
  });
});
