import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Get, Inject, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ClientKafka,
  type ClientProxy,
  ClientsModule,
  Ctx,
  EventPattern,
  Payload,
  RmqContext,
} from '@nestjs/microservices';
import { type JobsOptions, Queue, Worker } from 'bullmq';
import * as main from 'nestjs-typeorm-tenancy';
import * as bullmq from 'nestjs-typeorm-tenancy/bullmq';
import * as microservices from 'nestjs-typeorm-tenancy/microservices';
import { lastValueFrom } from 'rxjs';
import { DataSource } from 'typeorm';
import { outcomeOf } from '../http/fixtures';
import { KEY, Note } from '../messaging/fixtures';
import { clientOptions, serverOptions } from '../messaging/services';
import { GRPC, KAFKA, type Link, RABBITMQ, TRANSPORTS, unique } from '../messaging/transports';
import { sandbox } from '../support/app';
import { BROKER_PORTS, describeWith, sharedCluster, waitFor } from '../support/servers';
import { buildRelease, RELEASE } from './released-build';

// BullMQ 5, since it has repeatable jobs as well as schedulers.
jest.mock('bullmq', () => jest.requireActual('bullmq5'));

type Library = typeof main & typeof bullmq & typeof microservices;

const connection = { host: '127.0.0.1', port: BROKER_PORTS.redis };
const current: Library = { ...main, ...bullmq, ...microservices };

describeWith(['postgres', 'redis', 'release'], `beside an instance of ${RELEASE}`, () => {
  let build: ReturnType<typeof buildRelease>;
  let released: Library;
  let open: { close(): unknown }[];
  let options: (library: Library) => main.TenancyOptions;
  let name: string;
  let shop: string;
  let ran: string[];

  const keep = <T extends { close(): unknown }>(closable: T) => (open.unshift(closable), closable);
  const until = (count: number) => waitFor('the work', () => ran.length >= count);

  /** One service, whose instances share a tenant table. Its queue and its topic have its name. */
  async function start(library: Library, link?: Link, more?: main.TenancyOptions) {
    @Controller()
    class Handlers {
      constructor(@Inject(library.TenantContext) private readonly tenant: main.TenantContext) {}

      @Get() who() {
        return this.tenant.require().name;
      }

      @EventPattern<string>(name) hear(@Payload() text: string, @Ctx() context: unknown) {
        ran.push(`${text} as ${this.who()}`);
        const { noAck } = link?.server as { noAck?: boolean };
        if (context instanceof RmqContext && !noAck)
          context.getChannelRef().ack(context.getMessage());
      }
    }
    @Module({
      imports: [
        library.TenancyModule.forRoot({ ...options(library), ...more }),
        library.TenancyBullModule.forRoot(),
        library.TenancyMicroservicesModule.forRoot({
          onParked: ({ data, error }) => ran.push(`${data as string}: ${error.code}`),
        }),
        ClientsModule.register(link ? [clientOptions(link, { producerOnlyMode: true })] : []),
      ],
      controllers: [Handlers],
    })
    class Service {}
    const app = keep(
      await NestFactory.create(Service, { logger: false, forceCloseConnections: true }),
    );
    await app.listen(0, '127.0.0.1');
    const [context, jobs] = [app.get(library.TenantContext), app.get(library.TenantJobs)];
    const manager = app.get(library.TenantManager);
    const as = <T>(work: () => T) => context.run(shop, work);
    const process = ({ name: job }: { name: string }) =>
      ran.push(`${job} as ${context.require().name}`);
    return {
      as,
      manager,
      url: await app.getUrl(),
      db: app.get(DataSource),
      queue: keep(jobs.attach(new Queue(name, { connection }))),
      work: () => keep(new Worker(name, jobs.processor(process), { connection })),
      sign: () => as(() => app.get(library.TenantCarrier).headers({ audience: name })),
      consume: () => app.connectMicroservice(serverOptions(link!)).listen(),
      emit: (text: string) => {
        const client = app.get<ClientProxy>('CLIENT');
        const data = client instanceof ClientKafka ? { value: text, partition: 0 } : text;
        return as(() => lastValueFrom(client.emit(name, data)));
      },
      replace: async () => {
        await manager.remove(shop, { drop: true });
        await manager.create({ id: shop, name: 'second' });
      },
    };
  }

  async function startReleased(link?: Link, more?: main.TenancyOptions) {
    const old = await start(released, link, more);
    await old.manager.create({ id: shop, name: 'first' });
    return old;
  }

  beforeAll(() => {
    build = buildRelease();
    const parts = ['', '/integrations/bullmq', '/integrations/microservices'];
    released = Object.assign(
      {},
      ...parts.map((part) => jest.requireActual<object>(build.dist + part)),
    );
    expect(released.keepTenant).toBeUndefined();
  }, 300_000);

  afterAll(() => build?.remove());

  beforeEach(async () => {
    const cluster = sharedCluster('postgres');
    const box = await sandbox(cluster);
    [name, shop, open, ran] = [unique(), box.id('shop'), [], []];
    const cache = { type: 'ioredis', options: connection } as const;
    options = (library) => ({
      service: name,
      signing: { keys: [KEY] },
      tenants: library.tenantTable({ dataSource: 'registry' }),
      dataSources: {
        default: box.source({ isolation: 'schema', entities: [Note], cache }),
        registry: {
          type: 'postgres',
          url: cluster.primary.url({ database: box.database }),
          entities: [],
        },
      },
    });
  });

  afterEach(async () => {
    for (const closable of open) await closable.close();
    const queue = new Queue(name, { connection });
    await queue.obliterate({ force: true });
    await queue.close();
  });

  it("accepts its calls, and has its own accepted, until the tenant's id is reused", async () => {
    const [old, next] = [await startReleased(), await start(current)];
    const fromOld = await old.sign();
    expect(await outcomeOf(next.url, fromOld)).toBe('first');
    expect(await outcomeOf(old.url, await next.sign())).toBe('first');
    await next.replace();
    expect(await outcomeOf(next.url, fromOld)).toBe('TENANT_UNKNOWN');
  });

  it('opens its registry, hears of its changes, and leaves it able to boot', async () => {
    const old = await startReleased();
    const next = await start(current);
    const seen: string[] = [];
    next.manager.fleetEvents.subscribe(({ type, tenant }) => seen.push(`${type} ${tenant?.name}`));
    expect(await next.manager.page({ search: 'FIRST' })).toMatchObject({
      total: 1,
      items: [{ id: shop }],
    });
    const again = await start(released);
    const changes = [
      () => again.manager.suspend(shop),
      () => next.manager.resume(shop),
      () => old.manager.update(shop, { name: 'renamed' }),
      () => old.manager.remove(shop),
      () => again.manager.create({ id: `${shop}2`, name: 'second' }),
    ];
    for (const [index, change] of changes.entries()) {
      await change();
      await waitFor('its event', () => seen.length > index);
    }
    expect(seen).toEqual([
      'suspended first',
      'resumed first',
      'updated renamed',
      'removed renamed',
      'created second',
    ]);
  });

  it('takes the marks of its jobs and schedules for no request', async () => {
    const [old, next] = [await startReleased(), await start(current)];
    const jobs = await old.as(async () => [
      await old.queue.add('job', {}),
      await old.queue.upsertJobScheduler('yearly', { pattern: '0 0 1 1 *' }),
    ]);
    for (const job of jobs) {
      const { tenancy } = job.opts as { tenancy: Record<string, string> };
      expect(await outcomeOf(old.url, tenancy)).toBe('first');
      expect(await outcomeOf(next.url, tenancy)).toBe('TENANT_FORBIDDEN');
    }
  });

  describe.each([
    ['with signing', {}],
    ['without signing', { signing: undefined }],
  ])('%s', (_, more) => {
    const store = ({ as, queue }: Awaited<ReturnType<typeof start>>) =>
      as(async () => {
        await queue.add('job', {}, { jobId: 'one', deduplication: { id: 'one' } });
        await queue.upsertJobScheduler('scheduled', { every: 200 });
        await queue.add('repeated', {}, { repeat: { every: 200 } } as JobsOptions);
      });
    const ranAll = (owner: string) =>
      waitFor('the jobs', () =>
        ['job', 'scheduled', 'repeated'].every((job) => ran.includes(`${job} as ${owner}`)),
      );

    it('runs the jobs and schedules that it stored, and finds them by their ids', async () => {
      await store(await startReleased(undefined, more));
      const next = await start(current, undefined, more);
      expect(await next.as(async () => (await next.queue.getJob('one'))?.name)).toBe('job');
      expect(await next.as(() => next.queue.getJobSchedulers())).toHaveLength(2);
      const worker = next.work();
      await ranAll('first');
      await worker.close();

      await store(next);
      expect(await next.queue.getJobSchedulers()).toHaveLength(2);
      expect(ran.filter((run) => run.startsWith('job'))).toHaveLength(1);
    });

    it('has its own jobs and schedules run there', async () => {
      const old = await startReleased(undefined, more);
      await store(await start(current, undefined, more));
      old.work();
      await ranAll('first');
    });

    it('runs none that it stored for a tenant whose id it then reused, and stops the schedules', async () => {
      const old = await startReleased(undefined, more);
      await store(old);
      // A signature's expiry tells its age to the second.
      await sleep(1_000);
      await old.replace();
      const next = await start(current, undefined, more);
      next.work();
      await waitFor('the failed jobs', async () => (await next.queue.getFailedCount()) >= 3);
      expect([ran, await next.queue.getJobSchedulers()]).toEqual([[], []]);
    });
  });

  it("shares the query cache's ids with it", async () => {
    const [old, next] = [await startReleased(), await start(current)];
    const cache = { id: 'notes', milliseconds: 60_000 };
    const count = ({ as, db }: typeof old) =>
      as(async () => (await db.manager.find(Note, { cache })).length);
    expect(await count(next)).toBe(0);
    await old.as(() => old.db.manager.insert(Note, { text: 'new' }));
    expect(await count(old)).toBe(0);
    await old.as(() => old.db.queryResultCache!.remove(['notes']));
    expect(await count(next)).toBe(1);
  });

  for (const transport of TRANSPORTS.filter((each) => each !== GRPC)) {
    describeWith(transport.needs, `on ${transport.name}`, () => {
      const openLink = async () => {
        const link = await transport.open();
        keep({ close: () => link.remove?.() });
        return link;
      };

      it.each(['to it', 'from it'])('has a message go %s', async (way) => {
        const link = await openLink();
        const [from, to] = way === 'to it' ? [current, released] : [released, current];
        const receiver = await start(to, link);
        await receiver.manager.create({ id: shop, name: 'first' });
        await receiver.consume();
        await (await start(from, link)).emit('event');
        await until(1);
        expect(ran).toEqual(['event as first']);
      });

      if (transport !== KAFKA && transport !== RABBITMQ) return;
      it('handles what it stored, but not for a tenant whose id was reused since', async () => {
        const link = await openLink();
        const old = await startReleased(link);
        await old.emit('of the first');
        const next = await start(current, link);
        await next.sign();
        await next.replace();
        await sleep(1_100);
        await waitFor('the change', async () => (await old.manager.get(shop))?.name === 'second');
        await old.emit('of the second');
        await next.consume();
        await until(2);
        expect(ran.sort()).toEqual(['of the first: TENANT_UNKNOWN', 'of the second as second']);
      });
    });
  }
});
