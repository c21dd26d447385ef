import { Controller } from '@nestjs/common';
import { type ClientKafka, Ctx, EventPattern, Payload, RmqContext } from '@nestjs/microservices';
import { TenancyError, TenantContext } from 'nestjs-typeorm-tenancy';
import { lastValueFrom } from 'rxjs';
import type { TestApp } from '../support/app';
import { describeWith, waitFor } from '../support/servers';
import { senderOptions } from './fixtures';
import { bootReceiver, bootSender, type Sender } from './services';
import { KAFKA, type Link, RABBITMQ, type TestTransport, unique } from './transports';

/** A receiver that trusts the plain header, and a sender. */
function connect<Client extends Pick<Sender['client'], 'emit'>>(transport: TestTransport) {
  const pair = {
    topic: unique(),
    seen: [] as string[],
    parked: [] as string[],
    channels: new Set<unknown>(),
    sender: undefined as unknown as Sender<Client>,
  };
  let exhausted = false;
  let link: Link;
  let receiver: TestApp;

  @Controller()
  class Listener {
    constructor(private readonly tenant: TenantContext) {}

    @EventPattern<string>(pair.topic)
    hear(@Payload() text: string, @Ctx() context: unknown) {
      if (text === 'busy' && (exhausted = !exhausted)) {
        pair.seen.push('failed');
        throw new TenancyError('POOL_EXHAUSTED', 'The first try finds no connection.');
      }
      if (context instanceof RmqContext) {
        pair.channels.add(context.getChannelRef());
        context.getChannelRef().ack(context.getMessage());
      }
      pair.seen.push(`${text} as ${this.tenant.require().id}`);
    }
  }

  beforeAll(async () => {
    link = await transport.open();
    receiver = await bootReceiver(link, { ...senderOptions(), authorize: 'none' }, Listener, {
      retryDelayMs: 20,
      onParked: ({ error }) => pair.parked.push(error.code),
    });
    pair.sender = await bootSender(link, undefined, { client: { producerOnlyMode: true } });
  });

  afterAll(async () => {
    await pair.sender?.close();
    await receiver?.close();
    await link?.remove?.();
  });

  beforeEach(() => void (pair.seen.length = pair.parked.length = 0));

  it('brings an event back whose handler met a passing failure', async () => {
    const { as, client } = pair.sender;
    await as('a', () => lastValueFrom(client.emit(pair.topic, 'busy')));
    await waitFor('the second try', () => pair.seen.length >= 2);
    expect([pair.seen, pair.parked]).toEqual([['failed', 'busy as a'], []]);
  });

  return pair;
}

describeWith('kafka', 'Kafka', () => {
  const pair = connect<ClientKafka>(KAFKA);
  const { topic, seen, parked } = pair;
  const record = (value: string, headers = {}) => ({ value, headers, partition: 0 });

  it("gives each message of another program's batch its own tenant", async () => {
    await pair.sender.client.connect();
    await pair.sender.client.producer.send({
      topic,
      messages: [
        record('1', { 'X-Tenant-ID': 'A' }),
        record('2', { 'x-tenant-id': 'b' }),
        record('3'),
        record('4', { 'x-tenant-id': 'a', 'X-Tenant-ID': 'b' }),
        record('5', { 'x-tenant-id': "a'; --" }),
        record('6', { 'x-tenant-id': 'a' }),
      ],
    });
    await waitFor('the batch', () => seen.length >= 3);
    expect(seen).toEqual(['1 as a', '2 as b', '6 as a']);
    expect(parked).toEqual(['TENANT_REQUIRED', 'TENANT_INVALID', 'TENANT_INVALID']);
  });

  it('sends all of emitBatch as the current tenant, whatever headers the data brings', async () => {
    const { as, client } = pair.sender;
    const messages = [record('1'), record('2', { 'x-tenant-id': 'b' })];
    await as('a', () => lastValueFrom(client.emitBatch(topic, { messages })));
    await waitFor('the batch', () => seen.length >= 2);
    expect(seen).toEqual(['1 as a', '2 as a']);
  });
});

describeWith('rabbitmq', 'RabbitMQ', () => {
  const pair = connect<Sender['client']>(RABBITMQ);

  it('keeps its channel open when a message is parked that the handler had acknowledged', async () => {
    const { as, client } = pair.sender;
    await lastValueFrom(client.emit(pair.topic, 'first'));
    await waitFor('the parked message', () => pair.parked.length > 0);
    await as('a', () => lastValueFrom(client.emit(pair.topic, 'second')));
    await waitFor('the next message', () => pair.seen.length > 0);
    expect([pair.parked, pair.seen]).toEqual([['TENANT_REQUIRED'], ['second as a']]);
    expect(pair.channels.size).toBe(1);
  });
});
