// `TenantManager`'s reads and writes of the store. Each write that ends a change is announced here,
// as an event and in the history.

import type { Coordination } from '../coordination/coordination';
import { hasCode, TenancyError } from '../errors';
import { type ChangeNote, noting, takesNotes } from '../tenants/change-note';
import type { Tenant, TenantRecord } from '../tenants/tenant';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { snapshotOf, type TenantSnapshot, unknownTenant } from '../tenants/tenant-snapshot';
import type { TenantStore } from '../tenants/tenant-store';
import type { Provisioner } from './provisioner';

type WritableStore = TenantStore & Required<Pick<TenantStore, 'create' | 'update' | 'remove'>>;

export class TenantRecords {
  constructor(
    private readonly registry: TenantRegistry,
    private readonly provisioner: Provisioner,
    private readonly coordination: Coordination,
  ) {}

  /** The store's write methods. Throws if it has none. */
  writer(note?: ChangeNote): Pick<WritableStore, 'create' | 'update' | 'remove'> {
    const { store } = this.registry;
    if (store.create && store.update && store.remove) return noting(store as WritableStore, note);
    throw new TenancyError(
      'OPTIONS_INVALID',
      'The tenant store is read-only. Change tenants where it reads them, or use tenantTable().',
    );
  }

  async load(key: string): Promise<TenantSnapshot | undefined> {
    const record = await this.registry.store.get(key);
    return record && snapshotOf(record);
  }

  async require(key: string): Promise<TenantSnapshot> {
    const snapshot = await this.load(key);
    if (snapshot) return snapshot;
    throw unknownTenant(key);
  }

  /** A tenant as stored, even if its secrets cannot be resolved. It can then still be fixed or removed. */
  stored(key: string): Promise<TenantSnapshot> {
    return this.require(key).catch(async (error: unknown) => {
      if (hasCode(error, 'TENANT_UNKNOWN')) throw error;
      const record = await this.writer()
        .update(key, (same) => same)
        .catch(() => undefined);
      if (record) return snapshotOf(record);
      throw error;
    });
  }

  async change(
    key: string,
    note: ChangeNote,
    change: (record: TenantRecord) => TenantRecord,
  ): Promise<TenantSnapshot> {
    const stored = await this.writer(note).update(key, (record) => ({
      ...change(record),
      updatedAt: new Date(),
    }));
    if (!stored) throw unknownTenant(key);
    this.registry.changed(key);
    // The look-up refreshes the cache, so that settings are up to date once this resolves.
    const snapshot = (await this.#find(key)) ?? snapshotOf(stored);
    // A placement that is wrong must not keep an operator from suspending the tenant.
    await this.provisioner.retireUnusedPools(key, snapshot).catch(() => undefined);
    await this.announce(note, snapshot.tenant);
    return snapshot;
  }

  async delete(key: string, note?: ChangeNote): Promise<void> {
    await this.writer(note).remove(key);
    this.registry.changed(key);
    await this.provisioner.retireUnusedPools(key, undefined);
  }

  /** Announces a change that several earlier writes have made. It never rejects. */
  async announceMade(key: string, note: ChangeNote): Promise<void> {
    const { store } = this.registry;
    if (takesNotes(store)) await store.update(key, (same) => same, note).catch(() => undefined);
    await this.announce(note, (await this.#find(key))?.tenant);
  }

  /** Emits this process's event, and records what the store has not. */
  async announce({ event, entry, isKept }: ChangeNote, tenant: Tenant | undefined): Promise<void> {
    const { history, events } = this.coordination;
    if (entry && !isKept) await history.add(entry);
    if (event && tenant) events.own.next({ type: event, tenant });
  }

  async #find(key: string): Promise<TenantSnapshot | undefined> {
    try {
      return await this.registry.find(key);
    } catch {
      return undefined;
    }
  }
}
