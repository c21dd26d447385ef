import { Metadata, type ServerDuplexStream, status } from '@grpc/grpc-js';
import { Controller, Inject, Injectable } from '@nestjs/common';
import {
  type ClientGrpc,
  ClientsModule,
  GrpcMethod,
  GrpcStreamCall,
  GrpcStreamMethod,
} from '@nestjs/microservices';
import { TenantContext } from 'nestjs-typeorm-tenancy';
import { TenancyMicroservicesModule } from 'nestjs-typeorm-tenancy/microservices';
import { interval, lastValueFrom, map, type Observable, take, toArray } from 'rxjs';
import { boot, type TestApp } from '../support/app';
import { KEY, senderOptions } from './fixtures';
import { bootReceiver, bootSender, clientOptions, codeFrom, type Sender } from './services';
import { GRPC, type Link } from './transports';

type Replies = Observable<{ tenant: string }>;
type NotesService = Record<
  'ask' | 'watch' | 'chat' | 'raw',
  (request: object, metadata?: Metadata) => Replies
>;

const thrice = () => interval(10).pipe(take(3));

@Controller()
class Notes {
  constructor(private readonly tenant: TenantContext) {}

  @GrpcMethod()
  ask() {
    return { tenant: this.tenant.require().id };
  }

  @GrpcMethod()
  watch() {
    return thrice().pipe(map(() => this.ask()));
  }

  @GrpcStreamMethod()
  chat(notes: Observable<unknown>) {
    return notes.pipe(map(() => this.ask()));
  }

  @GrpcStreamCall()
  raw(call: ServerDuplexStream<unknown, unknown>) {
    call.on('data', () => call.write({ tenant: this.tenant.get()?.id }));
    call.on('end', () => call.end());
  }
}

describe('gRPC', () => {
  let link: Link;
  let receiver: TestApp;
  let sender: Sender<ClientGrpc>;
  let notes: NotesService;

  const tenantsIn = async (replies: Replies) =>
    (await lastValueFrom(replies.pipe(toArray()))).map(({ tenant }) => tenant);

  beforeAll(async () => {
    link = await GRPC.open();
    receiver = await bootReceiver(link, senderOptions(KEY), Notes);
    sender = await bootSender<ClientGrpc>(link, KEY);
    notes = sender.client.getService<NotesService>('Notes');
  });

  afterAll(async () => {
    await sender?.close();
    await receiver?.close();
  });

  it.each(['watch', 'chat', 'raw'] as const)(
    'keeps streams of A and B apart on one connection (%s)',
    async (method) => {
      const request = () => (method === 'watch' ? {} : thrice().pipe(map(() => ({}))));
      const stream = (id: string) => sender.as(id, () => tenantsIn(notes[method](request())));
      expect(await Promise.all([stream('a'), stream('b')])).toEqual([
        ['a', 'a', 'a'],
        ['b', 'b', 'b'],
      ]);
    },
  );

  it('answers a refusal with the matching status', async () => {
    await expect(tenantsIn(notes.ask({}))).rejects.toMatchObject({ code: status.INVALID_ARGUMENT });
  });

  it('sends the current tenant, not that of metadata which is passed on', async () => {
    const metadata = new Metadata();
    metadata.set('x-tenant-id', 'b');
    expect(await sender.as('a', () => tenantsIn(notes.ask({}, metadata)))).toEqual(['a']);
    expect(metadata.get('x-tenant-id')).toEqual(['b']);
  });

  it('refuses a service that was taken before the app had started', async () => {
    @Injectable()
    class Early {
      readonly notes: NotesService;
      constructor(@Inject('CLIENT') client: ClientGrpc) {
        this.notes = client.getService('Notes');
      }
    }
    const early = await boot(senderOptions(KEY), {
      imports: [
        TenancyMicroservicesModule.forRoot(),
        ClientsModule.register([clientOptions(link)]),
      ],
      providers: [Early],
    });
    const code = await codeFrom(early.as('a', () => tenantsIn(early.app.get(Early).notes.ask({}))));
    await early.close();
    expect(code).toBe('OPTIONS_INVALID');
  });
});
