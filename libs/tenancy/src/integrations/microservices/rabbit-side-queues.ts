// A held RabbitMQ message waits in a queue beside its own, which returns it when its time is up.
// So it takes none of the consumer's prefetch, and counts against no delivery limit. A parked one
// stays in another.

import { Logger } from '@nestjs/common';
import type { Server } from '@nestjs/microservices';
import { answerWithin } from '../../deadline';
import { describeError } from '../../errors';
import { type Hold, PARKED_HEADER } from './receipt';

const PAUSES_HEADER = 'x-tenancy-pauses';
const PUBLISH_TIMEOUT_MS = 10_000;
const RETRY_AFTER_MS = 60_000;
/** How long a delay queue outlives its last message. */
const UNUSED_MS = 3_600_000;

type Headers = Record<string, unknown>;

export interface RmqMessage {
  content: Buffer;
  fields: { deliveryTag: number };
  properties: { headers?: Headers; userId?: string; expiration?: string };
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
  queueOptions?: {
    exclusive?: boolean;
    autoDelete?: boolean;
    deadLetterExchange?: string;
    arguments?: Headers;
  };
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

export class SideQueues {
  readonly #server: RmqServer;
  /** A separate channel, because the broker closes a channel on which it refuses something. */
  #channel: Promise<ConfirmChannel> | undefined;
  #unusableUntil = 0;

  constructor(server: Server) {
    this.#server = server as unknown as RmqServer;
  }

  /** A temporary queue gets no others beside it. It may be gone when a message returns. */
  get isLasting(): boolean {
    const { queue, queueOptions: { exclusive, autoDelete } = {} } = this.#server;
    return Boolean(queue) && !exclusive && !autoDelete;
  }

  get hasDeadLetters(): boolean {
    const { deadLetterExchange, arguments: given } = this.#server.queueOptions ?? {};
    return (deadLetterExchange ?? given?.['x-dead-letter-exchange']) !== undefined;
  }

  /** Copies a message to the queue for parked ones, where it does not expire. Resolves to its name. */
  async park({ content, properties }: RmqMessage, code: string): Promise<string> {
    const { queue } = this.#server;
    const { userId: _sender, expiration: _ttl, ...kept } = properties;
    const name = `${queue}.parked`;
    const headers = {
      ...headersToKeep(kept.headers ?? {}, `${queue}.held.`),
      [PARKED_HEADER]: code,
    };
    const declared = this.#isQuorum ? { 'x-queue-type': 'quorum' } : {};
    await this.#send(name, declared, content, { ...kept, headers, persistent: true }).catch(
      (cause: unknown) => {
        throw new Error(
          `Let this user declare and write to the queue ${JSON.stringify(name)}, or give an onParked hook: ${describeError(cause)}`,
          { cause },
        );
      },
    );
    return `the queue ${JSON.stringify(name)}`;
  }

  /**
   * Copies a message to a delay queue. Resolves to whether the broker confirmed it. Never rejects.
   */
  async hold(message: RmqMessage, hold: Hold): Promise<boolean> {
    const { queue = '', server } = this.#server;
    // Only its sender may publish a userId.
    const fits = this.isLasting && message.properties.userId === undefined;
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
    const headers = {
      ...headersToKeep(properties.headers ?? {}, prefix),
      [PAUSES_HEADER]: pauses + 1,
    };
    await this.#send(prefix + delayMs, this.#arguments(queue, delayMs), content, {
      ...properties,
      headers,
    });
  }

  async #send(name: string, declared: Headers, content: Buffer, options: object): Promise<void> {
    const channel = await this.#open();
    // Declare it each time, since nothing else keeps a queue with no consumer from expiring.
    await channel.assertQueue(name, { durable: true, arguments: declared });
    await new Promise<void>((resolve, reject) =>
      channel.sendToQueue(name, content, options, (error) => (error ? reject(error) : resolve())),
    );
  }

  get #isQuorum(): boolean {
    return this.#server.queueOptions?.arguments?.['x-queue-type'] === 'quorum';
  }

  #arguments(queue: string, delayMs: number): Headers {
    return {
      'x-message-ttl': delayMs,
      'x-expires': delayMs + UNUSED_MS,
      'x-dead-letter-exchange': '',
      'x-dead-letter-routing-key': queue,
      ...(this.#isQuorum && {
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
