import { randomUUID } from 'node:crypto';
import path from 'node:path';
import { Transport } from '@nestjs/microservices';
import { connect } from 'amqp-connection-manager';
import type { RequirementName } from '../support/requirements';
import { BROKER_PORTS, freePort, startKafka } from '../support/servers';

const host = '127.0.0.1';

export interface Link {
  transport: Transport;
  server: object;
  /** Options for one more client. */
  client: () => object;
  remove?: () => Promise<unknown>;
}

export interface TestTransport {
  name: string;
  needs: RequirementName[];
  /** Whether the broker brings back a message that was not handled. */
  acknowledges?: boolean;
  open: () => Promise<Link> | Link;
}

export const unique = () => `tenancy-${randomUUID().slice(0, 8)}`;

const link = (transport: Transport, options: object): Link => ({
  transport,
  server: options,
  client: () => options,
});

export const KAFKA: TestTransport = {
  name: 'Kafka',
  needs: ['kafka'],
  acknowledges: true,
  async open() {
    const kafka = await startKafka();
    const options = () => ({
      client: { brokers: kafka.brokers },
      consumer: { groupId: unique(), maxWaitTimeInMs: 50, sessionTimeout: 10_000 },
      subscribe: { fromBeginning: true },
    });
    return {
      transport: Transport.KAFKA,
      server: options(),
      client: options,
      remove: () => kafka.remove(),
    };
  },
};

export const RABBITMQ_URL = `amqp://${host}:${BROKER_PORTS.rabbitmq}`;

function openRabbit(noAck: boolean): Link {
  // The queue also expires by itself, should the test be killed.
  const queueOptions = { arguments: { 'x-expires': 600_000 } };
  const options = { urls: [RABBITMQ_URL], queue: unique(), queueOptions };
  return {
    ...link(Transport.RMQ, options),
    server: { ...options, noAck, prefetchCount: 4 },
    async remove() {
      const connection = connect(options.urls);
      const channel = connection.createChannel();
      await channel.waitForConnect();
      for (const suffix of ['', '.parked']) await channel.deleteQueue(options.queue + suffix);
      await connection.close();
    },
  };
}

export const RABBITMQ: TestTransport = {
  name: 'RabbitMQ with acknowledgements',
  needs: ['rabbitmq'],
  acknowledges: true,
  open: () => openRabbit(false),
};

export const TCP: TestTransport = {
  name: 'TCP',
  needs: [],
  open: async () => link(Transport.TCP, { host, port: await freePort() }),
};

export const GRPC: TestTransport = {
  name: 'gRPC',
  needs: [],
  open: async () =>
    link(Transport.GRPC, {
      url: `${host}:${await freePort()}`,
      package: 'notes',
      protoPath: path.join(__dirname, 'notes.proto'),
    }),
};

const mqtt = (name: string, protocolVersion: number): TestTransport => ({
  name,
  needs: ['mosquitto'],
  open: () =>
    link(Transport.MQTT, { url: `mqtt://${host}:${BROKER_PORTS.mosquitto}`, protocolVersion }),
});

export const TRANSPORTS: TestTransport[] = [
  TCP,
  KAFKA,
  RABBITMQ,
  { name: 'RabbitMQ by default', needs: ['rabbitmq'], open: () => openRabbit(true) },
  {
    name: 'NATS',
    needs: ['nats'],
    open: () => link(Transport.NATS, { servers: [`nats://${host}:${BROKER_PORTS.nats}`] }),
  },
  {
    name: 'Redis',
    needs: ['redis'],
    open: () => link(Transport.REDIS, { host, port: BROKER_PORTS.redis }),
  },
  mqtt('MQTT 3', 4),
  mqtt('MQTT 5', 5),
  GRPC,
];
