import { once } from 'node:events';
import { get as request, type IncomingMessage, type ServerResponse } from 'node:http';
import { PassThrough, Readable } from 'node:stream';
import { Controller, Get, Param, Res, Sse, StreamableFile, UseGuards } from '@nestjs/common';
import type { ExecutionContext } from '@nestjs/common';
import {
  fromHeader,
  fromUser,
  ReadOnly,
  TenantContext,
  TenantDataSources,
  TenantManager,
  Transactional,
} from 'nestjs-typeorm-tenancy';
import { from, map, take } from 'rxjs';
import { DataSource } from 'typeorm';
import { Memo, outcomeOf, owners, PLATFORMS } from '../http/fixtures';
import { boot, codeOf, type TestApp } from '../support/app';
import { describeWith, waitFor } from '../support/servers';
import { feedOptions, Feeds, FOREIGN } from './feeds';

const signIn = {
  canActivate(context: ExecutionContext) {
    const request = context.switchToHttp().getRequest();
    request.user = { tenantId: request.headers.authorization };
    return true;
  },
};

@Controller()
@UseGuards(signIn)
class StreamsController {
  static pinned: DataSource;

  constructor(
    private readonly feeds: Feeds,
    private readonly db: DataSource,
    private readonly context: TenantContext,
    private readonly manager: TenantManager,
  ) {}

  @Sse('events/:feed') events(@Param('feed') feed: string) {
    return this.feeds.of(feed).pipe(map((data) => ({ data })));
  }

  @Sse('later/:feed') @ReadOnly() async later(@Param('feed') feed: string) {
    await owners(this.db);
    return this.events(feed);
  }

  @Sse('subject') subject() {
    return this.feeds.changed;
  }

  @Sse('of/:other') ofOther(@Param('other') other: string) {
    const memos = this.context.switchTo(other, () => this.db.manager.find(Memo));
    return from(memos).pipe(map((data) => ({ data })));
  }

  @Sse('pinned') ofPinned() {
    return from(StreamsController.pinned.manager.find(Memo)).pipe(map((data) => ({ data })));
  }

  @Get('poll') poll() {
    return this.feeds.plain().pipe(take(1));
  }

  @Get('leave') leave() {
    return from(this.manager.suspend(this.context.require().id)).pipe(map(({ status }) => status));
  }

  /** Each part is larger than a socket's buffer, so the next is asked for after a wait. */
  private async *parts() {
    for (let part = 0; part < 3; part++) {
      const write = await codeOf(() => this.db.query('UPDATE memo SET owner = owner'));
      yield `${await owners(this.db)} ${write}`.padEnd(2_000_000) + '\n';
    }
  }

  @Get('file') @ReadOnly() file() {
    return new StreamableFile(Readable.from(this.parts(), { highWaterMark: 1 }));
  }

  @Get('readable') @ReadOnly() readable() {
    return Readable.from(this.parts(), { highWaterMark: 1 });
  }

  @Get('web') @ReadOnly() web() {
    const parts = this.parts();
    const pull = async (to: ReadableStreamDefaultController) => {
      const { done, value } = await parts.next();
      return done ? to.close() : to.enqueue(value);
    };
    return new ReadableStream({ pull }, { highWaterMark: 0 });
  }

  @Get('generator') @ReadOnly() generator() {
    return this.parts();
  }

  @Get('committed') @ReadOnly() @Transactional() async committed() {
    await owners(this.db);
    return this.file();
  }

  @Get('by-hand') @ReadOnly() async byHand(
    @Res() reply: ServerResponse & { raw?: ServerResponse },
  ) {
    const response = reply.raw ?? reply;
    const parts = this.parts();
    const send = async () => {
      const { done, value } = await parts.next();
      if (done) response.end();
      else response.write(value);
    };
    response.on('drain', () => void send());
    await send();
    await once(response, 'close');
  }

  @Get('fed') fed() {
    const body = new PassThrough();
    const feeding = this.feeds.changed.subscribe((text) => body.write(text));
    body.on('close', () => feeding.unsubscribe()).write('start ');
    return new StreamableFile(body);
  }

  @Get('open') async open(@Res() reply: ServerResponse & { raw?: ServerResponse }) {
    const response = reply.raw ?? reply;
    const feeding = this.feeds.changed.subscribe();
    response.write('start');
    await once(response, 'close');
    feeding.unsubscribe();
  }
}

describeWith('postgres', 'a stream over HTTP', () => {
  describe.each(PLATFORMS)('on %s', (listen) => {
    let test: TestApp;
    let feeds: Feeds;
    let manager: TenantManager;
    let a: string;
    let serial = 0;
    const open: IncomingMessage[] = [];

    const as = (id?: string) => (id ? { authorization: id } : {});
    const emit = (id: string, text = `text of ${id}`) =>
      test.as(id, () => feeds.changed.next(text));
    async function listenTo(path: string, id?: string) {
      const sent = request(`${test.url}/${path}`, { headers: as(id), agent: false });
      const [response] = (await once(sent, 'response')) as [IncomingMessage];
      open.push(response);
      let text = '';
      response.on('data', (chunk) => (text += chunk)).on('error', () => undefined);
      const closed = new Promise((resolve) => response.once('close', resolve));
      return {
        shows: (part: string) => waitFor(part, () => text.includes(part)),
        ended: () => closed.then(() => text),
      };
    }

    beforeAll(async () => {
      const resolvers = [fromHeader(), fromUser('tenantId')];
      test = await boot(
        { ...(await feedOptions()), resolvers },
        { listen, controllers: [StreamsController], providers: [Feeds] },
      );
      [feeds, manager] = [test.app.get(Feeds), test.app.get(TenantManager)];
      await manager.create({ id: 'b', name: 'rows of b' });
    });

    beforeEach(async () => {
      feeds.reset();
      await manager.create({ id: (a = `a${++serial}`), name: 'rows of a' });
    });

    afterEach(() => open.splice(0).forEach((response) => response.destroy()));
    afterAll(() => test?.close());

    it.each(['events/plain', 'events/decorated', 'later/plain', 'subject'])(
      'gives its own data at %s, and ends with the fix when another tenant wakes it',
      async (path) => {
        const stream = await listenTo(path, a);
        await feeds.subscribed();
        await emit(a, 'text of a');
        await stream.shows('of a');
        await emit('b');
        const text = await stream.ended();
        expect(text).toMatch(FOREIGN);
        expect(text).not.toContain('of b');
        await feeds.unsubscribed();
      },
    );

    it("gives a subscriber with no tenant nothing of a tenant's", async () => {
      const stream = await listenTo('events/plain');
      await feeds.subscribed();
      await emit('b');
      expect(await stream.ended()).toMatch(FOREIGN);
    });

    it('gives each subscriber its own data with keepTenant(), whoever wakes it', async () => {
      const [ofA, ofB] = [await listenTo('events/kept', a), await listenTo('later/kept', 'b')];
      await feeds.subscribed(2);
      await emit('b');
      await Promise.all([ofA.shows('rows of a'), ofB.shows('rows of b')]);
      feeds.changed.complete();
      expect(await ofA.ended()).not.toContain('of b');
    });

    it('passes an announcement that is made under no tenant', async () => {
      const stream = await listenTo('events/subject', a);
      await feeds.subscribed();
      feeds.changed.next('maintenance at noon');
      feeds.changed.complete();
      expect(await stream.ended()).toContain('data: maintenance at noon');
    });

    it("refuses another tenant's entity that a subject replays, but not its own", async () => {
      const keep = (id: string) =>
        test.as(id, async () => feeds.latest.next(await test.db.manager.findOneByOrFail(Memo, {})));
      await keep(a);
      await (await listenTo('events/replayed', a)).shows('rows of a');
      await keep('b');
      expect(await outcomeOf(`${test.url}/events/replayed`, as(a))).toBe('TENANT_LOCKED');
    });

    it('delivers what the handler itself fetched with switchTo()', async () => {
      expect(await (await listenTo('of/b', a)).ended()).toContain('rows of b');
    });

    it("delivers what it read itself from another tenant's pinned DataSource", async () => {
      StreamsController.pinned = await test.app.get(TenantDataSources).get('b');
      expect(await (await listenTo('pinned', a)).ended()).toContain('rows of b');
    });

    it('refuses a long poll that another tenant wakes', async () => {
      const answer = outcomeOf(`${test.url}/poll`, as(a));
      await feeds.subscribed();
      await emit('b');
      expect(await answer).toBe('TENANT_LOCKED');
    });

    it.each(['file', 'readable', 'web', 'generator', 'committed', 'by-hand'])(
      "keeps the user's tenant and the role in a download: %s",
      async (path) => {
        const lines = async (id: string) =>
          (await (await listenTo(path, id)).ended()).trim().split(/ *\n/);
        expect(await Promise.all([lines(a), lines('b')])).toEqual(
          ['a', 'b'].map((id) => Array(3).fill(`rows of ${id} READ_ONLY_VIOLATION`)),
        );
      },
    );

    it("ends a download that is fed from another tenant's work", async () => {
      const stream = await listenTo('fed', a);
      await emit(a, 'own ');
      feeds.changed.next('announced');
      await stream.shows('announced');
      await emit('b');
      expect(await stream.ended()).toBe('start own announced');
    });

    describe.each([
      ['suspend', 'TENANT_SUSPENDED'],
      ['remove', 'TENANT_UNKNOWN'],
    ] as const)('on %s', (end, code) => {
      it("ends a silent event stream with the reason, and no other tenant's", async () => {
        const [ofA, ofB] = [await listenTo('events/kept', a), await listenTo('events/kept', 'b')];
        await feeds.subscribed(2);
        await manager[end](a);
        expect(await ofA.ended()).toContain(code);
        await emit('b');
        await ofB.shows('rows of b');
      });

      it('ends a long poll, a download and a response that is written by hand', async () => {
        const poll = outcomeOf(`${test.url}/poll`, as(a));
        const streams = [await listenTo('fed', a), await listenTo('open', a)];
        await feeds.subscribed(3);
        await manager[end](a);
        expect(await poll).toBe(code);
        expect(await Promise.all(streams.map(({ ended }) => ended()))).toEqual(['start ', 'start']);
        await feeds.unsubscribed();
      });
    });

    it('still answers a request that suspends its own tenant', async () => {
      expect(await outcomeOf(`${test.url}/leave`, as(a))).toBe('suspended');
    });
  });
});

describeWith(
  'postgres',
  'a stream whose tenant is suspended in a store that reports nothing',
  () => {
    it('ends once the look-up has expired, and outlasts a store that is down', async () => {
      let state: 'active' | 'down' | 'suspended' = 'active';
      let failures = 0;
      const get = (id: string) =>
        state === 'down'
          ? Promise.reject(new Error(`Down ${++failures}`))
          : Promise.resolve({ id, status: state });
      const test = await boot(
        {
          ...(await feedOptions()),
          tenants: { get, list: () => Promise.resolve([]) },
          tenantCache: { ttlMs: 10, staleMs: 0 },
        },
        { listen: 'express', controllers: [StreamsController], providers: [Feeds] },
      );
      try {
        const feeds = test.app.get(Feeds);
        const answer = outcomeOf(`${test.url}/subject`, { 'x-tenant-id': 'a' });
        await feeds.subscribed();
        state = 'down';
        await waitFor('a failed look-up', () => failures > 0);
        feeds.changed.next('still open');
        state = 'suspended';
        expect(await answer).toMatch(/still open[^]*TENANT_SUSPENDED/);
      } finally {
        await test.close();
      }
    });
  },
);
