// Decides whose a stored message is, and whether it may be delivered now. A message reaches only the
// tenant that added it, never a later one with the same id.

import { isDeepStrictEqual } from 'node:util';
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

type Found = Recipient | undefined;
type LookUp = ReturnType<Runtime['registry']['find']>;

export class Recipients {
  /** For each tenant, the databases that it was last found to be served from. */
  readonly #atHome = new WeakMap<TenantSnapshot, WeakSet<OutboxDatabase>>();

  constructor(
    private readonly runtime: Runtime,
    private readonly databases: OutboxDatabases,
    private readonly handOver: HandOver,
  ) {}

  /**
   * Nothing while the messages must wait, also if the tenant store is down. A cached tenant that is
   * known to be served from here takes no promise, since it is asked for each message.
   */
  of(database: OutboxDatabase, stamp: string): Found | Promise<Found> {
    if (stamp === '') return { snapshot: undefined };
    const { key, creation, isLeaving } = partsOf(stamp);
    if (isLeaving) return undefined;
    const found = this.runtime.registry.find(key);
    const snapshot = found instanceof Promise ? undefined : found;
    if (this.#isServed(snapshot, creation) && this.#atHome.get(snapshot)?.has(database))
      return { snapshot };
    // The registry has logged a store that is down, and provisioning a placement that is wrong.
    return this.#examine(database, found, creation).catch(() => undefined);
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

  async #examine(database: OutboxDatabase, found: LookUp, creation: string): Promise<Found> {
    const snapshot = await found;
    if (!this.#isServed(snapshot, creation)) return undefined;
    if (this.#isAtHome(database, snapshot)) return { snapshot };
    if (unfinishedMoves(snapshot.record).length > 0 && !this.#isElsewhere(database, snapshot))
      return undefined;
    // The cache may not know of a move to here. With none, the messages were left behind.
    const latest = await this.runtime.registry.refresh(snapshot.key);
    if (!this.#isServed(latest, creation)) return undefined;
    const isHere = this.#isAtHome(database, latest) || (await this.#isSettled(latest));
    return isHere ? { snapshot: latest } : undefined;
  }

  /** Whether the store has this record, with no move. A refresh may have answered from the cache. */
  async #isSettled({ key, record }: TenantSnapshot): Promise<boolean> {
    if (unfinishedMoves(record).length > 0) return false;
    return isDeepStrictEqual(await this.runtime.registry.store.get(key), record);
  }

  #isServed(found: TenantSnapshot | undefined, creation: string): found is TenantSnapshot {
    return found?.tenant.status === 'active' && this.#owns(found, creation);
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
