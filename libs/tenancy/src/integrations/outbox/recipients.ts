// Decides whose a stored message is, and whether it may be delivered now. A message reaches only the
// tenant that added it, never a later one with the same id.

import type { Runtime } from '../../module/runtime';
import { snapshotOf, type TenantSnapshot } from '../../tenants/tenant-snapshot';
import { unfinishedMoves } from '../../tenants/unfinished-moves';
import type { HandOver } from './hand-over';
import { partsOf } from './message-format';
import type { OutboxDatabase } from './outbox-database';
import type { OutboxDatabases } from './outbox-databases';

/** Whom a handler runs as. A message of a shared data source may have no tenant. */
export interface Recipient {
  readonly snapshot: TenantSnapshot | undefined;
}

export class Recipients {
  /** For each tenant, the databases that it was last found to be served from. */
  readonly #atHome = new WeakMap<TenantSnapshot, WeakSet<OutboxDatabase>>();

  constructor(
    private readonly runtime: Runtime,
    private readonly databases: OutboxDatabases,
    private readonly handOver: HandOver,
  ) {}

  /** Resolves to nothing while the messages must wait, also if the tenant store is down. */
  async of(database: OutboxDatabase, stamp: string): Promise<Recipient | undefined> {
    if (stamp === '') return { snapshot: undefined };
    const { key, creation, isLeaving } = partsOf(stamp);
    const { registry } = this.runtime;
    const isServed = (found: TenantSnapshot | undefined): found is TenantSnapshot =>
      found?.tenant.status === 'active' && this.#owns(found, creation);
    try {
      const snapshot = isLeaving ? undefined : await registry.find(key);
      if (!isServed(snapshot)) return undefined;
      if (this.#isAtHome(database, snapshot)) return { snapshot };
      if (unfinishedMoves(snapshot.record).length > 0 && !this.#isElsewhere(database, snapshot))
        return undefined;
      // The cache may not know of a move to here. With none, the messages were left behind.
      const latest = await registry.refresh(key);
      if (!isServed(latest)) return undefined;
      const isLeftBehind = latest === snapshot && unfinishedMoves(latest.record).length === 0;
      return isLeftBehind || this.#isAtHome(database, latest) ? { snapshot: latest } : undefined;
    } catch {
      // The registry has logged a store that is down, and provisioning a placement that is wrong.
      return undefined;
    }
  }

  /** Whether the tenant has been removed. It asks the store, and rejects if that is down. */
  async isGone(stamp: string): Promise<boolean> {
    const { key, creation } = partsOf(stamp);
    const { registry } = this.runtime;
    const isThere = (found: TenantSnapshot | undefined) => found && this.#owns(found, creation);
    if (stamp === '' || isThere(await registry.find(key))) return false;
    const record = await registry.store.get(key);
    return !isThere(record && snapshotOf(record));
  }

  /** A tenant from a list has no creation, and stays the same one when `create` adopts it. */
  #owns(snapshot: TenantSnapshot, creation: string): boolean {
    if (creation === snapshot.creation) return true;
    if (creation && snapshot.creation) return false;
    return !this.runtime.registry.predates({ creation, madeAt: 0 }, snapshot);
  }

  #isElsewhere({ id, source }: OutboxDatabase, snapshot: TenantSnapshot): boolean {
    return this.databases.of(source, snapshot).id !== id;
  }

  #isAtHome(database: OutboxDatabase, snapshot: TenantSnapshot): boolean {
    const known = this.#atHome.get(snapshot) ?? new WeakSet();
    if (known.has(database)) return true;
    if (this.#isElsewhere(database, snapshot) || this.handOver.awaited(database.source, snapshot))
      return false;
    this.#atHome.set(snapshot, known.add(database));
    return true;
  }
}
