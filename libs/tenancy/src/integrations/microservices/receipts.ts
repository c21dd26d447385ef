import { KafkaContext, RmqContext, type Server } from '@nestjs/microservices';
import { kafkaReceipt } from './kafka-consumer';
import { RabbitReceipts } from './rabbit-receipts';
import type { Receipt } from './receipt';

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
    const receipts = this.#rabbit.get(server) ?? new RabbitReceipts(server);
    this.#rabbit.set(server, receipts);
    return receipts.open(context);
  }
}
