// `Outbox`: adds a message in the current transaction, and has it delivered once that has committed.

import { EntityManager } from 'typeorm';
import { isObject } from '../../tenants/validation';
import { activeTrace } from '../../queues/trace';
import { nameOf, newMessage, refusal, stampOf, storedPayload, storedTopic } from './message-format';
import type { Relays } from './relays';
import { requireJoined, type Surroundings, type Writer } from './writer';

const CALLER = 'Outbox.add()';

/** The options of `Outbox.add()`. */
export interface OutboxAddOptions {
  /** A tenant's messages with the same key are handled one at a time, in their order. Default: none. */
  key?: string | number;
  /** The manager of a query runner whose transaction you began by hand. Without it, `add` refuses while that is open. */
  manager?: EntityManager;
}

/**
 * Stores messages with the current tenant's data, for its `@OnOutbox()` handlers.
 *
 * @example
 * ```ts
 * @Transactional()
 * async place(item: string) {
 *   const { id } = await this.orders.save({ item });
 *   await this.outbox.add('order.placed', { id });
 * }
 * ```
 */
export class Outbox {
  /** @internal */
  constructor(
    private readonly writer: Writer,
    private readonly relays: Relays,
  ) {}

  /**
   * Adds a message, which commits or rolls back with the surrounding transaction. With none, it
   * commits at once. The payload must be JSON of at most 256 KiB. Resolves to the message's id.
   */
  async add(topic: string, payload: unknown, options: OutboxAddOptions = {}): Promise<string> {
    const { key, manager } = checked(options);
    const content = { topic: storedTopic(topic, CALLER), payload: storedPayload(payload, CALLER) };
    const trace = activeTrace();
    return this.writer.within(CALLER, manager, async (surroundings) => {
      requireJoined(surroundings, CALLER, manager !== undefined);
      const { pinned, context, snapshot } = surroundings;
      const untrusted = (context?.snapshot && !context.trusted) || undefined;
      const headers = { key, untrusted, trace: trace ?? context?.requestState.trace };
      const message = newMessage(pinned.source.name, stampOf(snapshot), content, headers);
      const { database } = await this.writer.insert(surroundings, (target, { engine }) =>
        engine.addMessage(target, message),
      );
      const queue = { tenant: message.tenant, topic: message.topic };
      const announce = () => this.relays.announce(database, queue);
      this.#afterCommit(surroundings, `${queue.tenant} ${queue.topic}`, announce);
      return message.id;
    });
  }

  /** A call too many, as after a savepoint's rollback, costs only a statement that finds nothing. */
  #afterCommit({ runner, context }: Surroundings, name: string, announce: () => void): void {
    const scope = context?.transactionScope;
    if (runner.transaction) runner.transaction.afterCommit(name, announce);
    else if (runner.isTransactionActive && scope?.defersHooks)
      scope.addHook('commit', () => Promise.resolve(announce()));
    else announce();
  }
}

function checked(options: unknown): { key: string | undefined; manager?: EntityManager } {
  const { key, manager, ...others } = isObject(options) ? options : { options };
  if (Object.keys(others).length > 0)
    throw refusal(CALLER, 'the options must be an object with no keys but key and manager');
  if (manager !== undefined && !(manager instanceof EntityManager))
    throw refusal(CALLER, 'manager must be an EntityManager');
  return { key: key === undefined ? undefined : nameOf(key, CALLER, 'the key'), manager };
}
