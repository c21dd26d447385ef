import type { RmqContext, Server } from '@nestjs/microservices';
import { DelayQueues, type RmqMessage } from './rabbit-delay-queues';
import { type Hold, type Receipt, unlessClosed } from './receipt';

type Settle = (message: RmqMessage, allUpTo?: boolean, requeue?: boolean) => void;
type RmqChannel = Record<'ack' | 'nack' | 'reject', Settle>;

/** The receipts of one RabbitMQ server whose handlers acknowledge. */
export class RabbitReceipts {
  readonly #settled = new WeakSet<RmqMessage>();
  /** By channel, the last delivery tag that was settled together with all before it. */
  readonly #settledUpTo = new WeakMap<RmqChannel, number>();
  readonly #delayQueues: DelayQueues;

  constructor(server: Server) {
    this.#delayQueues = new DelayQueues(server);
  }

  open(context: RmqContext): () => Receipt | undefined {
    const channel = context.getChannelRef() as RmqChannel;
    const message = context.getMessage() as RmqMessage;
    this.#watch(channel);
    // RabbitMQ closes a channel that settles a message twice.
    const isOpen = () =>
      !this.#settled.has(message) &&
      message.fields.deliveryTag > (this.#settledUpTo.get(channel) ?? 0);
    const settle = (how: () => void) => unlessClosed(() => isOpen() && how());
    const redeliver = async (hold: Hold): Promise<void> => {
      if (await this.#delayQueues.put(message, hold)) settle(() => channel.ack(message));
      else if (await hold.ready()) settle(() => channel.nack(message, false, true));
    };
    const receipt: Receipt = {
      discard: () => settle(() => channel.nack(message, false, false)),
      redeliver: (hold) => void redeliver(hold),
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
