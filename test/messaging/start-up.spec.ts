import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { HttpModule, HttpService } from '@nestjs/axios';
import { BullModule, getQueueToken } from '@nestjs/bullmq';
import { Controller, Injectable, type MiddlewareConsumer, Module } from '@nestjs/common';
import {
  Client,
  type ClientProxy,
  ClientsModule,
  EventPattern,
  MessagePattern,
  Payload,
} from '@nestjs/microservices';
import { context, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { BasicTracerProvider, type ReadableSpan } from '@opentelemetry/sdk-trace-base';
import type { Queue } from 'bullmq';
import { ForEachTenant, TenantContext, TenantManager } from 'nestjs-typeorm-tenancy';
import { TenancyBullModule } from 'nestjs-typeorm-tenancy/bullmq';
import { TenantHttpModule } from 'nestjs-typeorm-tenancy/http';
import { TenancyMicroservicesModule } from 'nestjs-typeorm-tenancy/microservices';
import { TenancyTelemetryModule } from 'nestjs-typeorm-tenancy/opentelemetry';
import { lastValueFrom } from 'rxjs';
import { boot } from '../support/app';
import { BROKER_PORTS, describeWith, waitFor } from '../support/servers';
import { KEY, senderOptions } from './fixtures';
import { bootReceiver, bootSender, clientOptions, serverOptions } from './services';
import { RABBITMQ, TCP, unique } from './transports';

let open: { close(): unknown }[];
const keep = <T extends { close(): unknown }>(closable: T) => (open.unshift(closable), closable);

beforeEach(() => void (open = []));
afterEach(async () => {
  for (const closable of open) await closable.close();
});

@Controller()
class Who {
  static heard: string[] = [];
  constructor(private readonly tenant: TenantContext) {}

  @MessagePattern('who') who() {
    return this.tenant.get()?.id ?? 'nobody';
  }

  @EventPattern<string>('tell') tell(@Payload() text: string) {
    Who.heard.push(`${text} as ${this.who()}`);
  }
}

describeWith(['redis', 'rabbitmq'], 'work that starts before any lifecycle hook', () => {
  it('sends its tenant with jobs, messages and HTTP calls: from a factory, and from a backlog', async () => {
    const echo = keep(
      createServer(({ headers }, response) => response.end(headers['x-tenant-id'])),
    );
    await once(echo.listen(0, '127.0.0.1'), 'listening');
    const origin = `http://127.0.0.1:${(echo.address() as AddressInfo).port}`;
    const [downstream, backlog, name] = [await TCP.open(), await RABBITMQ.open(), unique()];
    keep({ close: () => backlog.remove?.() });
    keep(await bootReceiver(downstream, senderOptions(KEY), Who));
    const sender = keep(await bootSender(backlog, KEY));
    await sender.as('b', () => lastValueFrom(sender.client.emit('work', {})));
    const seen: Record<string, unknown> = {};
    const swept: unknown[] = [];

    class Outside {
      constructor(
        private readonly queue: Queue,
        private readonly client: ClientProxy,
        private readonly http: HttpService,
      ) {}

      async call() {
        const job = await this.queue.add('job', {}, { jobId: 'one' });
        await job.remove();
        const answer = await lastValueFrom(this.http.get(origin));
        return [job.id, await lastValueFrom(this.client.send('who', {})), answer.data];
      }
    }

    @Controller()
    class Consumer {
      constructor(
        private readonly outside: Outside,
        private readonly tenant: TenantContext,
      ) {}

      @EventPattern<string>('work') async work() {
        await this.sweep();
        seen.backlog = await this.outside.call();
      }

      @ForEachTenant() sweep() {
        return Promise.resolve(swept.push(this.tenant.require().id));
      }
    }

    const slowly = <T>(options: T) => ({
      useFactory: () => new Promise<T>((resolve) => setTimeout(resolve, 20, options)),
    });
    const { name: _, ...client } = clientOptions(downstream);
    const test = await boot(senderOptions(KEY), {
      imports: [
        BullModule.forRootAsync(
          slowly({ connection: { host: '127.0.0.1', port: BROKER_PORTS.redis } }),
        ),
        BullModule.registerQueue({ name }),
        ClientsModule.registerAsync([{ name: 'CLIENT', ...slowly(client) }]),
        HttpModule.register({}),
        TenancyBullModule.forRoot(),
        TenancyMicroservicesModule.forRoot(),
        TenantHttpModule.forRoot({ origins: { [origin]: 'echo' } }),
      ],
      controllers: [Consumer],
      providers: [
        {
          provide: Outside,
          inject: [TenantContext, getQueueToken(name), 'CLIENT', HttpService],
          async useFactory(tenant: TenantContext, ...rest: [Queue, ClientProxy, HttpService]) {
            const outside = new Outside(...rest);
            seen.factory = await tenant.run('a', () => outside.call());
            return outside;
          },
        },
      ],
      async configure(app) {
        app.connectMicroservice(serverOptions(backlog));
        await app.startAllMicroservices();
        await waitFor('the backlog', () => 'backlog' in seen, 20_000).catch(() => undefined);
        seen.beforeInit = 'backlog' in seen;
      },
    });
    keep(test);
    keep({ close: () => test.app.get<Queue>(getQueueToken(name)).obliterate({ force: true }) });
    expect(seen).toEqual({
      factory: ['a~one', 'a', 'a'],
      backlog: ['b~one', 'b', 'b'],
      beforeInit: true,
    });
    expect(swept).toEqual(['a', 'b', 'gone']);
  });
});

describe('a hybrid app', () => {
  it('sends the tenant through a @Client() from the moment that Nest has made it', async () => {
    const link = await TCP.open();
    keep(await bootReceiver(link, senderOptions(KEY), Who));
    let answer: unknown;

    @Injectable()
    class Holder {
      @Client(clientOptions(link)) client!: ClientProxy;
    }

    @Module({ providers: [Holder] })
    class Early {
      constructor(
        private readonly holder: Holder,
        private readonly tenant: TenantContext,
      ) {}

      async configure(_: MiddlewareConsumer) {
        answer = await this.tenant.run('a', () =>
          lastValueFrom(this.holder.client.send('who', {})),
        );
      }
    }
    keep(
      await boot(senderOptions(KEY), { imports: [TenancyMicroservicesModule.forRoot(), Early] }),
    );
    expect(answer).toBe('a');
  });

  it('handles an event from the seed hook once the tenant is active', async () => {
    const link = await TCP.open();
    const test = keep(
      await boot(
        {
          tenants: [],
          authorize: 'none',
          async seed(_, app) {
            await lastValueFrom(
              app.get<ClientProxy>('CLIENT', { strict: false }).emit('tell', 'seeded'),
            );
            await waitFor('the hold', () => test.logs.join().includes('still being created'));
          },
        },
        {
          imports: [
            TenancyMicroservicesModule.forRoot({ retryDelayMs: 600_000 }),
            ClientsModule.register([clientOptions(link)]),
          ],
          controllers: [Who],
          configure: (app) => (
            app.connectMicroservice(serverOptions(link)),
            app.startAllMicroservices()
          ),
        },
      ),
    );
    await test.app.get(TenantManager).create({ id: 'new' });
    await waitFor('the event', () => Who.heard.length > 0);
    expect(Who.heard).toEqual(['seeded as new']);
  });

  it("puts a message's tenant on the active span", async () => {
    const link = await TCP.open();
    const span = new BasicTracerProvider().getTracer('test').startSpan('consume');
    context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
    keep({ close: () => context.disable() });
    const options = {
      imports: [TenancyMicroservicesModule.forRoot(), TenancyTelemetryModule.forRoot()],
      controllers: [Who],
    };
    keep(
      await boot(senderOptions(KEY), {
        ...options,
        configure(app) {
          const server = app.connectMicroservice(serverOptions(link)) as never as {
            getTransportServer(): { setOnProcessingStartHook(hook: unknown): void };
          };
          server
            .getTransportServer()
            .setOnProcessingStartHook((_id: unknown, _context: unknown, done: () => unknown) =>
              context.with(trace.setSpan(context.active(), span), done),
            );
          return app.startAllMicroservices();
        },
      }),
    );
    const { as, client } = keep(await bootSender(link, KEY));
    await as('b', () => lastValueFrom(client.send('who', {})));
    expect((span as unknown as ReadableSpan).attributes).toEqual({ 'tenancy.tenant.id': 'b' });
  });
});
