// Finds the placements that a run of migrations visits. Each is one job, however many tenants share
// it. The tenants are streamed, and a job keeps little more than their ids.

import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { keyOfId } from '../tenants/tenant-id';
import { UnreadableTenant } from '../tenants/tenant-pages';
import type { TenantRegistry } from '../tenants/tenant-registry';
import {
  isNewTo,
  snapshotOf,
  type TenantSnapshot,
  unknownTenant,
} from '../tenants/tenant-snapshot';
import { pinnedToSource } from './placement-setup';

export interface Target {
  readonly pinned: Pinned;
  /** Its tenants that this service has yet to set up. */
  readonly newcomers: TenantSnapshot[];
}

/** One placement, and the tenants that live in it. */
export interface Job {
  readonly source: NamedDataSource;
  readonly tenantIds: string[];
  readonly sharedOnly?: boolean;
  /** Resolves to nothing if the placement's tenant has been removed since. */
  target(): Promise<Target | undefined>;
}

async function created(registry: TenantRegistry, key: string): Promise<TenantSnapshot | undefined> {
  const record = await registry.store.get(key);
  return record && record.status !== 'provisioning' ? snapshotOf(record) : undefined;
}

async function* selected(registry: TenantRegistry, ids: readonly string[] | undefined) {
  if (!ids) {
    for await (const each of registry.every())
      if (each instanceof UnreadableTenant || each.tenant.status !== 'provisioning') yield each;
  }
  for (const key of new Set(ids?.map(keyOfId))) {
    const snapshot = await created(registry, key);
    if (!snapshot) throw unknownTenant(key);
    yield snapshot;
  }
}

class SourceJobs {
  readonly #jobs: Job[] = [];
  /** The jobs of row tenants, by their placement's id. */
  readonly #ofRows = new Map<string, Job & Pick<Target, 'newcomers'>>();

  constructor(
    private readonly source: NamedDataSource,
    private readonly registry: TenantRegistry,
    private readonly service: string,
  ) {}

  add(snapshot: TenantSnapshot | UnreadableTenant): void {
    const { source } = this;
    if (!source.isolated) return;
    if (snapshot instanceof UnreadableTenant) {
      // Its job reads the record again, and reports the failure.
      const target = this.#targetOf(snapshot.key, undefined);
      return void this.#jobs.push({ source, tenantIds: [snapshot.id], target });
    }
    const id = this.#rowPlacementOf(snapshot);
    if (id === undefined) return void this.#jobs.push(this.#ownJob(snapshot));
    const job = this.#ofRows.get(id) ?? this.#addRowJob(id, snapshot);
    job.tenantIds.push(snapshot.tenant.id);
    if (isNewTo(this.service, snapshot)) job.newcomers.push(snapshot);
  }

  /** @param wholeSource No tenants were named. */
  all(wholeSource: boolean): Job[] {
    const { source } = this;
    const { migrations, sharedMigrations } = source.dataSource;
    const target = () => Promise.resolve({ pinned: pinnedToSource(source), newcomers: [] });
    const sourcePlacement: Job = { source, tenantIds: [], target };
    if (!source.isolated) return migrations.length > 0 && wholeSource ? [sourcePlacement] : [];
    const rowsWithNoTenant =
      source.options.isolation === 'row' &&
      wholeSource &&
      !this.#ofRows.has(source.placements.sourcePlacement.id);
    return [
      ...(sharedMigrations.length > 0 ? [{ ...sourcePlacement, sharedOnly: true }] : []),
      ...(rowsWithNoTenant ? [sourcePlacement] : []),
      ...this.#jobs,
    ];
  }

  #rowPlacementOf(snapshot: TenantSnapshot): string | undefined {
    try {
      const { isolation, id } = this.source.checkPlacement(snapshot);
      return isolation === 'row' ? id : undefined;
    } catch {
      // The tenant's own job fails the same way, and reports it.
      return undefined;
    }
  }

  #addRowJob(id: string, first: TenantSnapshot) {
    const { source } = this;
    const newcomers: TenantSnapshot[] = [];
    const target = () =>
      Promise.resolve().then(() => ({ pinned: source.pinnedFor(first), newcomers }));
    const job = { source, tenantIds: [], newcomers, target };
    this.#ofRows.set(id, job);
    this.#jobs.push(job);
    return job as Job & Pick<Target, 'newcomers'>;
  }

  #ownJob(snapshot: TenantSnapshot): Job {
    // A store that pages is asked again, so a long run follows moves and revives no dropped tenant.
    const kept = this.registry.store.listPage ? undefined : snapshot;
    return {
      source: this.source,
      tenantIds: [snapshot.tenant.id],
      target: this.#targetOf(snapshot.key, kept),
    };
  }

  #targetOf(key: string, kept: TenantSnapshot | undefined): Job['target'] {
    return async () => {
      const snapshot = kept ?? (await created(this.registry, key));
      const newcomers = snapshot && isNewTo(this.service, snapshot) ? [snapshot] : [];
      return snapshot && { pinned: this.source.pinnedFor(snapshot), newcomers };
    };
  }
}

export async function migrationJobs(
  registry: TenantRegistry,
  sources: NamedDataSource[],
  { tenants, service }: { tenants: readonly string[] | undefined; service: string },
): Promise<Job[]> {
  const bySource = sources.map((source) => new SourceJobs(source, registry, service));
  for await (const snapshot of selected(registry, tenants))
    for (const jobs of bySource) jobs.add(snapshot);
  return bySource.flatMap((jobs) => jobs.all(!tenants));
}
