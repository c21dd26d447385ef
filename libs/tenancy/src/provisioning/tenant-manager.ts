// `TenantManager`: creates, changes and removes tenants. Each change but `suspend` holds the
// tenant's lock, and is ordered so that it can be repeated after a crash.

import type { Observable } from 'rxjs';
import { outsideContext } from '../context/context';
import type { Coordination } from '../coordination/coordination';
import { entryBy } from '../coordination/history';
import { TenancyError } from '../errors';
import type { DataSourceRegistry } from '../sources/data-source-registry';
import type { ChangeNote } from '../tenants/change-note';
import type { Author, NewEntry } from '../tenants/history-log';
import { newProvisioningKey } from '../tenants/origin';
import type { Tenant, TenantRecord, TenantStatus } from '../tenants/tenant';
import type { FleetEvent, TenantEvent } from '../tenants/tenant-event';
import { keyOfId } from '../tenants/tenant-id';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { isNewTo, snapshotOf, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { unfinishedMoves } from '../tenants/unfinished-moves';
import { throwIfProblems } from '../tenants/validation';
import { Origins } from './origins';
import type { Provisioner } from './provisioner';
import {
  CHANGEABLE,
  changedFields,
  refuseChangeUnderMove,
  refuseOtherKeys,
  type TenantChanges,
  withChanges,
} from './tenant-changes';
import { detailsOf, type TenantDetails } from './tenant-details';
import { pageQueryOf, type TenantPage, type TenantPageOptions } from './tenant-page';
import { TenantRecords } from './tenant-records';
import type { Fill } from './tenant-setup';

export type { TenantChanges };

/** What `TenantManager.create()` takes. */
export type NewTenant = Pick<
  TenantRecord,
  'id' | 'name' | 'description' | 'dataSources' | 'settings'
>;

export interface ManagerOptions {
  place?: (tenant: NewTenant) => TenantRecord['dataSources'] | Promise<TenantRecord['dataSources']>;
  problemsOf: (record: unknown, path: string) => string[];
  /** The other services that may hold data of a tenant. */
  holdersOf: (record: TenantRecord) => Promise<string[]>;
  coordination: Coordination;
}

/** What a removal does about a tenant's moves. */
export interface MovesAtRemoval {
  /** Ends the moves that have died, and deletes no old data. It throws if one is running. */
  settleAll(snapshot: TenantSnapshot): Promise<void>;
  /** Throws what `dropOldData` would be refused for. It changes nothing. */
  requireOldDataDroppable(snapshot: TenantSnapshot): Promise<void>;
  dropOldData(snapshot: TenantSnapshot): Promise<void>;
}

function noteOf(
  author: Author,
  event: TenantEvent['type'],
  key: string,
  detail?: NewEntry['detail'],
): ChangeNote {
  return { event, entry: entryBy(author, event, key, detail) };
}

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
  /** The changes that this process has made, once they are done. */
  readonly events: Observable<TenantEvent>;
  /** Like `events`, and also has the changes of other instances and services, each once. */
  readonly fleetEvents: Observable<FleetEvent>;

  /** @internal */
  readonly records: TenantRecords;

  /**
   * What integrations clear away after a removal, while the tenant's lock is still held. None rejects.
   * @internal
   */
  readonly afterRemoval: ((tenant: Tenant) => Promise<void>)[] = [];

  /** @internal */
  moves: MovesAtRemoval | undefined;

  readonly #origins: Origins;

  /** @internal */
  constructor(
    private readonly registry: TenantRegistry,
    private readonly sources: DataSourceRegistry,
    private readonly provisioner: Provisioner,
    private readonly options: ManagerOptions,
  ) {
    const { coordination } = options;
    this.events = coordination.events.own.asObservable();
    this.fleetEvents = coordination.events.all;
    this.records = new TenantRecords(registry, provisioner, coordination);
    this.#origins = new Origins(
      registry.store,
      () => this.#isolated(),
      coordination,
      provisioner.options.originNotes,
    );
  }

  /** One tenant, whatever its status. */
  async get(id: string): Promise<TenantDetails | undefined> {
    const snapshot = await this.registry.find(keyOfId(id));
    return snapshot && this.#detailsOf(snapshot);
  }

  /** All tenants, whatever their status, ordered by id. With many, use `page`. */
  async list(): Promise<TenantDetails[]> {
    const all: TenantDetails[] = [];
    for await (const snapshot of this.registry.all({ byId: true }))
      all.push(this.#detailsOf(snapshot));
    return all;
  }

  /** One page of tenants, ordered by id. The store does the paging, searching and counting. */
  async page(options: TenantPageOptions = {}): Promise<TenantPage> {
    const { snapshots, total } = await this.registry.page(pageQueryOf(options));
    return { items: snapshots.map((snapshot) => this.#detailsOf(snapshot)), total };
  }

  /**
   * Chooses the tenant's placement, creates and migrates its database or schema, seeds it, and then
   * lets traffic in. It refuses data that is already there, unless told to `adopt` it.
   */
  async create(
    tenant: NewTenant,
    { adopt = false }: { adopt?: boolean } = {},
  ): Promise<TenantDetails> {
    return this.#create(tenant, { adopt, author: this.#author() });
  }

  /**
   * Like `create`, with `fill` in place of the seed hook.
   * @internal
   */
  createFilled(tenant: NewTenant, fill: Fill, author: Author): Promise<TenantDetails> {
    return this.#create(tenant, { adopt: false, fill, author });
  }

  async #create(
    tenant: NewTenant,
    { adopt, fill, author }: { adopt: boolean; fill?: Fill; author: Author },
  ): Promise<TenantDetails> {
    refuseOtherKeys(tenant, ['id', ...CHANGEABLE], 'tenant');
    this.#check(tenant);
    const key = keyOfId(tenant.id);
    // Only new ids are checked for this. A stored tenant with such an id must still work.
    if (key === '.' || key === '..') {
      throw new TenancyError(
        'TENANT_INVALID',
        `No URL's path can hold the id "${key}". Choose another id.`,
      );
    }
    const writer = this.records.writer();
    return this.provisioner.withTenantLock(key, async () => {
      const earlier = await this.records.load(key);
      if (earlier && earlier.tenant.status !== 'provisioning') {
        throw new TenancyError(
          'TENANT_EXISTS',
          `The tenant "${earlier.tenant.id}" exists already; ids are matched ignoring case. Choose another id.`,
        );
      }
      // This call holds the lock, so whoever was creating the tenant has crashed.
      if (earlier) await this.#abandon(earlier);
      const dataSources = { ...(await this.options.place?.(tenant)), ...tenant.dataSources };
      const placed = { ...tenant, dataSources };
      this.#check(placed);
      const origin = adopt === true ? await this.#origins.adoptedBy(placed) : undefined;
      const provisioning = { key: newProvisioningKey(origin), adopt: adopt === true, ready: [] };
      const now = new Date();
      const record: TenantRecord = {
        ...placed,
        status: 'provisioning',
        provisioning,
        createdAt: now,
        updatedAt: now,
      };
      await writer.create(structuredClone(record));
      try {
        // The record is read back, since the store resolves references to secrets.
        const snapshot = await this.records.require(key);
        if (isNewTo(this.provisioner.options.service, snapshot))
          await this.provisioner.setup.provision(snapshot, fill);
      } catch (error) {
        // If this fails too, the record stays, and tells the next attempt what to remove.
        await this.#giveUp(key, provisioning.key).catch(() => undefined);
        throw error;
      }
      const detail = { adopted: adopt === true || undefined, imported: fill && true };
      const note = noteOf(author, 'created', key, detail);
      return this.#change(key, note, (stored) => ({ ...stored, status: 'active' }));
    });
  }

  /**
   * Stores a tenant whose data is there already. Unlike `create`, it runs no seed hook.
   * @internal
   */
  async register(record: TenantRecord): Promise<void> {
    this.#check(record);
    const key = keyOfId(record.id);
    const now = new Date();
    const origin = await this.#origins.adoptedBy(record);
    const provisioning = {
      key: newProvisioningKey(origin, { seeds: false }),
      adopt: true,
      ready: [this.provisioner.options.service],
    };
    const times = { createdAt: now, updatedAt: now };
    const stored: TenantRecord = { ...record, status: 'active', provisioning, ...times };
    const note = noteOf(this.#author(), 'created', key, { adopted: true });
    await this.provisioner.withTenantLock(key, () => this.records.writer(note).create(stored));
    this.registry.changed(key);
    await this.records.announce(note, snapshotOf(stored).tenant);
  }

  /**
   * Changes a tenant's record, and moves no data. New credentials take effect at once, and old
   * connections close as their work ends.
   */
  async update(id: string, changes: TenantChanges): Promise<TenantDetails> {
    refuseOtherKeys(changes, CHANGEABLE, 'changes');
    const key = keyOfId(id);
    const author = this.#author();
    return this.provisioner.withTenantLock(key, async () => {
      const before = await this.records.stored(key);
      const after = withChanges(before.record, changes);
      this.#check(after);
      refuseChangeUnderMove(before.record, after, changes);
      if (changes.dataSources !== undefined && !hasUnknownUrl(after))
        for (const source of this.#isolated()) source.checkPlacement(snapshotOf(after));
      const note = noteOf(author, 'updated', key, { fields: changedFields(changes) });
      return this.#change(key, note, (record) => structuredClone(withChanges(record, changes)));
    });
  }

  /** Refuses the tenant's requests and statements from now on. Open transactions may finish. */
  async suspend(id: string): Promise<TenantDetails> {
    const [key, author] = [keyOfId(id), this.#author()];
    // This takes no lock, so that a suspension never waits for a migration.
    return outsideContext(() => this.#setStatus(key, 'suspended', author));
  }

  /** Serves a suspended tenant again. */
  async resume(id: string): Promise<TenantDetails> {
    const [key, author] = [keyOfId(id), this.#author()];
    return this.provisioner.withTenantLock(key, () => this.#setStatus(key, 'active', author));
  }

  /**
   * Removes a tenant's record. Its data stays, unless `drop` deletes this service's part of it. The
   * services that have `followDrops` then delete theirs.
   */
  async remove(id: string, { drop = false }: { drop?: boolean } = {}): Promise<void> {
    const [key, author, drops] = [keyOfId(id), this.#author(), drop === true];
    const { records } = this;
    // A read-only store is refused before anything is changed.
    records.writer();
    await this.provisioner.withTenantLock(key, async () => {
      const read = () => (drops ? records.require(key) : records.stored(key));
      const found = await read();
      if (found.tenant.status === 'provisioning') {
        const note = { entry: entryBy(author, 'removed', key, { unfinished: true }) };
        return this.#abandon(found, note).then(() => records.announce(note, undefined));
      }
      await this.moves?.settleAll(found);
      const snapshot = unfinishedMoves(found.record).length > 0 ? await read() : found;
      const holders = drops ? await this.options.holdersOf(snapshot.record) : [];
      await (drops ? this.#drop(snapshot) : this.provisioner.setup.keep(snapshot));
      await this.#origins.noteRemoval(snapshot, drops);
      const { tenant } = snapshot;
      const note = { ...noteOf(author, 'removed', key, { drop: drops }), holders, tenant };
      await records.delete(key, note);
      await Promise.all(this.afterRemoval.map((clear) => clear(tenant)));
      await records.announce(note, tenant);
    });
  }

  /** The refusals come first, then traffic stops. The record stays, so that a retry can follow a crash. */
  async #drop(snapshot: TenantSnapshot): Promise<void> {
    const { key } = snapshot;
    const { setup, dropHooks } = this.provisioner;
    await this.moves?.requireOldDataDroppable(snapshot);
    await setup.drop(snapshot, async () => {
      await this.records.writer().update(key, (record) => ({ ...record, status: 'suspended' }));
      this.registry.changed(key);
      await dropHooks.run(snapshot);
      await this.moves?.dropOldData(snapshot);
    });
  }

  #setStatus(key: string, status: TenantStatus, author: Author): Promise<TenantDetails> {
    const note = noteOf(author, status === 'active' ? 'resumed' : 'suspended', key);
    return this.#change(key, note, (record) => {
      if (record.status !== 'provisioning') return { ...record, status };
      throw new TenancyError(
        'TENANT_INVALID',
        `The tenant "${record.id}" is not fully created. Create it again, or remove it.`,
      );
    });
  }

  async #change(...change: Parameters<TenantRecords['change']>): Promise<TenantDetails> {
    return this.#detailsOf(await this.records.change(...change));
  }

  #detailsOf(snapshot: TenantSnapshot): TenantDetails {
    return detailsOf(snapshot, this.sources, this.provisioner.faults);
  }

  async #abandon(snapshot: TenantSnapshot, note?: ChangeNote): Promise<void> {
    await this.provisioner.setup.undo(snapshot);
    await this.records.delete(snapshot.key, note);
  }

  async #giveUp(key: string, attempt: string): Promise<void> {
    const { record } = await this.records.stored(key);
    if (record.provisioning?.key !== attempt) return;
    // Only the record shows which seeded rows are this attempt's, so they must go before it does.
    await (record.provisioning.started
      ? this.#abandon(snapshotOf(record))
      : this.records.delete(key));
  }

  #author(): Author {
    return this.options.coordination.history.author();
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
}
