// Creates and removes this service's part of one tenant. The caller holds the tenant's lock.
// Undoing a failed attempt removes only what that attempt made, never data that it found.

import { asTenant, newContext, runInContext } from '../context/context';
import type { Encoding } from '../engines/inventory';
import { TenancyError } from '../errors';
import type { NamedDataSource, Pinned, SharedParts } from '../sources/named-data-source';
import { noting } from '../tenants/change-note';
import { isSeeded } from '../tenants/origin';
import type { Tenant, TenantProvisioning } from '../tenants/tenant';
import { isNewTo, type NewSnapshot, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { lacksAdmin, withAdminSession } from './admin-session';
import { forgetDrop, setRowTombstone } from './departure';
import { dropPlacement, emptyPlacement, requireDroppable, requireNothingInTheWay } from './drop';
import type { IdReuse } from './id-reuse';
import { openFence } from './moves-in-the-way';
import { refuseRespelling } from './name-case';
import type { OriginNotes } from './origin-notes';
import type { Ownership } from './ownership';
import { markDone, markerOf, readMarker, writeMarker } from './placement-marker';
import { pinnedToSource, type PlacementSetup, planOf } from './placement-setup';
import type { Reading } from './run-record';
import { hasSharedTables, migrationState, type Plan } from './schema-changes';
import { dropScratchBeside } from './scratch';
import { followSearchPath } from './search-paths';
import { refuseSharedCopies } from './shared-copies';
import { admitToRows, isOfAttempt, isTaken, placementInUse } from './vacancy';

export interface SetupOptions {
  service: string;
  seed: (tenant: Tenant) => unknown;
  idReuse: IdReuse;
  originNotes: OriginNotes;
}

type Attempt = Pick<TenantProvisioning, 'key' | 'adopt'> & { encoding?: Encoding };

/** Puts a new tenant's first rows into its placements, instead of the seed hook. */
export interface Fill {
  run(allPinned: Pinned[]): Promise<void>;
  /** What a database that is made for it in a data source gets, if not the usual. */
  encodingOf(source: string): Encoding | undefined;
}

export class TenantSetup {
  /** Clears away what a dropped tenant with the same key has left. */
  beforeProvision: ((key: string) => Promise<void>) | undefined;

  constructor(
    private readonly shared: SharedParts,
    private readonly sources: () => NamedDataSource[],
    private readonly placementSetup: PlacementSetup,
    private readonly ownership: Ownership,
    private readonly options: SetupOptions,
  ) {}

  allPinnedFor(snapshot: TenantSnapshot): Pinned[] {
    return this.sources()
      .filter((source) => source.isolated)
      .map((source) => source.pinnedFor(snapshot));
  }

  /** Creates, migrates and seeds the tenant's placements. If that fails, it is undone. */
  async provision(given: NewSnapshot, fill?: Fill): Promise<void> {
    let snapshot = given;
    await this.beforeProvision?.(snapshot.key);
    await this.options.idReuse.beforeCreate(snapshot.key, snapshot.record.provisioning);
    const allPinned = this.allPinnedFor(snapshot);
    await this.undo(snapshot);
    try {
      for (const pinned of allPinned) {
        const encoding = fill?.encodingOf(pinned.source.name);
        const reading = await this.#build(pinned, { ...snapshot.record.provisioning, encoding });
        if (pinned.placement.isolation === 'row') {
          await this.placementSetup.drift.requireSettled(pinned);
          await admitToRows(pinned, snapshot.record.provisioning);
        } else {
          await this.placementSetup.drift.require(pinned, reading);
          this.placementSetup.compared(pinned, true);
        }
      }
      snapshot = await this.#recordProgress(snapshot, 'started');
      if (fill) await fill.run(allPinned);
      else if (isSeeded(snapshot.record.provisioning)) await this.#seed(snapshot);
      for (const pinned of withOwnPlacement(allPinned)) await this.#markDone(pinned, snapshot);
    } catch (error) {
      // If this fails too, the markers let the next attempt do it.
      await this.undo(snapshot).catch(() => undefined);
      throw error;
    }
    for (const pinned of allPinned) await this.options.originNotes.write(pinned);
    await this.#recordProgress(snapshot, 'ready');
  }

  /** Creates and migrates the placement that a tenant moves to. Its marker has the move's id. */
  async buildForMove(pinned: Pinned, id: string, encoding?: Encoding): Promise<void> {
    await this.#build(pinned, { key: id, adopt: false, encoding });
    await refuseSharedCopies(pinned);
    // The move compares the placement with the tenant's old one.
    this.placementSetup.compared(pinned, true);
    await setRowTombstone(pinned, false);
  }

  /** Removes what an unfinished attempt made, and nothing that it found. */
  async undo(snapshot: TenantSnapshot): Promise<void> {
    const { service } = this.options;
    // The record is read again. If this process lost its lock, another may have taken the tenant
    // over.
    const { status, provisioning } = (await this.shared.tenants.store.get(snapshot.key)) ?? {};
    if (!provisioning || provisioning.key !== snapshot.record.provisioning?.key) return;
    const { key, adopt, started, ready } = provisioning;
    if (status !== 'provisioning' && ready.includes(service)) return;

    for (const pinned of this.#validlyPinned(snapshot)) {
      if (started?.includes(service)) await dropScratchBeside(pinned);
      if (pinned.placement.isolation === 'row') {
        if (started?.includes(service) && !adopt) await dropPlacement(pinned);
        continue;
      }
      const marker = await markerOf(pinned);
      if (marker?.tenant !== snapshot.key || marker.service !== service) continue;
      if (marker.key !== key && (marker.done || adopt)) continue;
      // Another service may serve the tenant from here by now.
      const isServed =
        status !== 'provisioning' && marker.others?.some((name) => ready.includes(name));
      if (isServed) continue;
      this.placementSetup.forget(pinned);
      await (marker.made ? dropPlacement(pinned) : emptyPlacement(pinned));
    }
    // Only the seed hook can have added messages.
    if (started?.includes(service)) await this.placementSetup.outbox?.drop(snapshot);
  }

  /** Calls `beforeDeleting`, and then deletes the tenant's data. A refusal comes before both. */
  async drop(snapshot: TenantSnapshot, beforeDeleting: () => Promise<void>): Promise<void> {
    // If this service never set the tenant up, the data in its placement is not that tenant's.
    if (isNewTo(this.options.service, snapshot))
      return beforeDeleting().then(() => this.undo(snapshot));
    const allPinned = this.allPinnedFor(snapshot);
    for (const pinned of allPinned) requireDroppable(pinned, this.sources());
    for (const pinned of allPinned) await refuseRespelling(pinned);
    for (const pinned of allPinned) await this.ownership.require(pinned, 'dropped');
    for (const pinned of allPinned) await requireNothingInTheWay(pinned);
    await beforeDeleting();
    await this.placementSetup.outbox?.drop(snapshot);
    for (const pinned of allPinned) await this.placementSetup.dropForGood(pinned);
    await this.options.idReuse.afterDrop();
  }

  /** Marks the tenant's data as finished, so that no later `create` removes it as left over. */
  async keep(snapshot: TenantSnapshot): Promise<void> {
    if (!isNewTo(this.options.service, snapshot))
      for (const pinned of this.#validlyPinned(snapshot))
        await this.options.originNotes.write(pinned);
    for (const pinned of withOwnPlacement(this.#validlyPinned(snapshot))) {
      this.placementSetup.forget(pinned);
      // A tenant from `create` is marked already. A server that is gone must not block the removal.
      if (!snapshot.record.provisioning)
        await withAdminSession(pinned, {}, markDone).catch(() => undefined);
    }
  }

  /** The tenant's pinned data sources, leaving out those whose placement is refused. */
  #validlyPinned(snapshot: TenantSnapshot): Pinned[] {
    return this.sources().flatMap((source) => {
      try {
        return source.isolated ? [source.pinnedFor(snapshot)] : [];
      } catch {
        return [];
      }
    });
  }

  /** Does what the boot does for a tenant, and then what `TenantMigrator.run()` does. */
  async #build(pinned: Pinned, attempt: Attempt): Promise<Reading | undefined> {
    const { source, placement } = pinned;
    const atBoot = planOf(source);
    const migrates = !atBoot?.migrate;
    const plan: Plan = { migrate: true };
    await refuseRespelling(pinned);
    await this.placementSetup.ensureShared(source);
    // An instance with no admin role signs a row tenant up in the tables as they are.
    const unlessNoAdmin = (error: unknown): void => {
      if (placement.isolation !== 'row' || !lacksAdmin(pinned, error)) throw error;
    };
    if (migrates && hasSharedTables(source))
      await this.placementSetup
        .apply(pinnedToSource(source), { ...plan, sharedOnly: true })
        .catch(unlessNoAdmin);
    if (placement.isolation === 'row') {
      await forgetDrop(pinned);
      if (atBoot) await this.placementSetup.ensure(pinned);
      // The first row tenant makes the tables; a later one is no reason to migrate the others'.
      if (migrates && (await isUnmigrated(pinned).catch(unlessNoAdmin))) {
        const { reading } = await this.placementSetup.apply(pinned, plan);
        await this.placementSetup.drift.require(pinned, reading);
      }
      await this.placementSetup.ensure(pinned);
      return undefined;
    }
    await this.#createPlacement(pinned, attempt);
    if (attempt.adopt) await openFence(pinned);
    if (atBoot && migrates) await this.placementSetup.apply(pinned, atBoot, true);
    return (await this.placementSetup.apply(pinned, atBoot?.migrate ? atBoot : plan, true)).reading;
  }

  /** Makes the database or schema, or checks that the one that is there may be used. */
  async #createPlacement(pinned: Pinned, { key, adopt, encoding }: Attempt): Promise<void> {
    const { administration } = pinned.source.engine;
    const tenant = String(pinned.snapshot?.key);
    await withAdminSession(pinned, { create: true, exclusive: true, encoding }, async (admin) => {
      const marker = await readMarker(admin);
      // Another data source or service of this tenant may have the same placement.
      if (isOfAttempt(marker, key)) return;
      if (await isTaken(admin, marker)) {
        if (!adopt) throw placementInUse(pinned);
        const adopted = {
          done: true,
          left: undefined,
          creation: undefined,
          origin: undefined,
          adopter: { tenant, key },
        };
        return marker && writeMarker(admin, { ...marker, ...adopted });
      }
      const schemaIsNew = await administration.prepare(admin);
      const { isolation, schema } = admin.placement;
      const made =
        isolation === 'schema' && schema
          ? schemaIsNew
          : admin.databaseIsNew || (schemaIsNew && !schema);
      const { service } = this.options;
      const creation = pinned.snapshot?.creation || undefined;
      await writeMarker(admin, { tenant, service, key, creation, made, done: false });
    });
  }

  async #seed(snapshot: NewSnapshot): Promise<void> {
    // Only the seed hook has this snapshot, so only it finds these placements ready.
    const allPinned = this.allPinnedFor(snapshot);
    for (const pinned of allPinned) await followSearchPath(pinned, { asAdmin: true });
    for (const { placement } of allPinned) placement.ready = true;
    try {
      const context = asTenant(snapshot, { ...newContext(), primary: true }, true);
      await runInContext(context, () => this.options.seed(snapshot.tenant));
    } finally {
      for (const { placement } of allPinned) placement.ready = false;
    }
  }

  async #markDone(pinned: Pinned, snapshot: NewSnapshot): Promise<void> {
    const { key, adopt } = snapshot.record.provisioning;
    await withAdminSession(pinned, { exclusive: true }, async (admin) => {
      // The marker is checked again, since processes with separate stores do not share the lock.
      if (!adopt && (await readMarker(admin))?.key !== key) throw placementInUse(pinned);
      await markDone(admin);
    });
  }

  async #recordProgress(snapshot: NewSnapshot, list: 'started' | 'ready'): Promise<NewSnapshot> {
    const { tenants: registry } = this.shared;
    const own = snapshot.record.provisioning;
    const add = (provisioning: TenantProvisioning): TenantProvisioning => ({
      ...provisioning,
      [list]: [...new Set([...(provisioning[list] ?? []), this.options.service])],
    });
    await noting(registry.store).update?.(snapshot.key, (record) => {
      if (record.provisioning?.key === own.key)
        return { ...record, provisioning: add(record.provisioning) };
      throw new TenancyError(
        'TENANT_EXISTS',
        `Another process has begun to create the tenant "${record.id}" anew. Leave it to that one.`,
      );
    });
    registry.changed(snapshot.key);
    return { ...snapshot, record: { ...snapshot.record, provisioning: add(own) } };
  }
}

function withOwnPlacement(allPinned: Pinned[]): Pinned[] {
  return allPinned.filter(({ placement }) => placement.isolation !== 'row');
}

async function isUnmigrated(pinned: Pinned): Promise<boolean> {
  if (pinned.migrations.length === 0) return false;
  return (await migrationState(pinned, {})).last === undefined;
}
