import { once } from 'node:events';
import { WsAdapter } from '@nestjs/platform-ws';
import { MessageBody, SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import { TenantManager } from 'nestjs-typeorm-tenancy';
import { map } from 'rxjs';
import { io } from 'socket.io-client';
import { WebSocket } from 'ws';
import { boot, type TestApp } from '../support/app';
import { describeWith, waitFor } from '../support/servers';
import { feedOptions, Feeds, FOREIGN } from './feeds';

@WebSocketGateway()
class FeedsGateway {
  constructor(private readonly feeds: Feeds) {}

  @SubscribeMessage('follow') follow(@MessageBody() feed: string) {
    return this.feeds.of(feed).pipe(map((data) => ({ event: 'rows', data })));
  }
}

describeWith('postgres', 'a stream over a socket', () => {
  describe.each(['socket.io', 'ws'])('of %s', (library) => {
    let test: TestApp;
    let feeds: Feeds;
    let manager: TenantManager;
    let a: string;
    let serial = 0;
    const closers: (() => unknown)[] = [];

    const emit = (id: string) => test.as(id, () => feeds.changed.next(`text of ${id}`));
    async function follow(feed: string, id: string) {
      const heard: string[] = [];
      const hear = (data: string | { message: string }) =>
        heard.push(typeof data === 'string' ? data : data.message);
      const headers = { 'x-tenant-id': id };
      if (library === 'ws') {
        const socket = new WebSocket(test.url.replace('http', 'ws'), { headers });
        socket.on('message', (text: Buffer) => hear(JSON.parse(text.toString()).data));
        socket.on('close', () => hear('closed'));
        closers.push(() => socket.close());
        await once(socket, 'open');
        socket.send(JSON.stringify({ event: 'follow', data: feed }));
      } else {
        const socket = io(test.url, { extraHeaders: headers, forceNew: true });
        socket.onAny((_, data) => hear(data)).on('disconnect', () => hear('closed'));
        closers.push(() => socket.close());
        socket.emit('follow', feed);
      }
      return (count: number) => waitFor('events', () => heard.length >= count).then(() => heard);
    }

    beforeAll(async () => {
      test = await boot(await feedOptions(), {
        listen: 'express',
        providers: [Feeds, FeedsGateway],
        configure: (app) => library === 'ws' && app.useWebSocketAdapter(new WsAdapter(app)),
      });
      [feeds, manager] = [test.app.get(Feeds), test.app.get(TenantManager)];
      await manager.create({ id: 'b', name: 'rows of b' });
    });

    beforeEach(async () => {
      feeds.reset();
      await manager.create({ id: (a = `a${++serial}`), name: 'rows of a' });
    });

    afterEach(() => closers.splice(0).forEach((close) => close()));
    afterAll(() => test?.close());

    it.each(['plain', 'decorated'])('ends with the fix when another wakes it: %s', async (feed) => {
      const heard = await follow(feed, a);
      await feeds.subscribed();
      await emit(a);
      await heard(1);
      await emit('b');
      expect(await heard(2)).toEqual(['rows of a', expect.stringMatching(FOREIGN)]);
    });

    it('gives each socket its own data with keepTenant()', async () => {
      const [ofA, ofB] = [await follow('kept', a), await follow('kept', 'b')];
      await feeds.subscribed(2);
      await emit('b');
      expect([await ofA(1), await ofB(1)]).toEqual([['rows of a'], ['rows of b']]);
    });

    it.each([
      ['suspend', 'TENANT_SUSPENDED'],
      ['remove', 'TENANT_UNKNOWN'],
    ] as const)("ends with its socket on %s, and no other tenant's does", async (end, code) => {
      const [ofA, ofB] = [await follow('kept', a), await follow('kept', 'b')];
      await feeds.subscribed(2);
      await manager[end](a);
      await waitFor('the close', async () => (await ofA(1)).includes('closed'));
      expect((await ofA(2)).slice(-2)).toEqual([expect.stringContaining(code), 'closed']);
      await emit('b');
      expect([await ofB(1), feeds.changed.observers.length]).toEqual([['rows of b'], 1]);
    });
  });
});
