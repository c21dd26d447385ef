import {
  KafkaContext,
  KafkaRetriableException,
  RmqContext,
  type Server,
} from '@nestjs/microservices';

/** What can still be done with a message that its transport has not yet counted as handled. */
export interface Receipt {
  /** Gives it up, so that those behind it go on. */
  discard(): void;
  /** Has it delivered again once `ready` resolves. */
  redeliver(reason: Error, ready: () => Promise<void>): void;
}

interface RmqMessage {
  fields: { deliveryTag: number };
}

type Settle = (message: RmqMessage, allUpTo?: boolean, requeue?: boolean) => void;
type RmqChannel = Record<'ack' | 'nack' | 'reject', Settle>;

/** Tells, for a message, whether and how its transport can bring it again. */
export class Receipts {
  readonly #settled = new WeakSet<RmqMessage>();
  /** By channel, the last delivery tag that was settled together with all before it. */
  readonly #settledUpTo = new WeakMap<RmqChannel, number>();

  /** Call it before the handler runs, and its result after: the handler may acknowledge. */
  open(context: unknown, server: Server): () => Receipt | undefined {
    if (context instanceof KafkaContext) return () => kafkaReceipt(context);
    const { noAck } = server as { noAck?: boolean };
    if (!(context instanceof RmqContext) || noAck !== false) return () => undefined;

    const channel = context.getChannelRef() as RmqChannel;
    const message = context.getMessage() as RmqMessage;
    this.#watch(channel);
    // RabbitMQ closes a channel that settles a message twice.
    const isOpen = () =>
      !this.#settled.has(message) &&
      message.fields.deliveryTag > (this.#settledUpTo.get(channel) ?? 0);
    const nack = (requeue: boolean) =>
      unlessClosed(() => isOpen() && channel.nack(message, false, requeue));
    const receipt: Receipt = {
      discard: () => nack(false),
      redeliver: (_, ready) => void ready().then(() => nack(true)),
    };
    return () => (isOpen() ? receipt : undefined);
  }

  #watch(channel: RmqChannel): void {
    if (this.#settledUpTo.has(channel)) return;
    this.#settledUpTo.set(channel, 0);
    for (const name of ['ack', 'nack', 'reject'] as const) {
      const settle = channel[name].bind(channel);
      channel[name] = (message, ...rest) => {
        settle(message, ...rest);
        this.#settled.add(message);
        if (name !== 'reject' && rest[0])
          this.#settledUpTo.set(channel, message.fields.deliveryTag);
      };
    }
  }
}

function kafkaReceipt(context: KafkaContext): Receipt {
  const consumer = context.getConsumer();
  const partition = [{ topic: context.getTopic(), partitions: [context.getPartition()] }];
  return {
    discard: () => undefined,
    redeliver(reason, ready) {
      // Paused, the partition waits alone while the consumer goes on with the others.
      consumer.pause(partition);
      void ready().then(() => unlessClosed(() => consumer.resume(partition)));
      // Only a throw keeps kafkajs from committing the offset.
      throw new KafkaRetriableException(reason.message);
    },
  };
}

/** A closed channel or consumer has already given its messages back to the broker. */
function unlessClosed(work: () => unknown): void {
  try {
    work();
  } catch {
    return;
  }
}
