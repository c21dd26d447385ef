// A held RabbitMQ message waits in a queue beside its own, which returns it when its time is up.
// So it takes none of the consumer's prefetch, and counts against no delivery limit.

import { Logger } from '@nestjs/common';
import type { Server } from '@nestjs/microservices';
import { answerWithin } from '../../deadline';
import { describeError } from '../../errors';
import type { Hold } from './receipt';

const PAUSES_HEADER = 'x-tenancy-pauses';
const PUBLISH_TIMEOUT_MS = 10_000;
const RETRY_AFTER_MS = 60_000;
/** How long a delay queue outlives its last message. */
const UNUSED_MS = 3_600_000;

type Headers = Record<string, unknown>;

export interface RmqMessage {
  content: Buffer;
  fields: { deliveryTag: number };
  properties: { headers?: Headers; userId?: string };
}

// The parts of amqplib, which is optional and so not imported, and of Nest's server that are used.

interface ConfirmChannel {
  assertQueue(name: string, options: object): Promise<unknown>;
  sendToQueue(
    name: string,
    content: Buffer,
    options: object,
    done: (error: Error | null) => void,
  ): void;
  on(event: string, listener: () => void): unknown;
}

interface RmqServer {
  queue?: string;
  queueOptions?: { exclusive?: boolean; autoDelete?: boolean; arguments?: Headers };
  server?: { connection?: { createConfirmChannel(): Promise<ConfirmChannel> } };
}

/**
 * Drops the headers that would affect the copy: RabbitMQ discards a message whose `x-death` shows a
 * cycle, and routes extra copies by `CC`.
 */
function headersToKeep(headers: Headers, delayQueuePrefix: string): Headers {
  const { 'x-death': deaths, 'x-delivery-count': _count, CC: _copies, ...kept } = headers;
  const others = (Array.isArray(deaths) ? (deaths as { queue?: string }[]) : []).filter(
    ({ queue }) => !queue?.startsWith(delayQueuePrefix),
  );
  return others.length > 0 ? { ...kept, 'x-death': others } : kept;
}

export class DelayQueues {
  readonly #server: RmqServer;
  /** A separate channel, because the broker closes a channel on which it refuses something. */
  #channel: Promise<ConfirmChannel> | undefined;
  #unusableUntil = 0;

  constructor(server: Server) {
    this.#server = server as unknown as RmqServer;
  }

  /**
   * Copies a message to a delay queue. Resolves to whether the broker confirmed it. Never rejects.
   */
  async put(message: RmqMessage, hold: Hold): Promise<boolean> {
    const { queue, queueOptions: { exclusive, autoDelete } = {}, server } = this.#server;
    // A temporary queue may be gone when the message returns. Only its sender may publish a userId.
    const fits = queue && !exclusive && !autoDelete && message.properties.userId === undefined;
    if (!fits || !server?.connection || Date.now() < this.#unusableUntil) return false;
    try {
      await answerWithin(this.#publish(queue, message, hold), PUBLISH_TIMEOUT_MS);
      return true;
    } catch (error) {
      this.#unusableUntil = Date.now() + RETRY_AFTER_MS;
      new Logger('Tenancy').warn(
        `Held messages of ${JSON.stringify(queue)} stay unacknowledged, and count against its prefetch and any delivery limit. Let this user declare and write to ${JSON.stringify(`${queue}.held.*`)}: ${describeError(error)}`,
      );
      return false;
    }
  }

  async #publish(queue: string, { content, properties }: RmqMessage, hold: Hold): Promise<void> {
    const pauses = Math.max(Math.trunc(Number(properties.headers?.[PAUSES_HEADER])) || 0, 0);
    const delayMs = hold.delayMs(pauses);
    const prefix = `${queue}.held.`;
    const channel = await this.#open();
    // Declare it each time, since nothing else keeps a queue with no consumer from expiring.
    await channel.assertQueue(prefix + delayMs, {
      durable: true,
      arguments: this.#arguments(queue, delayMs),
    });
    const headers = {
      ...headersToKeep(properties.headers ?? {}, prefix),
      [PAUSES_HEADER]: pauses + 1,
    };
    await new Promise<void>((resolve, reject) =>
      channel.sendToQueue(prefix + delayMs, content, { ...properties, headers }, (error) =>
        error ? reject(error) : resolve(),
      ),
    );
  }

  #arguments(queue: string, delayMs: number): Headers {
    const isQuorum = this.#server.queueOptions?.arguments?.['x-queue-type'] === 'quorum';
    return {
      'x-message-ttl': delayMs,
      'x-expires': delayMs + UNUSED_MS,
      'x-dead-letter-exchange': '',
      'x-dead-letter-routing-key': queue,
      ...(isQuorum && {
        'x-queue-type': 'quorum',
        'x-dead-letter-strategy': 'at-least-once',
        'x-overflow': 'reject-publish',
      }),
    };
  }

  #open(): Promise<ConfirmChannel> {
    const forget = (): void => void (this.#channel = undefined);
    const open = async () => {
      const channel = await this.#server.server?.connection?.createConfirmChannel();
      if (!channel) throw new Error('The connection is closed');
      // The call that caused an error is rejected with it too.
      channel.on('error', () => undefined);
      channel.on('close', forget);
      return channel;
    };
    if (!this.#channel) (this.#channel = open()).catch(forget);
    return this.#channel;
  }
}
