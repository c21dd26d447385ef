// Decides when placements are set up: at boot, when the registry changes, and at first use.
// `acquireLease` waits for `prepare`, so no statement reaches a placement that is not ready.

import { Logger } from '@nestjs/common';
import type { Sql } from '../engines/administration';
import pLimit from 'p-limit';
import { startWith } from 'rxjs';
import { currentContext, outsideContext } from '../context/context';
import { withDeadline } from '../deadline';
import { describeError, hasCode, TenancyError } from '../errors';
import { inOrderOfClaim } from '../placement/placement-owners';
import type { Refusal, Whereabouts } from '../sessions/pinned-data-source';
import type { NamedDataSource, Pinned, Preparer, SharedParts } from '../sources/named-data-source';
import { MemoryStore } from '../tenants/memory-store';
import { isNewTo, snapshotOf, type TenantSnapshot } from '../tenants/tenant-snapshot';
import type { SchemaLog } from '../typeorm/schema-log';
import { withAdminSession } from './admin-session';
import { Attempts } from './attempts';
import { hasLeft, requireNotLeft } from './departure';
import { emptyPlacement } from './drop';
import { DropHooks } from './drop-hooks';
import { inParallel } from './in-parallel';
import { newMigrations } from './migration-instances';
import { MoveFollower } from './move-follower';
import { isOutage, isRefusedLogin, refusedAtBoot, usesSourceLogin } from './outages';
import { type OtherServices, Ownership } from './ownership';
import { PendingMigrations } from './pending-migrations';
import { endpointsOf, pinnedToSource, PlacementSetup, planOf } from './placement-setup';
import { hasSharedTables } from './schema-changes';
import { schemaLog } from './schema-diff';
import { followSearchPath } from './search-paths';
import { TenantFaults } from './tenant-faults';
import { type SetupOptions, TenantSetup } from './tenant-setup';

export interface ProvisionerOptions extends SetupOptions {
  concurrency: number;
  otherServices: OtherServices;
  /**
   * Set for the `tenancy` command, which must start even if databases fail, and change nothing
   * unasked.
   */
  manual: boolean;
}

const PREPARE_WAIT_MS = 10_000;

const logger = new Logger('Tenancy');

export class Provisioner implements Preparer {
  readonly placementSetup: PlacementSetup;
  readonly ownership: Ownership;
  readonly faults: TenantFaults;
  readonly setup: TenantSetup;
  readonly dropHooks: DropHooks;
  readonly #pendingMigrations = new PendingMigrations();
  readonly #moves: MoveFollower;
  readonly #joins = new Attempts();
  readonly #locks = new Map<string, Promise<unknown>>();
  readonly #background = pLimit(2);
  readonly #reported = new WeakSet<object>();
  #stopped = false;

  constructor(
    private readonly shared: SharedParts,
    private readonly sources: () => NamedDataSource[],
    readonly options: ProvisionerOptions,
  ) {
    const { service, otherServices } = options;
    this.placementSetup = new PlacementSetup(service);
    this.ownership = new Ownership(service, sources, otherServices);
    this.faults = new TenantFaults(service, sources);
    this.setup = new TenantSetup(shared, sources, this.placementSetup, this.ownership, options);
    this.dropHooks = new DropHooks(service);
    this.#moves = new MoveFollower(shared.tenants);
  }

  async prepare(pinned: Pinned): Promise<void> {
    const unavailable = (state: string, cause?: unknown, pending = '') =>
      new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        `The data source "${pinned.source.name}" ${state}${pinned.snapshot ? ` for the tenant "${pinned.snapshot.tenant.id}"` : ''}.${pending} Try again shortly; the log has the cause.`,
        { cause },
      );
    await this.dropHooks.requireReadable(pinned);
    // Setting up a placement that a move has dropped would make it anew, empty and with no fence.
    const { source, snapshot } = pinned;
    const mayBeGone = snapshot && this.placementSetup.wouldCreate(pinned);
    if (mayBeGone && (await this.locate(source.name, snapshot, 'moved')) === 'elsewhere')
      throw unavailable('has moved');
    const ready = this.#ready(pinned).catch(async (cause: unknown) => {
      const pending = isOutage(cause) ? '' : await this.#pendingMigrations.describe(pinned);
      throw unavailable('could not be set up', cause, pending);
    });
    await withDeadline(ready, PREPARE_WAIT_MS, () => {
      throw unavailable('is still being set up');
    });
  }

  async boot(source: NamedDataSource): Promise<void> {
    const allPinned = source.isolated ? await this.#assignAll(source) : [];
    if (this.options.manual) return;
    const unfit = await this.placementSetup.comparing(source, () => this.#setUp(source, allPinned));
    for (const pinned of allPinned.filter(({ placement }) => unfit.has(placement.id))) {
      const error = unfit.get(pinned.placement.id);
      this.placementSetup.compared(pinned, false);
      if (pinned.snapshot) this.faults.note(pinned.snapshot, source, error);
      this.#report(pinned, error);
    }
    await this.shared.pools.closeIdle((pool) => pool.settings.role === 'admin');
    const { primary, replicas } = source.placements.sourcePlacement;
    await Promise.all(
      replicas.map(({ endpoint }) => source.replicas.monitorOf(primary, endpoint).checked),
    );
  }

  async #setUp(source: NamedDataSource, allPinned: Pinned[]): Promise<void> {
    const sourcePlacement = pinnedToSource(source);
    const sourcePlacementIsUsed = !source.isolated || source.options.isolation === 'row';
    // `dropSchema` applies at boot only. A retry or a later tenant must not lose data to it.
    if (source.options.dropSchema)
      await this.#empty(
        sourcePlacementIsUsed || hasSharedTables(source)
          ? [sourcePlacement, ...allPinned]
          : allPinned,
      );
    // A failure in the data source's own tables stops the boot, unless its server is only down.
    await (
      sourcePlacementIsUsed
        ? this.placementSetup.ensure(sourcePlacement)
        : this.placementSetup.ensureShared(source)
    ).catch(async (error: unknown) => {
      if (isRefusedLogin(sourcePlacement, error)) throw refusedAtBoot(source, error);
      if (!isOutage(error) && !(await this.#awaitsMigrator(sourcePlacement, error))) throw error;
      this.#report(sourcePlacement, error);
    });
    const refusals: unknown[] = [];
    await inParallel(allPinned, this.options.concurrency, (pinned) =>
      this.#ready(pinned).catch(async (error: unknown) => {
        if (isRefusedLogin(pinned, error)) refusals.push(error);
        // One tenant's failure does not stop the boot, but a role that bypasses row security does.
        const isUnsafe = hasCode(error, 'ISOLATION_UNSAFE') && pinned.placement.isolation === 'row';
        if (isUnsafe && !(await this.#awaitsMigrator(pinned, error))) throw error;
      }),
    );
    // So does a login of the data source that lets the migrations reach no tenant at all.
    if (
      source.options.migrationsRun &&
      refusals.length > 0 &&
      refusals.length === allPinned.filter(usesSourceLogin).length
    )
      throw refusedAtBoot(source, refusals[0]);
  }

  followSearchPath(pinned: Pinned): Promise<void> {
    return followSearchPath(pinned, { asAdmin: this.options.manual });
  }

  explain(pinned: Pinned, error: unknown): Promise<unknown> {
    return this.#pendingMigrations.explain(pinned, error);
  }

  async locate(source: string, used: TenantSnapshot, refusal: Refusal): Promise<Whereabouts> {
    const whereabouts = await this.#moves.locate(source, used, refusal);
    const isStranded = refusal === 'closed' && whereabouts === 'here';
    const pinned =
      isStranded &&
      this.sources()
        .find(({ name }) => name === source)
        ?.pinnedFor(used);
    if (pinned) this.faults.note(used, pinned.source, hasLeft(pinned));
    return whereabouts;
  }

  tablesOfOthers(pinned: Pinned, sql: Sql): Promise<Set<string>> {
    return this.ownership.tablesOfOthers(pinned, sql);
  }

  schemaLog(pinned: Pinned): Promise<SchemaLog> {
    return schemaLog(pinned, { sharedOnly: false });
  }

  async administer<T>(pinned: Pinned, work: (pinned: Pinned) => Promise<T>): Promise<T> {
    const { administration } = pinned.source.engine;
    const isOwn = pinned.snapshot && pinned.placement.isolation !== 'row';
    const isSeeding = currentContext()?.seeding;
    if (isOwn && !isSeeding && pinned.source.engine.departures) await requireNotLeft(pinned);
    return withAdminSession(pinned, { create: true }, async (admin) => {
      await administration.prepare(admin);
      const migrations = newMigrations(pinned.source, 'migrations');
      const result = await work(Object.assign(admin.pinned, { migrations }));
      await administration.finish(admin);
      return result;
    });
  }

  /** Catches up on tenants that other services have created, and follows the registry from now on. */
  watch(): void {
    this.shared.tenants.changes.pipe(startWith(undefined)).subscribe((key) => {
      if (key === undefined && this.options.manual) return;
      const follow = () => (this.#stopped ? undefined : this.#follow(key));
      this.#background(follow).catch((error: unknown) => {
        if (!this.#stopped)
          logger.error(`Could not follow a change of tenants: ${describeError(error)}`);
      });
    });
  }

  stop(): void {
    this.#stopped = true;
  }

  /** Runs `work` while no one else, here or in another process, changes this tenant. */
  withTenantLock<T>(key: string, work: () => Promise<T>): Promise<T> {
    const context = currentContext();
    if (context?.seeding && context.snapshot?.key === key) {
      throw new TenancyError(
        'TENANT_LOCKED',
        `A seed or drop hook of "${key}" asked to change that tenant, which waits for the hook. Make the change before or after it.`,
      );
    }
    const { store } = this.shared.tenants;
    const inTurn = () => outsideContext(() => (store.lock ? store.lock(key, work) : work()));
    const result = (this.#locks.get(key) ?? Promise.resolve()).then(inTurn);
    const free = (): void => void (this.#locks.get(key) === settled && this.#locks.delete(key));
    const settled = result.then(free, free);
    this.#locks.set(key, settled);
    return result;
  }

  /** Sets up this service's part of a tenant that another service created. */
  async join(snapshot: TenantSnapshot): Promise<void> {
    const { service } = this.options;
    if (!isNewTo(service, snapshot)) return;
    const attempt = `${snapshot.key} ${snapshot.record.provisioning.key}`;
    await this.#joins.run(attempt, () =>
      this.withTenantLock(snapshot.key, async () => {
        // Another instance of this service may have been first.
        const record = await this.shared.tenants.store.get(snapshot.key);
        const latest = record && snapshotOf(record);
        if (!latest || latest.tenant.status === 'provisioning')
          throw new Error('The tenant was removed');
        if (!isNewTo(service, latest)) return;
        await this.setup.provision(latest).catch((error: unknown) => {
          this.faults.note(latest, undefined, error);
          throw error;
        });
      }),
    );
    this.#joins.forget(attempt);
  }

  /** Retires the pools that a tenant's record no longer leads to. Running work may finish. */
  async retireUnusedPools(key: string, snapshot: TenantSnapshot | undefined): Promise<void> {
    const placementSetup = snapshot
      ? this.setup.allPinnedFor(snapshot).map(({ placement }) => placement)
      : [];
    if (!snapshot) this.shared.owners.release(key);
    const wanted = placementSetup
      .filter(() => snapshot?.tenant.status !== 'suspended')
      .flatMap(endpointsOf)
      .map((endpoint) => endpoint.key);
    await this.shared.pools.retire(
      ({ endpoint, settings }) =>
        endpoint.tenant === key &&
        !wanted.includes(endpoint.key) &&
        // Closing would lose a database that is in memory.
        !(snapshot && endpoint.inProcess) &&
        (settings.role === 'primary' || settings.role === 'replica'),
    );
  }

  async #ready(pinned: Pinned): Promise<void> {
    const { source, snapshot } = pinned;
    try {
      if (snapshot) await this.join(snapshot);
      await this.placementSetup.ensure(pinned).catch((error: unknown) => {
        if (snapshot) this.faults.note(snapshot, source, error);
        throw error;
      });
      if (snapshot) this.faults.clear(snapshot, source);
      if (!this.options.manual) await this.options.originNotes.ensure(pinned);
      pinned.placement.ready = true;
    } catch (error) {
      this.#report(pinned, error);
      throw error;
    }
  }

  async #empty(allPinned: Pinned[]): Promise<void> {
    const placementSetup = new Map(allPinned.map((pinned) => [pinned.placement.id, pinned]));
    await inParallel([...placementSetup.values()], this.options.concurrency, (pinned) =>
      emptyPlacement(pinned).catch((error: unknown) => this.#report(pinned, error)),
    );
  }

  async #awaitsMigrator(pinned: Pinned, error: unknown): Promise<boolean> {
    if (!hasCode(error, 'ISOLATION_UNSAFE')) return false;
    return this.placementSetup.awaitsMigrator(pinned).catch(() => false);
  }

  /** Assigns every tenant its placement, and returns those that need work at boot. */
  async #assignAll(source: NamedDataSource): Promise<Pinned[]> {
    const { tenants: registry } = this.shared;
    const allPinned: Pinned[] = [];
    for await (const snapshot of inOrderOfClaim(registry, source.name)) {
      try {
        const { isolation } = source.assignPlacement(snapshot);
        const { dropSchema, extensions } = source.options as {
          dropSchema?: boolean;
          extensions?: [];
        };
        const needsWork = planOf(source) || dropSchema || extensions?.length || isolation === 'row';
        // A tenant that is new to this service waits for `watch`: its seed hook may need any provider.
        const isNew =
          snapshot.tenant.status === 'provisioning' || isNewTo(this.options.service, snapshot);
        if (needsWork && !isNew) allPinned.push(source.pinnedFor(snapshot));
      } catch (error) {
        // One bad record in a store must not take all other tenants down.
        if (registry.store instanceof MemoryStore) throw error;
        logger.error(describeError(error));
      }
    }
    return allPinned;
  }

  async #follow(key: string | undefined): Promise<void> {
    const { tenants: registry } = this.shared;
    const changed = key === undefined ? undefined : await registry.find(key);
    if (key !== undefined && !this.#locks.has(key)) await this.retireUnusedPools(key, changed);
    for await (const snapshot of key === undefined ? registry.all() : [changed]) {
      if (this.#stopped) return;
      if (!snapshot || snapshot.tenant.status === 'provisioning' || this.options.manual) continue;
      // A failure is retried at first use.
      await this.join(snapshot).catch((error: unknown) => {
        logger.error(
          `Could not set up the tenant "${snapshot.tenant.id}": ${describeError(error)}`,
        );
      });
    }
  }

  /** Logs a failed set-up once, though all who shared the attempt get its error. */
  #report({ source, snapshot }: Pinned, error: unknown): void {
    if (this.#reported.has(Object(error) as object)) return;
    this.#reported.add(Object(error) as object);
    const whose = snapshot ? ` for the tenant "${snapshot.tenant.id}"` : '';
    logger.error(
      `Could not set up the data source "${source.name}"${whose}: ${describeError(error)}`,
    );
  }
}
