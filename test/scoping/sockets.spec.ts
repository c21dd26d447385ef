import { once } from 'node:events';
import { CACHE_MANAGER, CacheModule } from '@nestjs/cache-manager';
import { type INestApplication, Inject } from '@nestjs/common';
import { IoAdapter } from '@nestjs/platform-socket.io';
import { WsAdapter } from '@nestjs/platform-ws';
import { SubscribeMessage, WebSocketGateway, WebSocketServer } from '@nestjs/websockets';
import { createAdapter } from '@socket.io/redis-adapter';
import { Emitter } from '@socket.io/redis-emitter';
import type { Cache } from 'cache-manager';
import { Redis } from 'ioredis';
import {
  fromQuery,
  fromUser,
  type TenancyOptions,
  TenantContext,
  TenantManager,
} from 'nestjs-typeorm-tenancy';
import type { Server, Socket } from 'socket.io';
import { io } from 'socket.io-client';
import { WebSocket, type WebSocketServer as WsServer } from 'ws';
import { boot, type BootOptions, type TestApp } from '../support/app';
import { BROKER_PORTS, describeWith, waitFor } from '../support/servers';

@WebSocketGateway()
class Gateway {
  @WebSocketServer() server: Server;

  async handleConnection(client: Socket) {
    if (!client.nsp) return;
    await client.join('orders');
    if (client.handshake.query.late) client.data.user = { late: true };
    client.on('relay', (text: string) => client.to('orders').emit('news', text));
    client.on('join', (room: string, done: () => void) => (void client.join(room), done()));
  }

  handleDisconnect(client: Socket) {
    if (client.handshake?.query.loud) this.server.emit('news', 'left');
  }

  @SubscribeMessage('rooms') rooms(client: Socket) {
    return [...client.rooms].slice(1);
  }
}

const closers: (() => unknown)[] = [];
afterEach(async () => {
  for (const close of closers.splice(0).reverse()) await close();
});

const options: TenancyOptions = {
  tenants: [{ id: 'a' }, { id: 'b' }],
  resolvers: [fromQuery('tenant')],
  authorize: (_, { user, executionContext }) => {
    const { handshake } = executionContext.getArgByIndex<Partial<Socket>>(0);
    return Promise.resolve(user !== undefined || !handshake?.query.stranger);
  },
};

async function start(more: BootOptions = {}) {
  const test = await boot(options, {
    listen: 'express',
    ...more,
    providers: [Gateway, ...(more.providers ?? [])],
  });
  closers.push(test.close);
  return { ...test, server: test.app.get(Gateway).server };
}

async function connect({ url }: TestApp, query: Record<string, string>, namespace = '') {
  const socket = io(url + namespace, {
    query,
    forceNew: true,
    transports: ['websocket'],
    reconnectionDelay: 20,
  });
  const heard: string[] = [];
  socket.on('news', (text: string) => heard.push(text));
  closers.push(() => socket.close());
  await new Promise((resolve) => socket.once('connect', () => resolve(undefined)));
  if (!namespace) await socket.emitWithAck('join', 'lobby');
  return { socket, heard };
}

/** What each client has heard, once a broadcast to all has reached them. */
async function heardBy(
  server: { emit(event: string, text: string): unknown },
  ...clients: { heard: string[] }[]
) {
  server.emit('news', 'end');
  await waitFor('the end', () => clients.every(({ heard }) => heard.includes('end')));
  return clients.map(({ heard }) => heard.splice(0).filter((text) => text !== 'end'));
}

describe.each(['express', 'fastify'] as const)('socket.io on %s', (listen) => {
  it.each<[string, (server: Server) => unknown]>([
    ['a room', (server) => server.to('orders').emit('news', 'own')],
    ['rooms', (server) => server.to(['orders', 'lobby']).except('other').emit('news', 'own')],
    ['all', (server) => server.emit('news', 'own')],
    ['all, with an answer', (server) => server.timeout(50).emit('news', 'own', () => undefined)],
    ['each socket', (server) => server.sockets.sockets.forEach((each) => each.emit('news', 'own'))],
    [
      'fetched sockets',
      async (server) => (await server.fetchSockets()).map((each) => each.emit('news', 'own')),
    ],
  ])("sends to %s only the tenant's authorized sockets", async (_, emit) => {
    const test = await start({ listen });
    const queries: Record<string, string>[] = [
      { tenant: 'a' },
      { tenant: 'b' },
      { tenant: 'a', stranger: '1' },
      { tenant: 'unknown' },
      {},
    ];
    const clients = await Promise.all(queries.map((query) => connect(test, query)));
    await test.as('a', () => emit(test.server));
    expect(await heardBy(test.server, ...clients)).toEqual([['own'], [], [], [], []]);
  });
});

describe('socket.io', () => {
  let test: Awaited<ReturnType<typeof start>>;
  let a: Awaited<ReturnType<typeof connect>>;
  let b: typeof a;
  const emit = (id: string, room: string) =>
    test.as(id, () => test.server.to(room).emit('news', id));

  beforeEach(async () => {
    const configure = (app: INestApplication) =>
      app.useWebSocketAdapter(
        new (class extends IoAdapter {
          override createIOServer = (port: number) =>
            super.createIOServer(port, { connectionStateRecovery: {} } as never);
        })(app),
      );
    test = await start({ configure });
    [a, b] = [await connect(test, { tenant: 'a' }), await connect(test, { tenant: 'b' })];
  });

  it('sends to every tenant in runWithoutTenant()', async () => {
    const context = test.app.get(TenantContext);
    await test.as('a', () =>
      context.runWithoutTenant(() => test.server.to('orders').emit('news', 'all')),
    );
    expect(await heardBy(test.server, a, b)).toEqual([['all'], ['all']]);
  });

  it("keeps a socket's own listener to its tenant", async () => {
    const other = await connect(test, { tenant: 'a' });
    other.socket.emit('relay', 'of a');
    await waitFor('the relay', () => a.heard.length > 0);
    expect(await heardBy(test.server, a, b)).toEqual([['of a'], []]);
  });

  it('sends to no one from the listener of a socket whose tenant is unknown', async () => {
    const { socket } = await connect(test, { tenant: 'unknown' });
    await socket.emit('relay', 'of no one').emitWithAck('join', 'lobby');
    expect(await heardBy(test.server, a, b)).toEqual([[], []]);
  });

  it('tells no other tenant that a suspended tenant has left', async () => {
    const { socket } = await connect(test, { tenant: 'a', loud: '1' });
    await test.app.get(TenantManager).suspend('a');
    await waitFor('the close', () => socket.disconnected);
    expect(await heardBy(test.server, b)).toEqual([[]]);
  });

  it('admits a socket whose user handleConnection has signed in', async () => {
    const late = await connect(test, { tenant: 'a', stranger: '1', late: '1' });
    await emit('a', 'orders');
    expect(await heardBy(test.server, late)).toEqual([['a']]);
  });

  it("shows only the app's rooms, and joins no hidden one that a client names", async () => {
    const joined: string[] = [];
    test.server.sockets.adapter.on('join-room', (room: string) => joined.push(room));
    for (const room of ['@tenant:b@:', '@tenant:b@:#orders', 'x#y'])
      await a.socket.emitWithAck('join', room);
    expect([await a.socket.emitWithAck('rooms'), joined]).toEqual([
      ['orders', 'lobby', 'x#y'],
      ['x#y'],
    ]);
    await emit('b', 'orders');
    await test.as('b', () => test.server.emit('news', 'b'));
    expect(await heardBy(test.server, a, b)).toEqual([[], ['b', 'b']]);
  });

  it("joins, leaves and disconnects only the tenant's sockets", async () => {
    await test.as('a', () => (test.server.socketsJoin('vip'), test.server.socketsLeave('orders')));
    for (const room of ['vip', 'orders']) for (const id of ['a', 'b']) await emit(id, room);
    expect(await heardBy(test.server, a, b)).toEqual([['a'], ['b']]);
    await test.as('a', () => test.server.disconnectSockets());
    expect([...test.server.sockets.sockets.keys()]).toEqual([b.socket.id]);
  });

  it.each([['/plain'], [/^\/dyn-\d$/]])(
    'keeps apart the namespace %s, which has no gateway',
    async (name) => {
      const namespace = test.server.of(name);
      let connected = 0;
      namespace.on(
        'connection',
        (socket) => (connected++, socket.broadcast.emit('news', 'joined')),
      );
      const path = typeof name === 'string' ? name : '/dyn-1';
      const clients = [];
      for (const tenant of ['a', 'b', 'a']) clients.push(await connect(test, { tenant }, path));
      await waitFor('the connections', () => connected === 3);
      await test.as('b', () => namespace.emit('news', 'b'));
      expect(await heardBy(namespace, ...clients)).toEqual([['joined'], ['b'], []]);
    },
  );

  it('gives a recovered connection what it missed of its own tenant', async () => {
    await heardBy(test.server, a, b);
    a.socket.io.reconnection(false);
    a.socket.io.engine.close();
    await waitFor('the loss', () => test.server.sockets.sockets.size === 1);
    for (const id of ['a', 'b']) await emit(id, 'orders');
    await a.socket.connect().emitWithAck('join', 'lobby');
    await emit('a', 'orders');
    expect([a.socket.recovered, await heardBy(test.server, a)]).toEqual([true, [['a', 'a']]]);
  });
});

describe('a gateway that signs its user in when a socket connects', () => {
  @WebSocketGateway()
  class Chat {
    @WebSocketServer() server: Server;

    constructor(@Inject(CACHE_MANAGER) private readonly cache: Cache) {}

    async handleConnection(client: Socket) {
      const { tenant } = client.handshake.query;
      client.data.user = { tenant };
      await client.join('chat');
      this.server.to('chat').emit('news', `${String(tenant)} joined`);
      await this.cache.set('last', tenant);
      client.on('join', (_, done: () => void) => done());
    }
  }

  it.each([
    ['its user', fromUser('tenant')],
    ['its handshake', fromQuery('tenant')],
  ])('broadcasts and caches for the tenant of %s', async (_, resolver) => {
    const test = await boot(
      { ...options, resolvers: [resolver], authorize: (_, { user }) => user !== undefined },
      { listen: 'express', imports: [CacheModule.register()], providers: [Chat] },
    );
    closers.push(test.close);
    const clients = [];
    for (const tenant of ['a', 'b', 'unknown']) clients.push(await connect(test, { tenant }));
    expect(await heardBy(test.app.get(Chat).server, ...clients)).toEqual([
      ['a joined'],
      ['b joined'],
      [],
    ]);
    const cache = test.app.get<Cache>(CACHE_MANAGER);
    expect(await test.as('a', () => cache.get('last'))).toBe('a');
  });
});

describeWith('redis', 'socket.io on Redis', () => {
  it('keeps tenants apart across instances, and from an emitter', async () => {
    const key = `test-${Math.random()}`;
    const redis = () => {
      const client = new Redis(BROKER_PORTS.redis, '127.0.0.1');
      closers.unshift(() => client.quit());
      return client;
    };
    const emitter = new Emitter(redis(), { key });
    const [one, two] = [
      await start({ providers: [{ provide: Emitter, useValue: emitter }] }),
      await start(),
    ];
    for (const { server } of [one, two]) server.adapter(createAdapter(redis(), redis(), { key }));
    await waitFor('both', async () => (await one.server.sockets.adapter.serverCount()) === 2);
    const clients = [await connect(two, { tenant: 'a' }), await connect(two, { tenant: 'b' })];

    for (const sender of [one.server, emitter, emitter.of('/')]) {
      await one.as(
        'a',
        () => (sender.to('orders').emit('news', 'room'), sender.emit('news', 'all')),
      );
      expect(await heardBy(sender, ...clients)).toEqual([['room', 'all'], []]);
    }
    const fetched = await one.as('b', () => one.server.in('orders').fetchSockets());
    expect(fetched.map(({ id, rooms }) => [id, rooms.size])).toEqual([[clients[1]!.socket.id, 3]]);
    await one.as('a', () => emitter.disconnectSockets());
    await waitFor('the close', () => clients[0]!.socket.disconnected);
    expect(await heardBy(emitter, clients[1]!)).toEqual([[]]);
  });
});

describe('ws', () => {
  it("skips other tenants' sockets in a loop over all", async () => {
    const test = await start({ configure: (app) => app.useWebSocketAdapter(new WsAdapter(app)) });
    const clients = [];
    for (const tenant of ['a', 'b']) {
      const socket = new WebSocket(`${test.url.replace('http', 'ws')}?tenant=${tenant}`);
      const heard: string[] = [];
      socket.on('message', (text: Buffer) => heard.push(text.toString()));
      closers.push(() => socket.close());
      await once(socket, 'open');
      clients.push({ heard });
    }
    const emit = (_: string, text: string) =>
      (test.server as unknown as WsServer).clients.forEach((client) => client.send(text));
    await test.as('a', () => emit('news', 'own'));
    expect(await heardBy({ emit }, ...clients)).toEqual([['own'], []]);
  });
});
