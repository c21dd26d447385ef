// One data source: its options, engine, placements, replicas and entity metadata. It gives each
// tenant a pinned data source, after checking that no other tenant owns that placement.
// There is no default tenant: `pinnedIn` throws when an isolated data source has none.

import type { DataSourceOptions } from 'typeorm';
import { type Context, missingTenant, outsideContext } from '../context/context';
import { defined } from '../defined';
import type { Endpoint, Engine } from '../engines/engine';
import { engineFor } from '../engines/engine-for';
import { EntityLayout } from '../engines/entity-layout';
import { recordFault } from '../errors';
import type { MaybePromise } from '../maybe-promise';
import { omit } from '../placement/endpoints';
import { entityProblems, placementProblems } from '../placement/entity-rules';
import type { PlacementOwners } from '../placement/placement-owners';
import { Placements, type ResolvedPlacement } from '../placement/placements';
import { ROUTING_OPTIONS, type TenancyDataSourceOptions } from '../placement/source-options';
import type { Pool, PoolRole, PoolSettings } from '../pools/pool';
import type { Pools } from '../pools/pools';
import { ReplicaSet } from '../pools/replica-set';
import type { PinnedDataSource } from '../sessions/pinned-data-source';
import type { RoutingInfo } from '../sessions/routing-info';
import type { TenantRegistry } from '../tenants/tenant-registry';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { throwIfProblems } from '../tenants/validation';
import { RoutedDataSource, type RoutedSource } from '../typeorm/routed-data-source';

/** A pinned data source, for the layers above this one, which see all of its `NamedDataSource`. */
export type Pinned = PinnedDataSource<NamedDataSource>;

/** What all data sources of one app share. */
export interface SharedParts {
  readonly tenants: TenantRegistry;
  readonly pools: Pools;
  readonly owners: PlacementOwners;
}

/** Sets placements up. `Provisioner` implements it. */
export interface Preparer {
  /** Resolves once a placement is set up and checked. */
  prepare(pinned: Pinned): Promise<void>;
  /** Sets up the placement of every tenant in a new data source. */
  boot(source: NamedDataSource): Promise<void>;
  /** Runs the app's own DDL as the admin role. */
  administer<T>(pinned: Pinned, work: (pinned: Pinned) => Promise<T>): Promise<T>;
}

/** What a data source needs of the `DataSourceRegistry` that holds it. */
export interface SourceLookup {
  resolve(name: string, context: Context | undefined): NamedDataSource;
  readonly onRouted: ((routing: RoutingInfo) => void) | undefined;
}

const DEFAULT_POOL_SIZE = 10;
const DEFAULT_MAX_LAG_MS = 30_000;
const DEFAULT_CHECK_INTERVAL_MS = 1_000;

export class NamedDataSource implements RoutedSource {
  readonly engine: Engine;
  readonly placements: Placements;
  readonly replicas: ReplicaSet;
  readonly dataSource: RoutedDataSource;

  readonly positionLifetimeMs: number;
  layout!: EntityLayout;
  removed = false;

  readonly #pinnedBySnapshot = new WeakMap<TenantSnapshot, Pinned>();
  readonly #poolSettings: Record<PoolRole, PoolSettings>;
  #pinnedShared: Pinned | undefined;
  #detection: Promise<void> | undefined;

  constructor(
    readonly name: string,
    readonly options: TenancyDataSourceOptions,
    readonly shared: SharedParts,
    private readonly preparer: Preparer,
    private readonly lookup: SourceLookup,
  ) {
    this.engine = engineFor(String(options.type));
    this.placements = new Placements(name, options, this.engine);
    this.dataSource = new RoutedDataSource(this.#ormOptions(), this);
    this.#poolSettings = poolSettings(this);
    const {
      maxLag = DEFAULT_MAX_LAG_MS,
      replicaCheckIntervalMs: intervalMs = DEFAULT_CHECK_INTERVAL_MS,
    } = options;
    this.positionLifetimeMs = maxLag + 3 * intervalMs + 10_000;
    const probePool = (endpoint: Endpoint) =>
      this.pool(
        this.placements.endpoints.variant(endpoint, 'monitor', endpoint.options.database),
        'monitor',
      );
    const abandon = (server: string): void =>
      void shared.pools.cutOff(
        (pool) =>
          this.owns(pool) && pool.settings.role === 'replica' && pool.endpoint.server === server,
      );
    this.replicas = new ReplicaSet(
      { engine: this.engine, maxLag, intervalMs, probePool, abandon },
      options.replicaStrategy ?? 'weighted',
      (endpoint) => shared.pools.busy(endpoint),
    );
  }

  get isolated(): boolean {
    return this.options.isolation !== undefined;
  }

  /** Builds the metadata, and refuses entities that the isolation cannot keep apart. */
  async open(): Promise<void> {
    const { sourcePlacement } = this.placements;
    // If the server is down now, this is done when the first placement is prepared.
    await this.detectServerVersion(sourcePlacement.primary).catch(() => undefined);
    await this.dataSource.build();
    this.layout = new EntityLayout(this.dataSource);
    if (!this.isolated) return;
    const { isolation } = this.options;
    throwIfProblems(
      `The entities of the data source "${this.name}" cannot be kept apart by tenant`,
      [
        ...entityProblems(this.layout, this.engine),
        ...(isolation === 'database'
          ? []
          : placementProblems(this.layout, { ...sourcePlacement, isolation }, sourcePlacement)),
      ],
      'ISOLATION_UNSAFE',
    );
    this.layout.qualifyShared(sourcePlacement);
    if (this.layout.shared.size > 0) this.shared.owners.reserve(sourcePlacement.id);
    if (!sourcePlacement.schema)
      this.shared.owners.reserve(`${sourcePlacement.id.slice(0, -1)}_rows/`);
  }

  /** Lets TypeORM's driver see the server's version, once. */
  detectServerVersion(endpoint: Endpoint): Promise<void> {
    if (!this.engine.needsServerVersion) return Promise.resolve();
    this.#detection ??= outsideContext(() => this.dataSource.detectVersionAt(endpoint)).catch(
      (error: unknown) => {
        this.#detection = undefined;
        throw error;
      },
    );
    return this.#detection;
  }

  /** The pinned data source for a context's statements. With no tenant, an isolated one throws. */
  pinnedIn(context: Context | undefined): Pinned {
    if (!this.isolated) return (this.#pinnedShared ??= this.pinTo(this.placements.sourcePlacement));
    if (context?.snapshot) return this.pinnedFor(context.snapshot);
    throw missingTenant(
      context,
      `used the data source "${this.name}", which is isolated by ${this.options.isolation}`,
    );
  }

  /** Made once for each snapshot. Throws if the placement is invalid, or is another tenant's. */
  pinnedFor(snapshot: TenantSnapshot): Pinned {
    let pinned = this.#pinnedBySnapshot.get(snapshot);
    if (!pinned) {
      try {
        pinned = this.pinTo(this.assignPlacement(snapshot), snapshot);
      } catch (error) {
        throw recordFault(error);
      }
      this.#pinnedBySnapshot.set(snapshot, pinned);
    }
    return pinned;
  }

  pinTo(placement: ResolvedPlacement, snapshot?: TenantSnapshot): Pinned {
    return this.dataSource.pinTo(placement, snapshot) as PinnedDataSource as Pinned;
  }

  /** Works out a tenant's placement and throws if it cannot be used. It records nothing. */
  checkPlacement(snapshot: TenantSnapshot): ResolvedPlacement {
    const placement = this.placements.of(snapshot);
    const problems = placementProblems(this.layout, placement, this.placements.sourcePlacement);
    throwIfProblems(
      `The tenant "${snapshot.tenant.id}" does not fit the data source "${this.name}"`,
      problems,
      'TENANT_INVALID',
    );
    this.shared.owners.check(this.name, snapshot.key, placement);
    return placement;
  }

  /** Like `checkPlacement`, and records the tenant as the placement's owner. */
  assignPlacement(snapshot: TenantSnapshot): ResolvedPlacement {
    const placement = this.checkPlacement(snapshot);
    this.shared.owners.assign(this.name, snapshot.key, placement);
    return placement;
  }

  requireActive(snapshot: TenantSnapshot): MaybePromise<TenantSnapshot> {
    return this.shared.tenants.current(snapshot);
  }

  prepare(pinned: Pinned): Promise<void> {
    return this.preparer.prepare(pinned);
  }

  administer<T>(pinned: Pinned, work: (pinned: Pinned) => Promise<T>): Promise<T> {
    return this.preparer.administer(pinned, work);
  }

  resolve(name: string, context: Context | undefined): NamedDataSource {
    return this.lookup.resolve(name, context);
  }

  reportRouting(routing: RoutingInfo): void {
    this.lookup.onRouted?.(routing);
  }

  pool(endpoint: Endpoint, role: PoolRole): Pool {
    const pool = this.shared.pools.get(
      endpoint,
      this.#poolSettings[this.engine.embedded ? 'primary' : role],
    );
    if (this.removed) pool.retired = true;
    return pool;
  }

  owns(pool: Pool): boolean {
    return pool.endpoint.key.startsWith(this.placements.endpoints.prefix);
  }

  async close(): Promise<void> {
    this.replicas.stop();
    await this.dataSource.queryResultCache?.disconnect();
  }

  /** With no credentials and, for tenants, nothing that would pin a table to one place. */
  #ormOptions(): DataSourceOptions {
    const { database, schema } = this.placements.endpoints.own;
    const options = {
      ...omit(this.options, [...ROUTING_OPTIONS, 'password']),
      ...defined({ database, schema }),
    };
    if (!this.isolated) return options as DataSourceOptions;
    const pinning = this.engine.embedded
      ? []
      : ['database', ...(this.engine.defaultSchema ? ['schema'] : [])];
    // SQLite's driver insists on a database, though this DataSource never opens it.
    const placeholder = this.engine.embedded ? { database: ':memory:' } : {};
    return { ...placeholder, ...omit(options, pinning) } as DataSourceOptions;
  }
}

function poolSettings({
  name,
  options,
  engine,
  placements,
}: NamedDataSource): Record<PoolRole, PoolSettings> {
  const extra = (options.extra ?? {}) as Record<string, number | undefined>;
  const { connectTimeoutMS, acquireTimeout } = options as Record<string, number | undefined>;
  const runtime = {
    source: name,
    engine,
    max: options.poolSize ?? extra.max ?? extra.connectionLimit ?? DEFAULT_POOL_SIZE,
    min: extra.min ?? 0,

    maxSchemas: 1_000,
    waitTimeoutMs: connectTimeoutMS || extra.connectionTimeoutMillis || acquireTimeout || 10_000,
    idleTimeoutMs: extra.idleTimeoutMillis || 30_000,
    maxLifetimeMs: 1_800_000,
    validateAfterMs: 5_000,
    ...defined(options.pool ?? {}),
  };
  // SQLite takes one writer at a time, and a database in memory lives only as long as its connection.
  if (engine.embedded) Object.assign(runtime, { max: 1, maxLifetimeMs: Infinity });
  if (engine.embedded && (placements.sourcePlacement.database ?? ':memory:') === ':memory:')
    runtime.min = 1;
  return {
    primary: { ...runtime, role: 'primary' },
    replica: { ...runtime, role: 'replica' },
    reporting: { ...runtime, role: 'reporting', min: 0 },
    monitor: { ...runtime, role: 'monitor', min: 0, max: 1 },
    admin: {
      ...runtime,
      role: 'admin',
      min: 0,
      max: 64,
      idleTimeoutMs: 1_000,
      waitTimeoutMs: 600_000,
    },
  };
}
