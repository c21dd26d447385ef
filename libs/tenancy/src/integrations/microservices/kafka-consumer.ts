// Has Nest's Kafka consumer read batch by batch, so that a held message neither stops the consumer
// nor holds up other tenants. Left to kafkajs, a message is either done or fails the whole consumer.

import type { KafkaContext, ServerKafka } from '@nestjs/microservices';
import { Batches, HeldMessage, type KafkaServer, pausePartition } from './kafka-batches';
import type { Receipt } from './receipt';

const BY_TENANT = Symbol('tenancy.byTenant');

export function kafkaReceipt(context: KafkaContext): Receipt {
  const consumer = context.getConsumer();
  return {
    discard: () => undefined,
    redeliver(hold) {
      // A subclass of the server runs the consumer its own way, and the throw reaches kafkajs.
      if (!(BY_TENANT in consumer))
        pausePartition(
          consumer,
          { topic: context.getTopic(), partition: context.getPartition() },
          hold,
        );
      throw new HeldMessage(hold);
    },
  };
}

/** Call it before the server listens. */
export function consumeByTenant(given: ServerKafka): void {
  const server = given as unknown as KafkaServer;
  const bindEvents = server.bindEvents.bind(server);
  server.bindEvents = (consumer) => {
    const run = consumer.run.bind(consumer);
    consumer.run = ({ eachMessage, ...config } = {}) => {
      if (!eachMessage) return run(config);
      const batches = new Batches(server, consumer, { ...config, eachMessage });
      Object.assign(consumer, { [BY_TENANT]: true });
      return run({
        ...config,
        autoCommit: false,
        eachBatchAutoResolve: false,
        eachBatch: (payload) => batches.consume(payload),
      });
    };
    return bindEvents(consumer);
  };
}
