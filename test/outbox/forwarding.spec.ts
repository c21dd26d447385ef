import { BullModule, InjectQueue, Processor, WorkerHost } from '@nestjs/bullmq';
import { Controller, Inject, Injectable, Post, Scope } from '@nestjs/common';
import { ClientProxy, ClientsModule, EventPattern } from '@nestjs/microservices';
import { context, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { BasicTracerProvider } from '@opentelemetry/sdk-trace-base';
import { Queue } from 'bullmq';
import { ClsServiceManager } from 'nestjs-cls';
import { fromHeader, TenantCarrier, TenantContext, TenantScoped } from 'nestjs-typeorm-tenancy';
import { TenancyBullModule } from 'nestjs-typeorm-tenancy/bullmq';
import { TenancyMicroservicesModule } from 'nestjs-typeorm-tenancy/microservices';
import { OnOutbox, Outbox } from 'nestjs-typeorm-tenancy/outbox';
import { clientOptions, serverOptions } from '../messaging/services';
import { TCP, unique } from '../messaging/transports';
import { BROKER_PORTS, describeWith, waitFor } from '../support/servers';
import { KEY, newWorld } from './world';

const traceId = () => trace.getActiveSpan()?.spanContext().traceId;

describeWith(['postgres', 'redis'], 'Handlers of the outbox', () => {
  beforeAll(() => {
    context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
    trace.setGlobalTracerProvider(new BasicTracerProvider());
  });
  afterAll(() => [context, trace].forEach((api) => api.disable()));

  it("forward to a client and a queue in one line, with the tenant's signature and the trace", async () => {
    const [world, link, queueName] = [await newWorld('postgres'), await TCP.open(), unique()];
    const arrived: unknown[][] = [];

    @Injectable()
    class Forwarder {
      constructor(
        @Inject('CLIENT') private readonly client: ClientProxy,
        @InjectQueue(queueName) private readonly queue: Queue,
      ) {}
      @OnOutbox('placed') toClient(payload: object) {
        return this.client.emit('placed', payload);
      }
      @OnOutbox('placed') toQueue(payload: object) {
        return this.queue.add('placed', payload, { removeOnComplete: true });
      }
    }
    @Controller()
    class Receiver {
      constructor(private readonly tenants: TenantContext) {}
      @EventPattern('placed') onPlaced(payload: object) {
        arrived.push(['event', this.tenants.require().id, payload, traceId()]);
      }
    }
    @Processor(queueName)
    class Jobs extends WorkerHost {
      constructor(private readonly tenants: TenantContext) {
        super();
      }
      process({ data }: { data: object }) {
        return Promise.resolve(arrived.push(['job', this.tenants.require().id, data, traceId()]));
      }
    }

    const app = await world.instance({
      tenancy: { signing: { keys: [KEY], required: true } },
      imports: [
        TenancyMicroservicesModule.forRoot(),
        TenancyBullModule.forRoot(),
        ClientsModule.register([clientOptions(link)]),
        BullModule.registerQueue({
          name: queueName,
          connection: { host: '127.0.0.1', port: BROKER_PORTS.redis },
        }),
      ],
      providers: [Forwarder, Jobs],
      controllers: [Receiver],
      configure(nest) {
        nest.connectMicroservice(serverOptions(link));
        return nest.startAllMicroservices();
      },
    });
    const [a, b] = [await app.create('row'), await app.create('database')];
    const traced = await trace.getTracer('test').startActiveSpan('request', async () => {
      await app.add(a, { id: 1 }, undefined, 'placed');
      return traceId();
    });
    await app.add(b, { id: 2 }, undefined, 'placed');
    await waitFor('all', () => arrived.length === 4);
    expect(traced).toMatch(/^[0-9a-f]{32}$/);
    expect(arrived.sort()).toEqual([
      ['event', b, { id: 2 }, undefined],
      ['event', a, { id: 1 }, traced],
      ['job', b, { id: 2 }, undefined],
      ['job', a, { id: 1 }, traced],
    ]);
  });

  it("get neither another message's values in nestjs-cls, nor more trust than the sender had", async () => {
    const world = await newWorld('postgres');
    const cls = ClsServiceManager.getClsService();
    const found: unknown[] = [];
    @Controller()
    class LogIn {
      constructor(private readonly outbox: Outbox) {}
      @Post() @TenantScoped({ authorize: false }) logIn() {
        return this.outbox.add('note', 'named');
      }
    }
    const app = await world.instance({
      listen: 'express',
      controllers: [LogIn],
      tenancy: { signing: { keys: [KEY] }, resolvers: [fromHeader()], authorize: () => false },
      handle({ payload }) {
        const headers = app.app.get(TenantCarrier).headers({ audience: 'billing' });
        found.push([payload, 'x-tenant-signature' in headers, cls.get('left')]);
        cls.set('left', 'behind');
      },
    });
    const id = await app.create('row');
    await fetch(app.url, { method: 'POST', headers: { 'x-tenant-id': id } });
    await app.drained();
    await app.addMany(id, 2);
    await app.drained();
    expect(found).toEqual([
      ['named', false, undefined],
      [0, true, undefined],
      [1, true, undefined],
    ]);
  });

  it('must be singletons', async () => {
    @Injectable({ scope: Scope.REQUEST })
    class PerRequest {
      @OnOutbox('note') handle() {}
    }
    const world = await newWorld('postgres');
    let close = () => Promise.resolve();
    const booting = world.instance({
      providers: [PerRequest],
      configure: (app) => void (close = () => app.close()),
    });
    await expect(booting).rejects.toThrow('PerRequest.handle() is not on a singleton');
    await close();
  });
});
