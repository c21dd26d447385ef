import type { RmqContext, Server } from '@nestjs/microservices';
import { SideQueues, type RmqMessage } from './rabbit-side-queues';
import { type Hold, type Keep, type Receipt, unlessClosed } from './receipt';

type Settle = (message: RmqMessage, allUpTo?: boolean, requeue?: boolean) => void;
type RmqChannel = Record<'ack' | 'nack' | 'reject', Settle>;

/** The receipts of one RabbitMQ server. Only one whose handlers acknowledge has any to open. */
export class RabbitReceipts {
  readonly #settled = new WeakSet<RmqMessage>();
  /** By channel, the last delivery tag that was settled together with all before it. */
  readonly #settledUpTo = new WeakMap<RmqChannel, number>();
  readonly #sideQueues: SideQueues;

  constructor(server: Server) {
    this.#sideQueues = new SideQueues(server);
  }

  open(context: RmqContext): () => Receipt | undefined {
    const channel = context.getChannelRef() as RmqChannel;
    const message = context.getMessage() as RmqMessage;
    this.#watch(channel);
    // RabbitMQ closes a channel that settles a message twice.
    const isOpen = () => this.#isOpen(channel, message);
    const settle = (how: () => void) => unlessClosed(() => isOpen() && how());
    const redeliver = async (hold: Hold): Promise<void> => {
      if (await this.#sideQueues.hold(message, hold)) settle(() => channel.ack(message));
      else if (await hold.ready()) settle(() => channel.nack(message, false, true));
    };
    const receipt: Receipt = {
      discard: () => settle(() => channel.nack(message, false, false)),
      redeliver: (hold) => void redeliver(hold),
    };
    return () => (isOpen() ? receipt : undefined);
  }

  keep(context: RmqContext): Keep | undefined {
    const queues = this.#sideQueues;
    const message = context.getMessage() as RmqMessage;
    // The rejection that follows takes it there.
    if (queues.hasDeadLetters && this.#isOpen(context.getChannelRef() as RmqChannel, message))
      return () => Promise.resolve("its queue's dead-letter exchange");
    return queues.isLasting ? (code) => queues.park(message, code) : undefined;
  }

  #isOpen(channel: RmqChannel, message: RmqMessage): boolean {
    const upTo = this.#settledUpTo.get(channel) ?? Infinity;
    return !this.#settled.has(message) && message.fields.deliveryTag > upTo;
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
