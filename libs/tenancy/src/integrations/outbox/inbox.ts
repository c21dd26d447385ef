// `Inbox`: records that a message has taken effect, in the transaction that has the effect.

import type { EntityManager } from 'typeorm';
import { currentContext, newContext } from '../../context/context';
import { Transaction } from '../../sessions/transaction';
import { finished } from './finished';
import type { HandOver } from './hand-over';
import { hashOf, nameOf, refusal, stampOf } from './message-format';
import type { Writer } from './writer';

const CALLER = 'Inbox.once()';

/**
 * Makes a message that may come twice take effect once.
 *
 * @example
 * ```ts
 * @OnOutbox('order.placed')
 * @UseDataSource('billing')
 * bill(order: { id: number }, message: OutboxMessage) {
 *   return this.inbox.once('bill', message.id, () => this.invoices.insert({ orderId: order.id }));
 * }
 * ```
 */
export class Inbox {
  /** @internal */
  constructor(
    private readonly writer: Writer,
    private readonly handOver: HandOver,
  ) {}

  /**
   * Runs `work` unless this receiver has had this id from the current tenant, and resolves to whether
   * it ran. The record commits with the work: in a savepoint of the surrounding transaction, or else
   * in a new transaction on the current data source. The work may return a promise or an Observable.
   * @param receiver Names what the work does, since two receivers may each act on one message.
   */
  async once(
    receiver: string,
    id: string | number,
    work: (manager: EntityManager) => unknown,
  ): Promise<boolean> {
    const names = [nameOf(receiver, CALLER, 'the receiver'), nameOf(id, CALLER, 'the id')];
    if (typeof work !== 'function') throw refusal(CALLER, 'the work must be a function');
    const run = () => this.#record(names, work);
    const outer = currentContext() ?? newContext();
    const context = { ...outer, caller: outer.caller ?? CALLER };
    const runner = context.transactionScope?.runner;
    if (runner)
      return this.writer.within(CALLER, undefined, () => runner.manager.transaction(() => run()));
    const transaction =
      Transaction.in(context)?.nested(undefined, context) ?? Transaction.start(context, undefined);
    return transaction.around(context, run) as Promise<boolean>;
  }

  #record(names: string[], work: (manager: EntityManager) => unknown): Promise<boolean> {
    return this.writer.within(CALLER, undefined, async (surroundings) => {
      const { source } = surroundings.pinned;
      const stamp = stampOf(surroundings.snapshot);
      const id = hashOf(source.name, stamp, ...names);
      const { affected, snapshot } = await this.writer.insert(surroundings, (target, { engine }) =>
        engine.addInboxRecord(target, stamp, id),
      );
      if (affected === 0) return false;
      // A move may not have brought the record yet. It cannot while this one is uncommitted.
      const old = snapshot && this.handOver.awaited(source, snapshot);
      if (await old?.useIfMade('brief', ({ inbox }) => inbox.has(id))) return false;
      await finished(await work(surroundings.runner.manager));
      return true;
    });
  }
}
