// Finds the physical databases that an app's outboxes are in: each data source's own, and those that
// tenants' records lead to. Schema and row tenants whose record states no server add none.

import { Subject } from 'rxjs';
import { outboxFor } from '../../engines/outbox/outbox-for';
import { TenancyError } from '../../errors';
import type { Runtime } from '../../module/runtime';
import type { ResolvedPlacement } from '../../placement/placements';
import type { NamedDataSource } from '../../sources/named-data-source';
import type { TenantSnapshot } from '../../tenants/tenant-snapshot';
import { statedPlacement } from '../../tenants/unfinished-moves';
import { OutboxDatabase } from './outbox-database';
import type { OutboxSettings } from './outbox-options';

interface Entry {
  readonly database: OutboxDatabase;
  /** By key. Absent for a data source's own database, which is kept with or without tenants. */
  readonly tenants?: Map<string, { placement: ResolvedPlacement; isActive: boolean }>;
}

export class OutboxDatabases {
  readonly added = new Subject<OutboxDatabase>();
  readonly removed = new Subject<OutboxDatabase>();
  /** Emits each tenant whose record has been read. */
  readonly tracked = new Subject<TenantSnapshot>();

  readonly #byId = new Map<string, Entry>();
  readonly #ofTenant = new Map<string, Entry[]>();
  #sources: NamedDataSource[] = [];

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: OutboxSettings,
  ) {}

  get size(): number {
    return this.#byId.size;
  }

  /** The data sources that have an outbox. */
  sources(): NamedDataSource[] {
    return this.runtime.sources.all().filter((source) => this.hasOutbox(source));
  }

  hasOutbox({ name, options }: NamedDataSource): boolean {
    const isChosen = this.settings.dataSources?.includes(name) ?? true;
    return isChosen && outboxFor(String(options.type)) !== undefined;
  }

  all(): OutboxDatabase[] {
    return [...this.#byId.values()].map(({ database }) => database);
  }

  /** The one that serves a placement. One that no record leads to is not kept. */
  at(source: NamedDataSource, placement: ResolvedPlacement): OutboxDatabase {
    const engine = outboxFor(String(source.options.type));
    if (engine && this.hasOutbox(source)) {
      const known = this.#byId.get(OutboxDatabase.idOf(source, engine, placement));
      return known?.database ?? new OutboxDatabase(source, engine, placement);
    }
    const why = engine
      ? 'Add it to dataSources of TenancyOutboxModule.forRoot()'
      : `That needs PostgreSQL, MySQL or MariaDB, and this is ${source.options.type}`;
    throw new TenancyError(
      'OPTIONS_INVALID',
      `The data source "${source.name}" has no outbox. ${why}.`,
    );
  }

  /** The one that serves a tenant in a data source. Throws if its placement is not valid. */
  of(source: NamedDataSource, snapshot: TenantSnapshot | undefined): OutboxDatabase {
    const { placement } =
      source.isolated && snapshot
        ? source.pinnedFor(snapshot)
        : { placement: source.placements.sourcePlacement };
    return this.at(source, placement);
  }

  /** Those that serve a tenant, leaving out any data source in which its placement is not valid. */
  allOf(snapshot: TenantSnapshot): OutboxDatabase[] {
    return this.sources().flatMap((source) => {
      try {
        return [this.of(source, snapshot)];
      } catch {
        return [];
      }
    });
  }

  isKept(database: OutboxDatabase): boolean {
    return this.#byId.get(database.id)?.database === database;
  }

  /** Whether any tenant there is served. A suspended one's database is left alone. */
  isServed({ id }: OutboxDatabase): boolean {
    const { tenants } = this.#byId.get(id) ?? {};
    for (const { isActive } of tenants?.values() ?? []) if (isActive) return true;
    return tenants === undefined;
  }

  /** After a failure, takes the next tenant's login. One that is wrong must not stop the others. */
  tryNextLogin({ id }: OutboxDatabase): void {
    const { database, tenants } = this.#byId.get(id) ?? {};
    const [first] = tenants ?? [];
    if (!first) return;
    tenants?.delete(first[0]);
    tenants?.set(...first);
    database?.reachThrough(first[1].placement);
  }

  /** Follows the data sources that the app has now. Returns whether one is new. */
  trackSources(): boolean {
    const sources = this.sources();
    const added = sources.filter((source) => !this.#sources.includes(source));
    const isSame = added.length === 0 && sources.length === this.#sources.length;
    this.#sources = sources;
    for (const entry of isSame ? [] : this.#byId.values())
      if (!sources.includes(entry.database.source)) this.#remove(entry);
    for (const source of added.filter(({ options }) => options.isolation !== 'database'))
      this.#add({ database: this.of(source, undefined) });
    return added.length > 0;
  }

  /** Reads all tenants' records. */
  async trackAll(): Promise<void> {
    const { registry, options } = this.runtime;
    this.trackSources();
    if (!options.tenants || !this.#sources.some(({ isolated }) => isolated)) return;
    // A change that is reported during the read may be newer than the list.
    const changed = new Set<string | undefined>();
    const watch = registry.changes.subscribe((key) => changed.add(key));
    const gone = new Set(this.#ofTenant.keys());
    try {
      for await (const snapshot of registry.all()) {
        gone.delete(snapshot.key);
        if (!changed.has(snapshot.key) || !this.#ofTenant.has(snapshot.key))
          this.track(snapshot.key, snapshot);
      }
    } finally {
      watch.unsubscribe();
    }
    for (const key of gone) if (!changed.has(key)) this.track(key, undefined);
  }

  /** Follows one tenant's record, or its removal. */
  track(key: string, snapshot: TenantSnapshot | undefined): void {
    const isCreated = snapshot && snapshot.tenant.status !== 'provisioning';
    const isActive = snapshot?.tenant.status === 'active';
    const entries: Entry[] = [];
    for (const source of isCreated ? this.#sources : []) {
      const placement = ownPlacement(source, snapshot as TenantSnapshot);
      if (!placement) continue;
      const database = this.at(source, placement);
      const entry = this.#byId.get(database.id) ?? this.#add({ database, tenants: new Map() });
      if (!entry.tenants) continue;
      entry.tenants.set(key, { placement, isActive });
      database.reachThrough(placement);
      entries.push(entry);
    }
    for (const entry of this.#ofTenant.get(key) ?? []) {
      if (entries.includes(entry)) continue;
      entry.tenants?.delete(key);
      if (entry.tenants?.size === 0) this.#remove(entry);
      else this.tryNextLogin(entry.database);
    }
    if (entries.length > 0) this.#ofTenant.set(key, entries);
    else this.#ofTenant.delete(key);
    if (snapshot) this.tracked.next(snapshot);
  }

  #add(entry: Entry): Entry {
    this.#byId.set(entry.database.id, entry);
    this.added.next(entry.database);
    return entry;
  }

  #remove({ database }: Entry): void {
    if (!this.isKept(database)) return;
    this.#byId.delete(database.id);
    this.removed.next(database);
  }
}

/** A tenant's placement, unless that is sure to be in the data source's own database, or is wrong. */
function ownPlacement(
  source: NamedDataSource,
  snapshot: TenantSnapshot,
): ResolvedPlacement | undefined {
  const statesAny = Object.keys(statedPlacement(snapshot.record, source.name)).length > 0;
  if (!source.isolated || (!statesAny && source.options.isolation !== 'database')) return undefined;
  try {
    return source.checkPlacement(snapshot);
  } catch {
    // Provisioning reports it.
    return undefined;
  }
}
