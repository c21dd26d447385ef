import { RedisPubSub } from 'graphql-redis-subscriptions';
import { PubSub, PubSubEngine } from 'graphql-subscriptions';
import { currentTenant, TenantManager } from 'nestjs-typeorm-tenancy';
import { boot, codeOf, type TestApp } from '../support/app';
import { BROKER_PORTS, describeWith, waitFor } from '../support/servers';

/** An engine that the library does not know, which delivers outside the publisher's context. */
class OwnEngine extends PubSubEngine {
  readonly listeners = new Map<number, [string, (payload: unknown) => void]>();
  readonly #sent: [string, unknown][] = [];
  readonly #timer = setInterval(() => {
    for (const [topic, payload] of this.#sent.splice(0))
      for (const [own, listener] of this.listeners.values()) if (own === topic) listener(payload);
  }, 5);

  publish(topic: string, payload: unknown) {
    return Promise.resolve(void this.#sent.push([topic, payload]));
  }
  subscribe(topic: string, listener: (payload: unknown) => void) {
    const id = Math.random();
    this.listeners.set(id, [topic, listener]);
    return Promise.resolve(id);
  }
  unsubscribe(id: number) {
    this.listeners.delete(id);
  }
  close() {
    clearInterval(this.#timer);
  }
}

/** It publishes through a broker, and inherits the listeners of the class in memory. */
class Relayed extends PubSub {
  readonly #sent: [string, unknown][] = [];
  readonly timer = setInterval(() => {
    for (const [topic, payload] of this.#sent.splice(0)) this.ee.emit(topic, payload);
  }, 5);

  override publish(topic: string, payload: unknown) {
    return Promise.resolve(void this.#sent.push([topic, payload]));
  }
}

let test: TestApp;
const tenants = [{ id: 'a' }, { id: 'b' }];
const topic = `orders-${Math.random()}`;

afterEach(() => test.close());

async function keepsApart(
  sender: Pick<PubSubEngine, 'publish'>,
  receiver: PubSubEngine,
  to = topic,
) {
  const heard: string[] = [];
  const hear = (payload: string) => heard.push(`${currentTenant()?.id} heard ${payload}`);
  const ids = [];
  for (const id of ['a', 'b'])
    ids.push(await test.as(id, () => receiver.subscribe(topic, hear, {})));
  for (const id of ['a', 'b']) await test.as(id, () => sender.publish(to, id));
  await test.app.get(TenantManager).remove('a');
  await test.app.get(TenantManager).create({ id: 'a' });
  await test.as('a', () => sender.publish(to, 'the next a'));
  await sender.publish(to, 'all');
  await waitFor('the events', () => heard.includes('b heard all'));
  expect(heard).toEqual(['a heard a', 'b heard b', 'a heard all', 'b heard all']);
  for (const id of ids) receiver.unsubscribe(id);
}

describe('a PubSub', () => {
  it("in memory keeps tenants apart, and runs the app's own listener as each publisher", async () => {
    test = await boot({ tenants });
    const pubSub = new PubSub();
    const publishers: unknown[] = [];
    await pubSub.subscribe(topic, () => publishers.push(currentTenant()?.id));
    await keepsApart(pubSub, pubSub);
    expect(publishers).toEqual(['a', 'b', 'a', undefined]);
  });

  it('of another class keeps tenants apart if a provider holds it, and leaves no listener', async () => {
    const engine = new OwnEngine();
    test = await boot({ tenants }, { providers: [{ provide: 'PUB_SUB', useValue: { engine } }] });
    await keepsApart(engine, engine).finally(() => engine.close());
    expect(engine.listeners.size).toBe(0);
  });

  it('of a subclass that publishes through a broker keeps tenants apart', async () => {
    const useValue = new Relayed();
    test = await boot({ tenants }, { providers: [{ provide: 'PUB_SUB', useValue }] });
    await keepsApart(useValue, useValue).finally(() => clearInterval(useValue.timer));
  });

  describeWith('redis', 'on Redis', () => {
    const connection = { host: '127.0.0.1', port: BROKER_PORTS.redis };
    let pubSubs: RedisPubSub[];

    beforeEach(async () => {
      test = await boot({ tenants });
      const triggerTransform = (name: unknown) => `dev.${String(name)}`;
      pubSubs = [{}, {}, { triggerTransform }].map(
        (more) => new RedisPubSub({ connection, ...more }),
      );
    });
    afterEach(() => Promise.all(pubSubs.map((each) => each.close())));

    it('keeps tenants apart across connections', () => keepsApart(pubSubs[0]!, pubSubs[1]!));

    it('does so with a triggerTransform', () =>
      keepsApart(pubSubs[0]!, pubSubs[2]!, `dev.${topic}`));

    it.each(['*', '*orders', '@ten*', '[@]*', '@tenant:b@:orders'])(
      'refuses the topic %s',
      async (name) => {
        const subscribe = () => pubSubs[0]!.subscribe(name, () => undefined, { pattern: true });
        expect(await codeOf(() => test.as('a', subscribe))).toBe('TENANT_LOCKED');
      },
    );
  });
});
