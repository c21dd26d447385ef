// What provisioning and moves tell the outbox, whose tables are beside the tenants' placements and
// not in them. An app without `TenancyOutboxModule` has no such hooks.

import type { Pinned } from '../sources/named-data-source';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';

/** One tenant in the two placements of a move. */
export interface MoveEnds {
  readonly id: string;
  readonly from: Pinned;
  readonly to: Pinned;
}

/** The metadata key on the prototype of a class that has an `@OnOutbox` method. */
export const HAS_OUTBOX_HANDLER = Symbol('tenancy.hasOutboxHandler');

/** Each may be repeated. */
export interface OutboxHooks {
  /** Makes or upgrades the tables that serve a placement. A failure is a warning. */
  migrate(pinned: Pinned): Promise<void>;
  /** Whether `migrate` has nothing left to do. */
  isMigrated(pinned: Pinned): Promise<boolean>;
  /** Deletes a tenant's messages and inbox records. */
  drop(snapshot: TenantSnapshot): Promise<void>;
  prepareMove(move: MoveEnds): Promise<void>;
  /** Called in the pause, once the old placement's fence has closed. It never rejects. */
  closeFence(move: MoveEnds): Promise<void>;
  /** Takes the tenant's messages and inbox records along, before any old data is dropped. */
  finishMove(move: MoveEnds): Promise<void>;
}
