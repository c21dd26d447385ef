// `TenantManager`: creates, changes and removes tenants. Each change but `suspend` holds the
// tenant's lock, and is ordered so that it can be repeated after a crash.

import { randomBytes } from 'node:crypto';
import { type Observable, Subject } from 'rxjs';
import { outsideContext } from '../context/context';
import { hasCode, TenancyError } from '../errors';
import type { DataSourceRegistry } from '../sources/data-source-registry';
import type { Tenant, TenantRecord, TenantStatus } from '../tenants/tenant';
import { tenantKey } from '../tenants/tenant-id';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { snapshotOf, type TenantSnapshot, unknownTenant } from '../tenants/tenant-snapshot';
import type { TenantStore } from '../tenants/tenant-store';
import { unfinishedMoves } from '../tenants/unfinished-moves';
import { throwIfProblems } from '../tenants/validation';
import type { Provisioner } from './provisioner';
import {
  CHANGEABLE,
  refuseChangeUnderMove,
  refuseOtherKeys,
  type TenantChanges,
  withChanges,
} from './tenant-changes';
import { detailsOf, type TenantDetails } from './tenant-details';
import { type Fill, isNewTo } from './tenant-setup';

export type { TenantChanges };

/** What `TenantManager.create()` takes. */
export type NewTenant = Pick<
  TenantRecord,
  'id' | 'name' | 'description' | 'dataSources' | 'settings'
>;

/** One value of `TenantManager.events`. */
export interface TenantEvent {
  /** What happened. */
  readonly type: 'created' | 'updated' | 'suspended' | 'resumed' | 'removed';
  /** The tenant after the change, or as it last was if it is removed. */
  readonly tenant: Tenant;
}

export interface ManagerOptions {
  place?: (tenant: NewTenant) => TenantRecord['dataSources'] | Promise<TenantRecord['dataSources']>;
  problemsOf: (record: unknown, path: string) => string[];
}

type WritableStore = TenantStore & Required<Pick<TenantStore, 'create' | 'update' | 'remove'>>;

/**
 * Whether a record has a `secret:` URL. Only the store resolves those, so it is checked at first
 * use.
 */
function hasUnknownUrl({ dataSources = {} }: TenantRecord): boolean {
  return Object.values(dataSources)
    .flatMap(({ url, adminUrl, replicas = [] }) => [url, adminUrl, ...replicas.map((r) => r.url)])
    .some((url) => url?.startsWith('secret:'));
}

/**
 * Adds, changes and removes tenants while the app keeps serving.
 *
 * @example
 * ```ts
 * await manager.create({ id: 'initech', dataSources: { default: { isolation: 'database' } } });
 * await manager.suspend('initech');
 * await manager.remove('initech', { drop: true });
 * ```
 */
export class TenantManager {
  readonly #events = new Subject<TenantEvent>();
  /** The changes that this process has made, once they are done. */
  readonly events: Observable<TenantEvent> = this.#events.asObservable();

  /**
   * What integrations clear away after a removal, while the tenant's lock is still held. None rejects.
   * @internal
   */
  readonly afterRemoval: ((tenant: Tenant) => Promise<void>)[] = [];

  /**
   * Clears away what moves have left of a tenant. It throws if one is running.
   * @internal
   */
  beforeRemoval: ((snapshot: TenantSnapshot, drop: boolean) => Promise<void>) | undefined;

  /** @internal */
  constructor(
    private readonly registry: TenantRegistry,
    private readonly sources: DataSourceRegistry,
    private readonly provisioner: Provisioner,
    private readonly options: ManagerOptions,
  ) {}

  /** One tenant, whatever its status. */
  async get(id: string): Promise<TenantDetails | undefined> {
    const snapshot = await this.registry.find(tenantKey(id));
    return snapshot && detailsOf(snapshot, this.sources);
  }

  /** All tenants, whatever their status, ordered by id. */
  async list(): Promise<TenantDetails[]> {
    const snapshots = (await this.registry.list()).sort((a, b) => (a.key < b.key ? -1 : 1));
    return snapshots.map((snapshot) => detailsOf(snapshot, this.sources));
  }

  /**
   * Chooses the tenant's placement, creates and migrates its database or schema, seeds it, and then
   * lets traffic in. It refuses data that is already there, unless told to `adopt` it.
   */
  async create(
    tenant: NewTenant,
    { adopt = false }: { adopt?: boolean } = {},
  ): Promise<TenantDetails> {
    return this.#create(tenant, adopt);
  }

  /**
   * Like `create`, with `fill` in place of the seed hook.
   * @internal
   */
  createFilled(tenant: NewTenant, fill: Fill): Promise<TenantDetails> {
    return this.#create(tenant, false, fill);
  }

  /**
   * Reports a change that was made to the record directly.
   * @internal
   */
  async announceUpdate(key: string): Promise<void> {
    const snapshot = await (async () => this.registry.find(key))().catch(() => undefined);
    if (snapshot) this.#events.next({ type: 'updated', tenant: snapshot.tenant });
  }

  async #create(tenant: NewTenant, adopt: boolean, fill?: Fill): Promise<TenantDetails> {
    refuseOtherKeys(tenant, ['id', ...CHANGEABLE], 'tenant');
    this.#check(tenant);
    const key = tenantKey(tenant.id);
    // Only new ids are checked for this. A stored tenant with such an id must still work.
    if (key === '.' || key === '..') {
      throw new TenancyError(
        'TENANT_INVALID',
        `No URL's path can hold the id "${key}". Choose another id.`,
      );
    }
    const store = this.#store();
    return this.provisioner.withTenantLock(key, async () => {
      const earlier = await this.#load(key);
      if (earlier && earlier.tenant.status !== 'provisioning') {
        throw new TenancyError(
          'TENANT_EXISTS',
          `The tenant "${earlier.tenant.id}" exists already; ids are matched ignoring case. Choose another id.`,
        );
      }
      // This call holds the lock, so whoever was creating the tenant has crashed.
      if (earlier) await this.#abandon(earlier);
      const dataSources = { ...(await this.options.place?.(tenant)), ...tenant.dataSources };
      const provisioning = {
        key: randomBytes(8).toString('hex'),
        adopt: adopt === true,
        ready: [],
      };
      const now = new Date();
      const record: TenantRecord = {
        ...tenant,
        dataSources,
        status: 'provisioning',
        provisioning,
        createdAt: now,
        updatedAt: now,
      };
      this.#check(record);
      await store.create(structuredClone(record));
      try {
        // The record is read back, since the store resolves references to secrets.
        const snapshot = await this.#require(key);
        if (isNewTo(this.provisioner.options.service, snapshot))
          await this.provisioner.setup.provision(snapshot, fill);
      } catch (error) {
        // If this fails too, the record stays, and tells the next attempt what to remove.
        await this.#giveUp(key, provisioning.key).catch(() => undefined);
        throw error;
      }
      return this.#change(key, 'created', (stored) => ({ ...stored, status: 'active' }));
    });
  }

  /**
   * Stores a tenant whose data is there already. Unlike `create`, it runs no seed hook.
   * @internal
   */
  async register(record: TenantRecord): Promise<void> {
    this.#check(record);
    const key = tenantKey(record.id);
    const now = new Date();
    await this.provisioner.withTenantLock(key, () =>
      this.#store().create({ ...record, status: 'active', createdAt: now, updatedAt: now }),
    );
    this.registry.changed(key);
  }

  /**
   * Changes a tenant's record, and moves no data. New credentials take effect at once, and old
   * connections close as their work ends.
   */
  async update(id: string, changes: TenantChanges): Promise<TenantDetails> {
    refuseOtherKeys(changes, CHANGEABLE, 'changes');
    const key = tenantKey(id);
    return this.provisioner.withTenantLock(key, async () => {
      const before = await this.#stored(key);
      const after = withChanges(before.record, changes);
      this.#check(after);
      refuseChangeUnderMove(before.record, after, changes);
      if (changes.dataSources !== undefined && !hasUnknownUrl(after))
        for (const source of this.#isolated()) source.checkPlacement(snapshotOf(after));
      return this.#change(key, 'updated', (record) =>
        structuredClone(withChanges(record, changes)),
      );
    });
  }

  /** Refuses the tenant's requests and statements from now on. Open transactions may finish. */
  async suspend(id: string): Promise<TenantDetails> {
    const key = tenantKey(id);
    // This takes no lock, so that a suspension never waits for a migration.
    return outsideContext(() => this.#setStatus(key, 'suspended', 'suspended'));
  }

  /** Serves a suspended tenant again. */
  async resume(id: string): Promise<TenantDetails> {
    const key = tenantKey(id);
    return this.provisioner.withTenantLock(key, () => this.#setStatus(key, 'active', 'resumed'));
  }

  /** Removes a tenant's record. Its data stays, unless `drop` deletes this service's part of it. */
  async remove(id: string, { drop = false }: { drop?: boolean } = {}): Promise<void> {
    const key = tenantKey(id);
    const store = this.#store();
    await this.provisioner.withTenantLock(key, async () => {
      const read = () => (drop === true ? this.#require(key) : this.#stored(key));
      const found = await read();
      if (found.tenant.status === 'provisioning') return this.#abandon(found);
      await this.beforeRemoval?.(found, drop === true);
      const snapshot = unfinishedMoves(found.record).length > 0 ? await read() : found;
      // Traffic stops first, and the record goes last, so that a crash can be followed by a retry.
      const stopTraffic = async () => {
        await store.update(key, (record) => ({ ...record, status: 'suspended' }));
        this.registry.changed(key);
      };
      const { setup } = this.provisioner;
      await (drop === true ? setup.drop(snapshot, stopTraffic) : setup.keep(snapshot));
      await this.#deleteRecord(key);
      await Promise.all(this.afterRemoval.map((clear) => clear(snapshot.tenant)));
      this.#events.next({ type: 'removed', tenant: snapshot.tenant });
    });
  }

  #setStatus(key: string, status: TenantStatus, type: TenantEvent['type']): Promise<TenantDetails> {
    return this.#change(key, type, (record) => {
      if (record.status !== 'provisioning') return { ...record, status };
      throw new TenancyError(
        'TENANT_INVALID',
        `The tenant "${record.id}" is not fully created. Create it again, or remove it.`,
      );
    });
  }

  async #change(
    key: string,
    type: TenantEvent['type'],
    change: (record: TenantRecord) => TenantRecord,
  ): Promise<TenantDetails> {
    const stored = await this.#store().update(key, (record) => ({
      ...change(record),
      updatedAt: new Date(),
    }));
    if (!stored) throw unknownTenant(key);
    this.registry.changed(key);
    // The look-up refreshes the cache, so that settings are up to date once this resolves.
    const found = (async () => this.registry.find(key))();
    const snapshot = (await found.catch(() => undefined)) ?? snapshotOf(stored);
    // A placement that is wrong must not keep an operator from suspending the tenant.
    await this.provisioner.retireUnusedPools(key, snapshot).catch(() => undefined);
    this.#events.next({ type, tenant: snapshot.tenant });
    return detailsOf(snapshot, this.sources);
  }

  async #abandon(snapshot: TenantSnapshot): Promise<void> {
    await this.provisioner.setup.undo(snapshot);
    await this.#deleteRecord(snapshot.key);
  }

  async #giveUp(key: string, attempt: string): Promise<void> {
    const { record } = await this.#stored(key);
    if (record.provisioning?.key !== attempt) return;
    // Only the record shows which seeded rows are this attempt's, so they must go before it does.
    await (record.provisioning.started
      ? this.#abandon(snapshotOf(record))
      : this.#deleteRecord(key));
  }

  async #deleteRecord(key: string): Promise<void> {
    await this.#store().remove(key);
    this.registry.changed(key);
    await this.provisioner.retireUnusedPools(key, undefined);
  }

  async #load(key: string): Promise<TenantSnapshot | undefined> {
    const record = await this.registry.store.get(key);
    return record && snapshotOf(record);
  }

  async #require(key: string): Promise<TenantSnapshot> {
    const snapshot = await this.#load(key);
    if (snapshot) return snapshot;
    throw unknownTenant(key);
  }

  /**
   * A tenant as stored, even if its secrets cannot be resolved. It can then still be fixed or
   * removed.
   */
  #stored(key: string): Promise<TenantSnapshot> {
    return this.#require(key).catch(async (error: unknown) => {
      if (hasCode(error, 'TENANT_UNKNOWN')) throw error;
      const record = await this.#store()
        .update(key, (same) => same)
        .catch(() => undefined);
      if (record) return snapshotOf(record);
      throw error;
    });
  }

  #isolated() {
    return this.sources.all().filter((source) => source.isolated);
  }

  #check(record: unknown): void {
    throwIfProblems(
      'The tenant is not valid',
      this.options.problemsOf(record, 'tenant'),
      'TENANT_INVALID',
    );
  }

  #store(): WritableStore {
    const { store } = this.registry;
    if (store.create && store.update && store.remove) return store as WritableStore;
    throw new TenancyError(
      'OPTIONS_INVALID',
      'The tenant store is read-only. Change tenants where it reads them, or use tenantTable().',
    );
  }
}
