import { KafkaContext, RmqContext, type Server } from '@nestjs/microservices';
import { kafkaKeep, kafkaReceipt } from './kafka-consumer';
import { RabbitReceipts } from './rabbit-receipts';
import type { Keep, Receipt } from './receipt';

/** Tells, for a message, whether and how its transport can bring it again. */
export class Receipts {
  readonly #rabbit = new WeakMap<Server, RabbitReceipts>();

  /**
   * Call this before the handler runs, and the returned function after: the handler may
   * acknowledge.
   */
  open(context: unknown, server: Server): () => Receipt | undefined {
    if (context instanceof KafkaContext) return () => kafkaReceipt(context);
    const { noAck } = server as { noAck?: boolean };
    if (!(context instanceof RmqContext) || noAck !== false) return () => undefined;
    return this.#rabbitOf(server).open(context);
  }

  /** Nothing, if the transport has nowhere to keep a message. */
  keep(context: unknown, server: Server): Keep | undefined {
    if (context instanceof KafkaContext) return kafkaKeep(context);
    return context instanceof RmqContext ? this.#rabbitOf(server).keep(context) : undefined;
  }

  #rabbitOf(server: Server): RabbitReceipts {
    const receipts = this.#rabbit.get(server) ?? new RabbitReceipts(server);
    this.#rabbit.set(server, receipts);
    return receipts;
  }
}
