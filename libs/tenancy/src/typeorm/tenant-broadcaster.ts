import type { QueryRunner } from 'typeorm';
import { currentContext, newContext, runInContext } from '../context/context';
import { isSameTenant } from '../tenants/tenant-snapshot';
import type { PinnedDataSource } from './routed-data-source';

export type Broadcaster = QueryRunner['broadcaster'];
export type TenantBroadcasterClass = new (
  runner: QueryRunner,
  pinned: PinnedDataSource,
) => Broadcaster & { readonly pinned: PinnedDataSource };

/**
 * Runs subscribers and entity listeners as the tenant whose data they hear of. A pinned DataSource
 * or a builder may be used under another tenant, whose repositories they would otherwise write to.
 */
export function tenantBroadcaster(
  Base: new (runner: QueryRunner) => Broadcaster,
): TenantBroadcasterClass {
  class TenantBroadcaster extends Base {
    constructor(
      runner: QueryRunner,
      readonly pinned: PinnedDataSource,
    ) {
      super(runner);
    }
  }

  for (const name of Object.getOwnPropertyNames(Base.prototype)) {
    if (!/^broadcast\w+Event$/.test(name)) continue;
    const broadcast = Reflect.get(Base.prototype as object, name) as (...args: unknown[]) => void;
    function asOwnTenant(this: TenantBroadcaster, ...args: unknown[]): void {
      const { snapshot } = this.pinned;
      const context = snapshot && currentContext();
      if (!snapshot || isSameTenant(snapshot, context?.snapshot))
        return broadcast.apply(this, args);
      const own = {
        ...(context ?? newContext()),
        snapshot,
        trusted: true,
        seeding: false,
        refusal: undefined,
      };
      runInContext(own, () => broadcast.apply(this, args));
    }
    Object.defineProperty(TenantBroadcaster.prototype, name, {
      value: asOwnTenant,
      writable: true,
    });
  }
  return TenantBroadcaster;
}
