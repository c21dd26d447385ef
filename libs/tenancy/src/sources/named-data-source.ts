import type { DataSourceOptions } from 'typeorm';
import { type Context, missingTenant, outsideContext } from '../context/context';
import { defined } from '../defined';
import type { Endpoint, Engine } from '../engines/engine';
import { engineFor } from '../engines/engine-for';
import { EntityLayout } from '../engines/entity-layout';
import { recordFault } from '../errors';
import { omit } from '../placement/endpoints';
import { entityProblems, placementProblems } from '../placement/entity-rules';
import type { PlacementOwners } from '../placement/placement-owners';
import { Placements, type ResolvedPlacement } from '../placement/placements';
import { ROUTING_OPTIONS, type TenancyDataSourceOptions } from '../placement/source-options';
import type { Pool, PoolRole, PoolSettings } from '../pools/pool';
import type { Pools } from '../pools/pools';
import { ReplicaSet } from '../pools/replica-set';
import type { TenantRegistry } from '../tenants/tenant-registry';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { throwIfProblems } from '../tenants/validation';
import { type PinnedDataSource, RoutedDataSource } from '../typeorm/routed-data-source';

/** Sets up the places of sources. It is the provisioning layer's to implement. */
export interface Preparer {
  /** Resolves once a place is set up and checked. */
  prepare(pinned: PinnedDataSource): Promise<void>;
  /** Reaches every tenant of a new source. */
  boot(source: NamedDataSource): Promise<void>;
  /** Runs the app's own DDL as the admin role. */
  administer<T>(
    pinned: PinnedDataSource,
    work: (pinned: PinnedDataSource) => Promise<T>,
  ): Promise<T>;
}

/** What all sources of one app share. */
export interface SourceHost {
  readonly registry: TenantRegistry;
  readonly pools: Pools;
  readonly owners: PlacementOwners;
  readonly preparer: Preparer;
  /** The source that a name stands for in a route. */
  resolve(name: string, context: Context | undefined): NamedDataSource;
}

const DEFAULT_POOL_SIZE = 10;
const DEFAULT_MAX_LAG_MS = 30_000;
const DEFAULT_CHECK_INTERVAL_MS = 1_000;

/** One named data source: its entity metadata, built once, and a view of it for each tenant. */
export class NamedDataSource {
  readonly engine: Engine;
  readonly placements: Placements;
  readonly replicas: ReplicaSet;
  readonly dataSource: RoutedDataSource;
  /** By then, a replica that is in the rotation has had time to replay a write. */
  readonly positionLifetimeMs: number;
  layout!: EntityLayout;
  removed = false;

  readonly #pinnedBySnapshot = new WeakMap<TenantSnapshot, PinnedDataSource>();
  readonly #poolSettings: Record<PoolRole, PoolSettings>;
  #pinnedShared: PinnedDataSource | undefined;
  #detection: Promise<void> | undefined;

  constructor(
    readonly name: string,
    readonly options: TenancyDataSourceOptions,
    readonly host: SourceHost,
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
      void host.pools.cutOff(
        (pool) =>
          this.owns(pool) && pool.settings.role === 'replica' && pool.endpoint.server === server,
      );
    this.replicas = new ReplicaSet(
      { engine: this.engine, maxLag, intervalMs, probePool, abandon },
      options.replicaStrategy ?? 'weighted',
      (endpoint) => host.pools.busy(endpoint),
    );
  }

  get isolated(): boolean {
    return this.options.isolation !== undefined;
  }

  async open(): Promise<void> {
    const { sourcePlacement } = this.placements;
    // If the server is away, the first place that is prepared does this.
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
    if (this.layout.shared.size > 0) this.host.owners.reserve(sourcePlacement.id);
    if (!sourcePlacement.schema)
      this.host.owners.reserve(`${sourcePlacement.id.slice(0, -1)}_rows/`);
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

  /** The view that a route's statements go through. */
  pinnedIn(context: Context | undefined): PinnedDataSource {
    if (!this.isolated)
      return (this.#pinnedShared ??= this.dataSource.pinTo(this.placements.sourcePlacement));
    if (context?.snapshot) return this.pinnedFor(context.snapshot);
    throw missingTenant(
      context,
      `used the data source "${this.name}", which is isolated by ${this.options.isolation}`,
    );
  }

  pinnedFor(snapshot: TenantSnapshot): PinnedDataSource {
    let pinned = this.#pinnedBySnapshot.get(snapshot);
    if (!pinned) {
      try {
        pinned = this.dataSource.pinTo(this.assignPlacement(snapshot), snapshot);
      } catch (error) {
        throw recordFault(error);
      }
      this.#pinnedBySnapshot.set(snapshot, pinned);
    }
    return pinned;
  }

  /** Checks a tenant's place, and claims nothing. */
  checkPlacement(snapshot: TenantSnapshot): ResolvedPlacement {
    const placement = this.placements.of(snapshot);
    const problems = placementProblems(this.layout, placement, this.placements.sourcePlacement);
    throwIfProblems(
      `The tenant "${snapshot.tenant.id}" does not fit the data source "${this.name}"`,
      problems,
      'TENANT_INVALID',
    );
    this.host.owners.check(this.name, snapshot.key, placement);
    return placement;
  }

  assignPlacement(snapshot: TenantSnapshot): ResolvedPlacement {
    const placement = this.checkPlacement(snapshot);
    this.host.owners.assign(this.name, snapshot.key, placement);
    return placement;
  }

  pool(endpoint: Endpoint, role: PoolRole): Pool {
    const pool = this.host.pools.get(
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
