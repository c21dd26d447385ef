import { EventEmitter, on } from 'node:events';
import { ApolloDriver, type ApolloDriverConfig } from '@nestjs/apollo';
import { GraphQLModule, Query, Resolver, Subscription } from '@nestjs/graphql';
import { PubSub, withFilter } from 'graphql-subscriptions';
import { type Client, createClient } from 'graphql-ws';
import { TenantContext, TenantManager } from 'nestjs-typeorm-tenancy';
import { take } from 'rxjs';
import { DataSource } from 'typeorm';
import { WebSocket } from 'ws';
import { Memo, owners } from '../http/fixtures';
import { boot, type TestApp } from '../support/app';
import { describeWith, waitFor } from '../support/servers';
import { feedOptions, Feeds } from './feeds';

const emitter = new EventEmitter();
const pubSub = new PubSub({ eventEmitter: emitter });

interface Added {
  tenant?: string;
  text: string;
}

const textOf = ({ text }: Added) => text;

@Resolver()
class FeedsResolver {
  constructor(
    private readonly feeds: Feeds,
    private readonly db: DataSource,
    private readonly context: TenantContext,
  ) {}

  @Query(() => String) own() {
    return owners(this.db);
  }

  @Query(() => String) poll() {
    return this.feeds.plain().pipe(take(1));
  }

  @Subscription(() => String, { resolve: textOf }) unfiltered() {
    return pubSub.asyncIterableIterator('added');
  }

  @Subscription(() => String, { resolve: (text: string) => text }) text() {
    return this.unfiltered();
  }

  @Subscription(() => String, { resolve: textOf, filter: () => true }) byAnythingElse() {
    return this.unfiltered();
  }

  @Subscription(() => String, {
    resolve: textOf,
    filter(this: FeedsResolver, { tenant }: Added) {
      return tenant === this.context.require().id;
    },
  })
  filtered() {
    return this.unfiltered();
  }

  @Subscription(() => String, { resolve: textOf }) wrapped() {
    return withFilter(
      () => pubSub.asyncIterableIterator('added'),
      () => true,
    )();
  }

  @Subscription(() => String, { resolve: textOf }) async *generated() {
    yield* pubSub.asyncIterableIterator('added');
  }

  @Subscription(() => String, { resolve: ([memo]: [Memo]) => memo.owner }) entities() {
    return on(emitter, 'added');
  }
}

describeWith('postgres', 'a stream over GraphQL', () => {
  let test: TestApp;
  let manager: TenantManager;
  let a: string;
  let serial = 0;
  const clients: Client[] = [];

  function connect(id: string) {
    class WithTenant extends WebSocket {
      constructor(url: string, protocol: string) {
        super(url, protocol, { headers: { 'x-tenant-id': id } });
      }
    }
    const url = `${test.url.replace('http', 'ws')}/graphql`;
    const client = createClient({ url, webSocketImpl: WithTenant, lazy: false });
    clients.push(client);
    /** Resolves, once the operation has ended or has `count` results, to each one's value or error. */
    return async (query: string, count = Infinity) => {
      const results: string[] = [];
      for await (const { data, errors } of client.iterate({ query })) {
        results.push(errors?.[0]?.message ?? Object.values(data ?? {}).join());
        if (results.length === count) break;
      }
      return results;
    };
  }
  const subscribed = (count = 1) =>
    waitFor('the subscribers', () => emitter.listenerCount('added') === count);
  const publish = (tenant: string, text: string) =>
    test.as(tenant, () => pubSub.publish('added', { tenant, text }));
  const startingWith = (code: string) => expect.stringMatching(`^${code}`);

  beforeAll(async () => {
    const graphql = GraphQLModule.forRoot<ApolloDriverConfig>({
      driver: ApolloDriver,
      autoSchemaFile: true,
      subscriptions: { 'graphql-ws': true },
    });
    test = await boot(await feedOptions(), {
      listen: 'express',
      imports: [graphql],
      providers: [Feeds, FeedsResolver],
    });
    manager = test.app.get(TenantManager);
    await manager.create({ id: 'b', name: 'rows of b' });
  });

  beforeEach(() => manager.create({ id: (a = `a${++serial}`), name: 'rows of a' }));

  afterEach(async () => {
    for (const client of clients.splice(0)) await client.dispose();
    await subscribed(0);
  });

  afterAll(() => test?.close());

  it.each(['unfiltered', 'byAnythingElse', 'wrapped', 'generated', 'text'])(
    "gets its own events and announcements, and no other tenant's: %s",
    async (field) => {
      const send = (text: string) => pubSub.publish('added', field === 'text' ? text : { text });
      const results = connect(a)(`subscription { ${field} }`, 3);
      await subscribed();
      await test.as(a, () => send('own'));
      await test.as('b', () => send('secret'));
      await send('announcement');
      await test.as('b', () => test.app.get(TenantContext).runWithoutTenant(() => send('of b')));
      expect(await results).toEqual(['own', 'announcement', 'of b']);
      // A generator closes only at its next value.
      await waitFor('the end', () => send('more').then(() => emitter.listenerCount('added') === 0));
    },
  );

  it("ends at another tenant's entity, from any source", async () => {
    const results = connect(a)('subscription { entities }');
    await subscribed();
    for (const id of [a, 'b'])
      emitter.emit('added', await test.as(id, () => test.db.manager.findOneBy(Memo, {})));
    expect(await results).toEqual(['rows of a', startingWith('TENANT_LOCKED')]);
  });

  it.each([
    ['suspend', 'TENANT_SUSPENDED'],
    ['remove', 'TENANT_UNKNOWN'],
  ] as const)('goes on past what its filter drops, and ends on %s', async (end, code) => {
    const results = connect(a)('subscription { filtered }');
    await subscribed();
    await publish('b', 'secret');
    await publish(a, 'own');
    await manager[end](a);
    expect(await results).toEqual(['own', startingWith(code)]);
    await subscribed(0);
  });

  it('refuses a query whose Observable another tenant wakes', async () => {
    const feeds = test.app.get(Feeds);
    const results = connect(a)('{ poll }');
    await feeds.subscribed();
    await test.as('b', () => feeds.changed.next(''));
    expect(await results).toEqual([startingWith('TENANT_LOCKED')]);
  });

  it("never lets a removed tenant's connection act for the next with its id", async () => {
    const ask = connect(a);
    expect(await ask('{ own }')).toEqual(['rows of a']);
    await manager.remove(a, { drop: true });
    await manager.create({ id: a, name: 'the next customer' });
    expect(await ask('{ own }')).toEqual([startingWith('TENANT_UNKNOWN')]);
    expect(await connect(a)('{ own }')).toEqual(['the next customer']);
  });
});
