import { Controller } from '@nestjs/common';
import {
  type ClientKafka,
  Ctx,
  EventPattern,
  KafkaContext,
  Payload,
  RmqContext,
} from '@nestjs/microservices';
import { connect } from 'amqplib';
import { IsString } from 'class-validator';
import { Kafka, logLevel } from 'kafkajs';
import {
  TenancyError,
  type TenancyOptions,
  TenantContext,
  TenantManager,
  TenantSettings,
} from 'nestjs-typeorm-tenancy';
import type { TenancyMicroservicesOptions } from 'nestjs-typeorm-tenancy/microservices';
import { lastValueFrom } from 'rxjs';
import { DataSource } from 'typeorm';
import { describeWith, waitFor } from '../support/servers';
import { KEY, Note, notesByDatabase, OTHER_KEY, Tenants } from './fixtures';
import { bootReceiver, bootSender } from './services';
import {
  GRPC,
  KAFKA,
  type Link,
  RABBITMQ,
  RABBITMQ_URL,
  type TestTransport,
  TRANSPORTS,
  unique,
} from './transports';

/** Call inside a `describe`. Each test gets a topic or queue of its own. */
function stage(transport: TestTransport, adjust: (link: Link) => void = () => undefined) {
  const state = {
    link: undefined as unknown as Link,
    topic: '',
    handled: [] as string[],
    started: [] as string[],
  };
  let open: { close(): unknown }[];

  beforeEach(async () => {
    Object.assign(state, {
      link: await transport.open(),
      topic: unique(),
      handled: [],
      started: [],
    });
    adjust(state.link);
    open = [];
  });

  afterEach(async () => {
    for (const app of open) await app.close();
    await state.link.remove?.();
  });

  async function receiver(tenancy: TenancyOptions, options: TenancyMicroservicesOptions = {}) {
    @Controller()
    class Listener {
      constructor(
        private readonly db: DataSource,
        private readonly tenant: TenantContext,
        private readonly settings: TenantSettings,
      ) {}

      @EventPattern<string>(state.topic)
      async hear(@Payload() text: string, @Ctx() context: unknown) {
        state.started.push(text);
        this.settings.get();
        if (text === 'in doubt')
          throw new TenancyError('DATA_SOURCE_UNAVAILABLE', 'Cut.', { outcomeUnknown: true });
        await this.db?.manager.insert(Note, { text });
        state.handled.push(`${text} as ${this.tenant.require().name}`);
        if (transport === RABBITMQ && context instanceof RmqContext)
          context.getChannelRef().ack(context.getMessage());
        const run = (state.link.server as { run?: object }).run;
        if (!(context instanceof KafkaContext) || !run) return;
        const [topic, partition] = [context.getTopic(), context.getPartition()];
        const offset = String(Number(context.getMessage().offset) + 1);
        await context.getConsumer().commitOffsets([{ topic, partition, offset }]);
      }
    }
    const all = { authorize: 'none', ...tenancy } as const;
    const app = await bootReceiver(state.link, all, Listener, { retryDelayMs: 20, ...options });
    open.unshift(app);
    const close = () => (open.splice(open.indexOf(app), 1), app.close());
    const logged = (part: string) =>
      waitFor(part, () => app.logs.some((line) => line.includes(part)));
    return { ...app, close, logged };
  }

  /** Start it before the receiver, whose log is then the process's. */
  async function sender(key?: string) {
    const app = await bootSender<ClientKafka>(state.link, key, {
      client: { producerOnlyMode: true },
    });
    open.push(app);
    return (id: string, text: string, partition = 0) => {
      const data = transport === KAFKA ? { value: text, partition } : text;
      return app.as(id, () => lastValueFrom(app.client.emit(state.topic, data)));
    };
  }

  const handled = (count: number) =>
    waitFor('the messages', () => state.handled.length >= count).then(() => state.handled);
  return { state, receiver, sender, handled };
}

class Settings {
  @IsString() currency!: string;
}

for (const transport of TRANSPORTS.filter((each) => each !== GRPC)) {
  describeWith(transport.needs, `an event on ${transport.name}`, () => {
    const { state, receiver, sender, handled } = stage(transport);

    it('waits, with no hook, while its tenant is suspended or needs mending, and others go on', async () => {
      const tenants = new Tenants();
      const settings = { currency: 'EUR' };
      tenants.put({ id: 'a', settings, status: 'suspended' });
      tenants.put({ id: 'b', settings });
      const send = await sender();
      const { logged } = await receiver({ tenants, settings: Settings });
      await send('a', 'held');
      await logged('"a" will be tried again: TENANT_SUSPENDED');
      tenants.put({ id: 'a' });
      await send('a', 'unsettled');
      await send('b', 'other');
      expect(await handled(1)).toEqual(['other as b']);
      tenants.put({ id: 'a', settings });
      expect((await handled(3)).slice(1).sort()).toEqual(['held as a', 'unsettled as a']);
      expect(state.started).toHaveLength(3);
    });

    it('waits for a tenant that is being created, and never runs as a later one with its id', async () => {
      const tenants = new Tenants();
      const parked: string[] = [];
      tenants.put({ id: 'a', status: 'provisioning' });
      const send = await sender();
      const { logged } = await receiver(
        { tenants },
        { onParked: ({ error }) => parked.push(error.code) },
      );
      await send('a', 'seeded');
      await logged('still being created');
      tenants.put({ id: 'a' });
      expect([await handled(1), parked]).toEqual([['seeded as a'], []]);

      tenants.put({ id: 'b', status: 'provisioning' });
      await send('b', 'of the first');
      await logged('"b" will be tried again');
      tenants.put({ id: 'b', name: 'second', createdAt: new Date() });
      await waitFor('the parked message', () => parked.length > 0);
      expect([state.handled, parked]).toEqual([['seeded as a'], ['TENANT_UNKNOWN']]);
    });

    if (!transport.acknowledges) return;

    it('waits for the key that signed it, and goes to the hook if its write is in doubt', async () => {
      const tenants = [{ id: 'a' }];
      const send = await sender(OTHER_KEY);
      const without = await receiver({ tenants, signing: { keys: [KEY] } });
      await send('a', 'signed');
      await without.logged('will be tried again: TENANT_FORBIDDEN');
      await without.close();

      const parked: unknown[] = [];
      const onParked = ({ data }: { data: unknown }) => parked.push(data);
      await receiver({ tenants, signing: { keys: [KEY, OTHER_KEY] } }, { onParked });
      await send('a', 'in doubt');
      expect(await handled(1)).toEqual(['signed as a']);
      await waitFor('the parked message', () => parked.length > 0);
      expect([parked, state.started.sort()]).toEqual([['in doubt'], ['in doubt', 'signed']]);
    });
  });
}

for (const transport of TRANSPORTS.filter(({ name }) => name.startsWith('RabbitMQ'))) {
  describeWith('rabbitmq', `with no hook, ${transport.name}`, () => {
    const { state, receiver, sender, handled } = stage(transport);

    it('keeps an event that cannot be handled in a queue, from which it can be sent again', async () => {
      const { queue } = state.link.server as { queue: string };
      const tenants = new Tenants();
      const send = await sender(KEY);
      const { logged } = await receiver({ tenants, signing: { keys: [KEY], required: true } });
      await send('gone', 'early');
      await logged(`was parked in the queue "${queue}.parked"`);
      await send('a', 'other');
      expect(await handled(1)).toEqual(['other as a']);

      const connection = await connect(RABBITMQ_URL);
      const channel = await connection.createChannel();
      const parked = await channel.get(`${queue}.parked`, { noAck: true });
      tenants.put({ id: 'gone' });
      if (parked) channel.sendToQueue(queue, parked.content, parked.properties);
      await channel.close().then(() => connection.close());
      expect(parked && parked.properties.headers?.['x-tenancy-parked']).toBe('TENANT_UNKNOWN');
      expect(await handled(2)).toEqual(['other as a', 'early as gone']);
    });
  });
}

describeWith('rabbitmq', 'a RabbitMQ queue whose parked events have no place', () => {
  const { state, receiver, sender, handled } = stage(RABBITMQ);

  it('holds them instead, and says why', async () => {
    const { queue } = state.link.server as { queue: string };
    const connection = await connect(RABBITMQ_URL);
    // The broker refuses to declare it again with other arguments.
    await (await connection.createChannel()).assertQueue(`${queue}.parked`, { expires: 600_000 });
    await connection.close();
    const tenants = new Tenants();
    const send = await sender();
    const { logged } = await receiver({ tenants });
    await send('gone', 'early');
    await logged('could not be parked and will be tried again');
    await logged('Let this user declare and write to the queue');
    tenants.put({ id: 'gone' });
    expect(await handled(1)).toEqual(['early as gone']);
  });
});

describeWith('kafka', 'with no hook, Kafka', () => {
  const { state, receiver, sender, handled } = stage(KAFKA);

  it('keeps an event that cannot be handled in a topic, as it was sent', async () => {
    const send = await sender();
    const { logged } = await receiver({ tenants: new Tenants() });
    const text = '{ "id": 12345678901234567890 }';
    await send('gone', text);
    await send('a', 'other');
    await logged(`was parked in the topic "${state.topic}.parked"`);
    expect(await handled(1)).toEqual(['other as a']);

    const { client } = state.link.server as { client: { brokers: string[] } };
    const kafka = new Kafka({ ...client, logLevel: logLevel.NOTHING });
    const consumer = kafka.consumer({ groupId: unique(), maxWaitTimeInMs: 50 });
    const parked: string[][] = [];
    await consumer.subscribe({ topic: `${state.topic}.parked`, fromBeginning: true });
    await consumer.run({
      eachMessage({ message: { value, headers = {} } }) {
        parked.push([value, headers['x-tenant-id'], headers['x-tenancy-parked']].map(String));
        return Promise.resolve();
      },
    });
    await waitFor('the copy', () => parked.length > 0).finally(() => consumer.disconnect());
    expect(parked).toEqual([[text, 'gone', 'TENANT_UNKNOWN']]);
  });
});

describeWith('nats', 'events that wait in memory', () => {
  const { state, receiver, sender } = stage(TRANSPORTS.find(({ name }) => name === 'NATS')!);

  it('are bounded for each tenant, and are logged if the app closes first', async () => {
    const send = await sender();
    const app = await receiver(
      { tenants: [{ id: 'a', status: 'suspended' }] },
      { retryDelayMs: 60_000 },
    );
    const dropped = () => app.logs.filter((line) => line.includes('was dropped')).length;
    for (let count = 0; count < 1_001; count++) await send('a', 'held');
    await app.logged('was dropped');
    expect(dropped()).toBe(1);
    await app.close();
    expect([dropped(), state.started]).toEqual([1_001, []]);
  });
});

describeWith(['postgres', 'rabbitmq'], 'a RabbitMQ quorum queue with a delivery limit', () => {
  const { state, receiver, sender, handled } = stage(RABBITMQ, (link) => {
    const limits = { 'x-queue-type': 'quorum', 'x-delivery-limit': 2, 'x-expires': 600_000 };
    const [client, queueOptions] = [link.client(), { durable: true, arguments: limits }];
    link.client = () => ({ ...client, queueOptions });
    link.server = { ...link.server, queueOptions, prefetchCount: 2 };
  });

  it("loses nothing in one tenant's outage, and serves others past its prefetch", async () => {
    const { options, setDatabase } = await notesByDatabase(new Tenants());
    const send = await sender();
    const { logs } = await receiver(options);
    await setDatabase('a', 'down');
    for (const text of '12345') await send('a', text);
    await send('b', 'other');
    expect(await handled(1)).toEqual(['other as b']);
    await waitFor(
      'many tries',
      () => logs.filter((line) => line.includes('tried again')).length >= 25,
    );
    expect(state.started.length).toBeLessThanOrEqual(3);
    await setDatabase('a', 'up');
    expect((await handled(6)).slice(1).sort()).toEqual([...'12345'].map((text) => `${text} as a`));
  });

  it('keeps a message unacknowledged, and says why, where its delay queue is refused', async () => {
    const connection = await connect(RABBITMQ_URL);
    const { queue } = state.link.server as { queue: string };
    // Another's exclusive queue is refused as one is that the user has no right to.
    await (await connection.createChannel()).assertQueue(`${queue}.held.20`, { exclusive: true });
    try {
      const send = await sender();
      const { app, logged } = await receiver({ tenants: [{ id: 'a', status: 'suspended' }] });
      await send('a', 'held');
      await logged('stay unacknowledged');
      await app.get(TenantManager).resume('a');
      expect(await handled(1)).toEqual(['held as a']);
    } finally {
      await connection.close();
    }
  });
});

describeWith(['postgres', 'kafka'], "one tenant's outage on Kafka", () => {
  const { state, receiver, sender, handled } = stage(KAFKA);

  async function committed() {
    const { client, consumer } = state.link.server as {
      client: never;
      consumer: { groupId: string };
    };
    const admin = new Kafka({
      ...(client as { brokers: string[] }),
      logLevel: logLevel.NOTHING,
    }).admin();
    await admin.connect();
    const [topic] = await admin.fetchOffsets({
      groupId: `${consumer.groupId}-server`,
      topics: [state.topic],
    });
    await admin.disconnect();
    return topic!.partitions.find(({ partition }) => partition === 0)!;
  }

  it('delays no other on its partition, keeps its order over a restart, and repeats nothing', async () => {
    const { options, setDatabase } = await notesByDatabase(new Tenants());
    const send = await sender();
    const first = await receiver(options);
    await send('a', 'a0');
    await handled(1);
    await setDatabase('a', 'down');
    for (const text of ['a1', 'b1', 'a2', 'b2']) await send(text[0]!, text);
    await send('b', 'b3', 1);
    expect((await handled(4)).slice(1).sort()).toEqual(['b1 as b', 'b2 as b', 'b3 as b']);
    await first.close();
    expect(first.logs.filter((line) => /Crash|Error when calling/.test(line))).toEqual([]);
    expect(await committed()).toMatchObject({ offset: '1' });

    await receiver(options);
    for (const text of ['a3', 'b4']) await send(text[0]!, text);
    expect((await handled(5)).slice(4)).toEqual(['b4 as b']);
    await setDatabase('a', 'up');
    await handled(8);
    await send('a', 'a4');
    expect((await handled(9)).slice(5)).toEqual([1, 2, 3, 4].map((n) => `a${n} as a`));
    await waitFor('the commit', async () => (await committed()).offset === '8');
    expect([(await committed()).metadata, state.handled.length]).toEqual([null, 9]);
  });

  it('holds the partition whole for an app that commits by itself, and serves the others', async () => {
    Object.assign(state.link.server, { run: { autoCommit: false } });
    const { options, setStatus } = await notesByDatabase(new Tenants());
    setStatus('a', 'suspended');
    const send = await sender();
    const { logged } = await receiver(options);
    await send('a', 'a1');
    await send('b', 'b1');
    await logged('tried again');
    await send('b', 'b2', 1);
    expect(await handled(1)).toEqual(['b2 as b']);
    setStatus('a', 'active');
    expect(await handled(3)).toEqual(['b2 as b', 'a1 as a', 'b1 as b']);
  });

  it('gives every message once and in order while tenants come and go under load', async () => {
    const tenants = new Tenants();
    const send = await sender();
    await receiver({ tenants }, { retryDelayMs: 5 });
    const sent: string[] = [];
    for (let count = 0; count < 240; count++) {
      const id = ['a', 'b', 'gone'][(count * 7) % 3]!;
      for (const [each, period] of [
        ['a', 23],
        ['b', 37],
        ['gone', 1e3],
      ] as const)
        tenants.put({ id: each, status: Math.floor(count / period) % 2 ? 'suspended' : 'active' });
      sent.push(`m${count} as ${id}`);
      await send(id, `m${count}`);
    }
    for (const id of ['a', 'b']) tenants.put({ id });
    await handled(sent.length);
    const of = (all: string[], id: string) => all.filter((line) => line.endsWith(` ${id}`));
    for (const id of ['a', 'b', 'gone']) expect(of(state.handled, id)).toEqual(of(sent, id));
  });
});
