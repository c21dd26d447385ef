// Makes Nest's Kafka consumer read in batches, so that a held message neither stops the consumer
// nor delays other tenants. With kafkajs alone, a message either succeeds or fails the consumer.

import type { KafkaContext, ServerKafka } from '@nestjs/microservices';
import { Batches, HeldMessage, type KafkaServer, pausePartition } from './kafka-batches';
import type { Receipt } from './receipt';

const BY_TENANT = Symbol('tenancy.byTenant');

export function kafkaReceipt(context: KafkaContext): Receipt {
  const consumer = context.getConsumer();
  return {
    discard: () => undefined,
    redeliver(hold) {
      // A server subclass may bypass the batch loop. The throw then reaches kafkajs, so pause here.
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

/** Makes the server consume through `Batches`. Call it before the server listens. */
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
