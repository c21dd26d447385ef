// Makes Nest's Kafka consumer read in batches, so that a held message neither stops the consumer
// nor delays other tenants. With kafkajs alone, a message either succeeds or fails the consumer.

import type { KafkaContext, ServerKafka } from '@nestjs/microservices';
import { describeError } from '../../errors';
import { Batches, HeldMessage, type KafkaServer, pausePartition } from './kafka-batches';
import { type Keep, PARKED_HEADER, type Receipt } from './receipt';

const BY_TENANT = Symbol('tenancy.byTenant');
const PARKED = '.parked';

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

/** Copies a message to `<topic>.parked`, byte for byte. */
export function kafkaKeep(context: KafkaContext): Keep {
  return async (code) => {
    const from = { topic: context.getTopic(), partition: context.getPartition() };
    const batches = (context.getConsumer() as { [BY_TENANT]?: Batches })[BY_TENANT];
    const message = batches?.current(from);
    if (!message)
      throw new Error("This server's messages cannot be copied. Give an onParked hook.");
    const { key, value, headers = {} } = message;
    // A consumer that subscribes by a pattern may read the parked topic too.
    const isCopy = from.topic.endsWith(PARKED) && PARKED_HEADER in headers;
    const topic = isCopy ? from.topic : from.topic + PARKED;
    const messages = [{ key, value, headers: { ...headers, [PARKED_HEADER]: code } }];
    try {
      if (!isCopy) await context.getProducer().send({ topic, messages });
    } catch (cause) {
      throw new Error(
        `Create the topic ${JSON.stringify(topic)} and let this client write to it, or give an onParked hook: ${describeError(cause)}`,
        { cause },
      );
    }
    return `the topic ${JSON.stringify(topic)}`;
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
      Object.assign(consumer, { [BY_TENANT]: batches });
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
