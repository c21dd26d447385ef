// What the library says about its own writes to a tenant's record. `tenantTable()` stores a note in
// the write's transaction, so an event or a history entry exists exactly if its change does.

import type { NewEntry } from './history-log';
import type { Tenant, TenantRecord } from './tenant';
import type { TenantEvent } from './tenant-event';
import type { TenantStore } from './tenant-store';

export interface ChangeNote {
  /** Without it, the write is a step of a larger change, and no event. */
  readonly event?: TenantEvent['type'];
  /** The event's tenant. Default: as the write leaves it. */
  readonly tenant?: Tenant;
  readonly entry?: NewEntry;
  /** With a drop: the other services that may hold data of the tenant. */
  readonly holders?: readonly string[];
  /** Set by a store that has kept the note. */
  isKept?: boolean;
}

export type Writes = Pick<TenantStore, 'create' | 'update' | 'remove'>;

export interface NoteTaker {
  readonly takesNotes: true;
  create(record: TenantRecord, note?: ChangeNote): Promise<void>;
  update(
    id: string,
    change: (record: TenantRecord) => TenantRecord,
    note?: ChangeNote,
  ): Promise<TenantRecord | undefined>;
  remove(id: string, note?: ChangeNote): Promise<void>;
}

export function takesNotes(store: object): store is NoteTaker {
  return (store as Partial<NoteTaker>).takesNotes === true;
}

/** A store's write methods, which pass on a note if the store takes notes. */
export function noting<S extends Writes>(store: S, note: ChangeNote = {}): Pick<S, keyof Writes> {
  if (!takesNotes(store)) return store;
  const taker: NoteTaker = store;
  const writes: Required<Writes> = {
    create: (record) => taker.create(record, note),
    update: (id, change) => taker.update(id, change, note),
    remove: (id) => taker.remove(id, note),
  };
  return writes;
}
