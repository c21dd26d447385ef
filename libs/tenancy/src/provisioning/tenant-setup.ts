import { newRoute, runInRoute } from '../context/context';
import { TenancyError } from '../errors';
import type { PinnedDataSource } from '../typeorm/routed-data-source';
import type { Sources } from '../sources/data-source-registry';
import type { Tenant, TenantProvisioning } from '../tenants/tenant';
import type { TenantEntry } from '../tenants/tenant-registry';
import { dropPlace, emptyPlace, requireDroppable } from './drop';
import { markDone, readMarker, writeMarker } from './placement-marker';
import { homeOf, type Places, planOf } from './placement-setup';
import { hasSharedTables, migrationState, type Plan } from './schema-changes';
import { connected, unlessMissing, visit } from './admin-session';

export interface SetupOptions {
  service: string;
  seed: (tenant: Tenant) => unknown;
}

type NewEntry = TenantEntry & { record: { provisioning: TenantProvisioning } };

export function isNewTo(service: string, entry: TenantEntry): entry is NewEntry {
  return entry.record.provisioning?.ready.includes(service) === false;
}

/** Makes, and unmakes, this service's part of one tenant. Call it under the tenant's lock. */
export class TenantSetup {
  constructor(
    private readonly sources: Sources,
    private readonly places: Places,
    private readonly options: SetupOptions,
  ) {}

  viewsOf(entry: TenantEntry): PinnedDataSource[] {
    return this.sources
      .all()
      .filter((source) => source.isolated)
      .map((source) => source.viewOf(entry));
  }

  /** After a failure, nothing of this attempt is left. */
  async provision(given: NewEntry): Promise<void> {
    let entry = given;
    const views = this.viewsOf(entry);
    await this.undo(entry);
    try {
      for (const view of views) await this.#build(view, entry);
      entry = await this.#note(entry, 'started');
      await this.#seed(entry);
      for (const view of ownPlaces(views)) await this.#finish(view, entry);
    } catch (error) {
      // If this fails too, the markers let the next attempt do it.
      await this.undo(entry).catch(() => undefined);
      throw error;
    }
    await this.#note(entry, 'ready');
  }

  /** Removes what an unfinished attempt made, and nothing that it found. */
  async undo(entry: TenantEntry): Promise<void> {
    const { service } = this.options;
    // Had this process lost its lock, another may have finished the tenant, or begun it anew.
    const { status, provisioning } = (await this.sources.registry.store.get(entry.key)) ?? {};
    if (!provisioning || provisioning.key !== entry.record.provisioning?.key) return;
    const { key, adopt, started, ready } = provisioning;
    if (status !== 'provisioning' && ready.includes(service)) return;

    for (const view of this.#placeable(entry)) {
      if (view.place.isolation === 'row') {
        if (started?.includes(service) && !adopt) await dropPlace(view);
        continue;
      }
      const marker = await unlessMissing(view, () => visit(view, {}, readMarker));
      if (marker?.tenant !== entry.key || marker.service !== service) continue;
      if (marker.key !== key && (marker.done || adopt)) continue;
      this.places.forget(view);
      await (marker.made ? dropPlace(view) : emptyPlace(view));
    }
  }

  /** Deletes the tenant's data, once `stopTraffic` is done. A refusal comes before either. */
  async drop(entry: TenantEntry, stopTraffic: () => Promise<void>): Promise<void> {
    // What is in the place of a tenant that this service never took on is not that tenant's.
    if (isNewTo(this.options.service, entry)) return this.undo(entry);
    const views = this.viewsOf(entry);
    for (const view of views) requireDroppable(view, this.sources.all());
    await stopTraffic();
    for (const view of views) {
      this.places.forget(view);
      await dropPlace(view);
    }
  }

  /** Leaves the tenant's data so that no later `create` takes it for the remains of a crash. */
  async keep(entry: TenantEntry): Promise<void> {
    for (const view of ownPlaces(this.#placeable(entry))) {
      this.places.forget(view);
      // `create` has marked its own. A server that is gone must not keep a tenant from being removed.
      if (!entry.record.provisioning) await visit(view, {}, markDone).catch(() => undefined);
    }
  }

  /** Where a placement is refused, nothing was made. */
  #placeable(entry: TenantEntry): PinnedDataSource[] {
    return this.sources.all().flatMap((source) => {
      try {
        return source.isolated ? [source.viewOf(entry)] : [];
      } catch {
        return [];
      }
    });
  }

  /** What boot does for a tenant, and then what `TenantMigrator.run()` does. */
  async #build(view: PinnedDataSource, entry: NewEntry): Promise<void> {
    const { source, place } = view;
    const atBoot = planOf(source);
    const migrates = !atBoot?.migrate;
    const plan: Plan = { migrate: true };
    await this.places.ensureShared(source);
    if (migrates && hasSharedTables(source))
      await this.places.apply(homeOf(source), { ...plan, sharedOnly: true });
    if (place.isolation === 'row') {
      if (atBoot) await this.places.ensure(view);
      // The first row tenant makes the tables; a later one is no reason to migrate the others'.
      if (migrates && (await isUnmigrated(view))) await this.places.apply(view, plan);
      await this.places.ensure(view);
      if (!entry.record.provisioning.adopt) await requireNoRows(view);
      return;
    }
    await this.#take(view, entry);
    if (atBoot) await this.places.apply(view, atBoot, true);
    if (migrates) await this.places.apply(view, plan, true);
  }

  /** Makes the database or schema, or checks that the one that is there may be used. */
  async #take(view: PinnedDataSource, entry: NewEntry): Promise<void> {
    const { administration } = view.source.engine;
    const { key, adopt } = entry.record.provisioning;
    await visit(view, { create: true, exclusive: true }, async (site) => {
      const marker = await readMarker(site);
      // Another of this tenant's sources, or services, may have been here first.
      if (marker?.key === key) return;
      // Another tenant's place may be empty only because that tenant is being created right now.
      if ((marker && marker.tenant !== entry.key) || (await administration.hasTables(site))) {
        if (!adopt) throw dataIsThere(view);
        return markDone(site);
      }
      const schemaIsNew = await administration.prepare(site);
      const { isolation, schema } = site.location;
      const made =
        isolation === 'schema' && schema
          ? schemaIsNew
          : site.databaseIsNew || (schemaIsNew && !schema);
      const { service } = this.options;
      await writeMarker(site, { tenant: entry.key, service, key, made, done: false });
    });
  }

  async #seed(entry: NewEntry): Promise<void> {
    // These views are this entry's alone, and no request has it.
    const views = this.viewsOf(entry);
    for (const { place } of views) place.ready = true;
    try {
      const route = { ...newRoute(), entry, trusted: true, seeding: true, primary: true };
      await runInRoute(route, () => this.options.seed(entry.tenant));
    } finally {
      for (const { place } of views) place.ready = false;
    }
  }

  async #finish(view: PinnedDataSource, entry: NewEntry): Promise<void> {
    const { key, adopt } = entry.record.provisioning;
    await visit(view, { exclusive: true }, async (site) => {
      // Processes that share no store share no lock on the tenant either.
      if (!adopt && (await readMarker(site))?.key !== key) throw dataIsThere(view);
      await markDone(site);
    });
  }

  async #note(entry: NewEntry, list: 'started' | 'ready'): Promise<NewEntry> {
    const { registry } = this.sources;
    const own = entry.record.provisioning;
    const add = (provisioning: TenantProvisioning): TenantProvisioning => ({
      ...provisioning,
      [list]: [...new Set([...(provisioning[list] ?? []), this.options.service])],
    });
    await registry.store.update?.(entry.key, (record) => {
      if (record.provisioning?.key === own.key)
        return { ...record, provisioning: add(record.provisioning) };
      throw new TenancyError(
        'TENANT_EXISTS',
        `Another process has begun to create the tenant "${record.id}" anew. Leave it to that one.`,
      );
    });
    registry.changed(entry.key);
    return { ...entry, record: { ...entry.record, provisioning: add(own) } };
  }
}

function ownPlaces(views: PinnedDataSource[]): PinnedDataSource[] {
  return views.filter(({ place }) => place.isolation !== 'row');
}

async function isUnmigrated(view: PinnedDataSource): Promise<boolean> {
  if (view.migrations.length === 0) return false;
  return (await migrationState(view, {})).last === undefined;
}

/** Asks as the tenant itself, so that the database says which rows are its own. */
function requireNoRows(view: PinnedDataSource): Promise<void> {
  const { source, place, driver } = view;
  const asTenant = { endpoint: place.primary, role: 'primary' as const, binding: place.binding };
  return connected(view, asTenant, async (sql) => {
    for (const { name, column } of source.layout.tenantTables) {
      const rows = column ? await sql(`SELECT 1 FROM ${driver.escape(name)} LIMIT 1`) : [];
      if (rows.length > 0) throw dataIsThere(view);
    }
  });
}

function dataIsThere({ source, place }: PinnedDataSource): TenancyError {
  return new TenancyError(
    'TENANT_EXISTS',
    `The data source "${source.name}" already holds data where the tenant "${place.tenantId}" would live, perhaps a removed tenant's. Choose another id or place, or pass { adopt: true } to take that data over.`,
  );
}
