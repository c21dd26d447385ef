// Extends TypeORM's broadcaster, which is told of every load, insert and update, whichever API made
// it. Subscribers and entity listeners always run as the tenant whose rows they are told of, also
// when a pinned data source or a builder is used under another tenant. Their context also has
// the transaction of the write.

import type { EntityMetadata, QueryRunner } from 'typeorm';
import { asTenant, currentContext, newContext, runInContext } from '../context/context';
import type { PinnedDataSource } from '../sessions/pinned-data-source';
import { isSameTenant } from '../tenants/tenant-snapshot';
import { afterLoad, beforeInsert, beforeUpdate } from './entity-ownership';
import type { RunnerTransaction } from './runner-transaction';

type Broadcaster = QueryRunner['broadcaster'];
type ArgsOf<Event extends string> = Parameters<
  Broadcaster[`broadcast${Event}Event` & keyof Broadcaster]
>;

/** The events that no entity listener gets. */
const FOR_SUBSCRIBERS = /Query|Transaction/;

/** @param Base TypeORM's `Broadcaster`, which it does not export. */
export function tenantBroadcaster(
  Base: new (runner: QueryRunner) => Broadcaster,
): new (runner: QueryRunner, pinned: PinnedDataSource) => Broadcaster {
  class TenantBroadcaster extends Base {
    constructor(
      readonly runner: QueryRunner & { readonly transaction?: RunnerTransaction },
      readonly pinned: PinnedDataSource,
    ) {
      super(runner);
    }

    /** With no subscriber, these events would only cost each statement several promises. */
    override broadcast(event: string, ...args: unknown[]): Promise<void> {
      const isUnheard = this.pinned.subscribers.length === 0 && FOR_SUBSCRIBERS.test(event);
      return isUnheard
        ? Promise.resolve()
        : super.broadcast(event as 'Load', ...(args as [never, never]));
    }

    override broadcastLoadEvent(...args: ArgsOf<'Load'>): void {
      const [, metadata, entities] = args;
      afterLoad(this.pinned, metadata, entities);
      super.broadcastLoadEvent(...args);
    }

    override broadcastBeforeInsertEvent(...args: ArgsOf<'BeforeInsert'>): void {
      const [result, metadata, entity] = args;
      // A count above zero makes save() read the entity's values again.
      if (entity && beforeInsert(this.pinned, metadata, entity)) result.count++;
      super.broadcastBeforeInsertEvent(...args);
    }

    override broadcastBeforeUpdateEvent(...args: ArgsOf<'BeforeUpdate'>): void {
      const [, metadata, entity, , changed] = args;
      if (entity) beforeUpdate(this.pinned, metadata, entity, changed);
      super.broadcastBeforeUpdateEvent(...args);
    }
  }

  const { prototype } = TenantBroadcaster;
  for (const name of Object.getOwnPropertyNames(Base.prototype)) {
    if (!/^broadcast\w+Event$/.test(name)) continue;
    const broadcast = Reflect.get(prototype, name) as (...args: unknown[]) => void;
    const isInTransaction = name !== 'broadcastBeforeTransactionStartEvent';
    function asPinnedTenant(this: TenantBroadcaster, ...args: unknown[]): void {
      const { snapshot, subscribers } = this.pinned;
      const { transaction, isTransactionActive } = this.runner;
      const isHeard =
        subscribers.length > 0 ||
        (args[1] as Partial<EntityMetadata> | undefined)?.listeners?.length;
      const current = currentContext();
      let context = current;
      if (snapshot && !isSameTenant(snapshot, current?.snapshot))
        context = asTenant(snapshot, current);
      if (transaction && isHeard && isInTransaction && isTransactionActive) {
        const event = { transaction, scope: current?.transactionScope };
        context = { ...(context ?? newContext()), event };
      }
      if (context === current) broadcast.apply(this, args);
      else runInContext(context, () => broadcast.apply(this, args));
    }
    Object.defineProperty(prototype, name, { value: asPinnedTenant, writable: true });
  }
  return TenantBroadcaster;
}
