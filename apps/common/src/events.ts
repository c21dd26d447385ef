import { type KafkaOptions, type TcpOptions, Transport } from '@nestjs/microservices';
import { env } from './env';

export const ORDER_PLACED = 'order.placed';

/** It names no tenant: the library carries that beside the payload. */
export interface OrderPlaced {
  orderId: string;
  totalCents: number;
}

/** From `EVENTS_URL`, which is `kafka://host:port` or `tcp://host:port`. */
export function eventTransport(service: string, role: 'producer' | 'consumer') {
  const { protocol, host, hostname, port } = new URL(env('EVENTS_URL'));
  if (protocol === 'tcp:') {
    const options = { host: hostname, port: Number(port) };
    return { transport: Transport.TCP, options } satisfies TcpOptions;
  }
  if (protocol !== 'kafka:') throw new Error('EVENTS_URL must start with kafka:// or tcp://');
  return {
    transport: Transport.KAFKA,
    options: {
      client: { clientId: service, brokers: [host] },
      consumer: { groupId: service, maxWaitTimeInMs: 500 },
      subscribe: { fromBeginning: true },
      producerOnlyMode: role === 'producer',
    },
  } satisfies KafkaOptions;
}
