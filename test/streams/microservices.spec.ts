import type { ServerDuplexStream } from '@grpc/grpc-js';
import { Controller, Get, Inject } from '@nestjs/common';
import {
  type ClientGrpc,
  ClientKafka,
  ClientProxy,
  ClientsModule,
  GrpcMethod,
  GrpcStreamCall,
  MessagePattern,
  Payload,
} from '@nestjs/microservices';
import { fromHeader, TenantContext, TenantManager } from 'nestjs-typeorm-tenancy';
import { TenancyMicroservicesModule } from 'nestjs-typeorm-tenancy/microservices';
import { map, NEVER, type Observable, startWith } from 'rxjs';
import { outcomeOf } from '../http/fixtures';
import { senderOptions } from '../messaging/fixtures';
import { bootReceiver, bootSender, clientOptions, serverOptions } from '../messaging/services';
import type { RpcFailure, Sender } from '../messaging/services';
import { GRPC, type Link, RABBITMQ, TCP, TRANSPORTS, unique } from '../messaging/transports';
import { boot, type TestApp } from '../support/app';
import { describeWith, waitFor } from '../support/servers';
import { feedOptions, Feeds, FOREIGN } from './feeds';

type Service = Record<'watch' | 'raw', (request: object) => Observable<{ text: string }>>;

for (const transport of TRANSPORTS.filter((each) => each !== RABBITMQ)) {
  describeWith(['postgres', ...transport.needs], `a stream of replies on ${transport.name}`, () => {
    const FOLLOW = unique();
    let link: Link;
    let receiver: TestApp;
    let sender: Sender;
    let feeds: Feeds;

    @Controller()
    class FeedsController {
      constructor(private readonly feeds: Feeds) {}

      @(transport === GRPC ? GrpcMethod('Notes', 'Watch') : MessagePattern(FOLLOW))
      follow(@Payload() { text }: { text: string }) {
        return this.feeds.of(text).pipe(map((rows) => ({ text: rows })));
      }

      @(transport === GRPC ? GrpcStreamCall('Notes', 'Raw') : () => undefined)
      raw(call: ServerDuplexStream<unknown, unknown>) {
        call.on('data', (note) => call.write(note));
      }
    }

    const service = () => (sender.client as unknown as ClientGrpc).getService<Service>('Notes');
    const emit = (id: string) => receiver.as(id, () => feeds.changed.next(''));
    async function listen(id: string, call: () => Observable<{ text: string }>) {
      const heard: string[] = [];
      const error = ({ details, message }: RpcFailure) => heard.push(details ?? message);
      await sender.as(
        id,
        () => void call().subscribe({ next: ({ text }) => heard.push(text), error }),
      );
      return (count: number) => waitFor('replies', () => heard.length >= count).then(() => heard);
    }
    const follow = (id: string, text: string) =>
      listen(id, () =>
        transport === GRPC ? service().watch({ text }) : sender.client.send(FOLLOW, { text }),
      );

    beforeAll(async () => {
      link = await transport.open();
      receiver = await boot(await feedOptions(), {
        imports: [TenancyMicroservicesModule.forRoot()],
        controllers: [FeedsController],
        providers: [Feeds],
        configure: (app) => (
          app.connectMicroservice(serverOptions(link)),
          app.startAllMicroservices()
        ),
      });
      feeds = receiver.app.get(Feeds);
      for (const id of ['a', 'b'])
        await receiver.app.get(TenantManager).create({ id, name: `rows of ${id}` });
      sender = await bootSender(link);
      if (sender.client instanceof ClientKafka) sender.client.subscribeToResponseOf(FOLLOW);
    });

    beforeEach(async () => {
      feeds.changed.complete();
      feeds.reset();
      await receiver.app.get(TenantManager).resume('a');
    });

    afterAll(async () => {
      feeds?.changed.complete();
      await sender?.close();
      await receiver?.close();
      await link?.remove?.();
    });

    it('gives its own data, and ends with the fix when another tenant wakes it', async () => {
      const heard = await follow('a', 'plain');
      await feeds.subscribed();
      await emit('a');
      await heard(1);
      await emit('b');
      expect(await heard(2)).toEqual(['rows of a', expect.stringMatching(FOREIGN)]);
    });

    it('gives its own data with keepTenant(), and ends when its tenant is suspended', async () => {
      const heard = await follow('a', 'kept');
      await feeds.subscribed();
      await emit('b');
      await heard(1);
      await receiver.app.get(TenantManager).suspend('a');
      expect(await heard(2)).toEqual(['rows of a', expect.stringContaining('TENANT_SUSPENDED')]);
      await feeds.unsubscribed();
    });

    if (transport !== GRPC) return;
    it('ends a call that its handler works on directly, when its tenant is suspended', async () => {
      const heard = await listen('a', () => service().raw(NEVER.pipe(startWith({ text: 'echo' }))));
      await heard(1);
      await receiver.app.get(TenantManager).suspend('a');
      expect(await heard(2)).toEqual(['echo', expect.stringContaining('TENANT_SUSPENDED')]);
    });
  });
}

describe('a client in an app without TenancyMicroservicesModule', () => {
  @Controller()
  class Echo {
    @MessagePattern('echo') echo(@Payload() text: string) {
      return text;
    }
  }

  @Controller()
  class Relay {
    constructor(
      @Inject('CLIENT') private readonly client: ClientProxy,
      private readonly context: TenantContext,
    ) {}

    @Get() relay() {
      return this.client.send('echo', 'to').pipe(map((to) => `${to} ${this.context.get()?.id}`));
    }
  }

  it('gives each tenant its reply, on the socket that the first one opened', async () => {
    const link = await TCP.open();
    const receiver = await bootReceiver(link, senderOptions(), Echo);
    const relay = await boot(
      { ...senderOptions(), resolvers: [fromHeader()], authorize: 'none' },
      {
        listen: 'express',
        imports: [ClientsModule.register([clientOptions(link)])],
        controllers: [Relay],
      },
    );
    const ask = (id: string) => outcomeOf(relay.url, { 'x-tenant-id': id });
    const answers = [await ask('a'), await ask('b')];
    await relay.close();
    await receiver.close();
    expect(answers).toEqual(['to a', 'to b']);
  });
});
