// One data source: its options, engine, placements, replicas and entity metadata. It gives each
// tenant a pinned data source, after checking that no other tenant owns that placement.
// There is no default tenant: `pinnedIn` throws when an isolated data source has none.

import type { DataSourceOptions } from 'typeorm';
import { type Context, currentContext, missingTenant, outsideContext } from '../context/context';
import { withDeadline } from '../deadline';
import { defined } from '../defined';
import type { SearchPath, Sql } from '../engines/administration';
import type { Endpoint } from '../engines/endpoint';
import type { Engine } from '../engines/engine';
import { engineFor } from '../engines/engine-for';
import { EntityLayout } from '../engines/entity-layout';
import { recordFault } from '../errors';
import type { MaybePromise } from '../maybe-promise';
import { omit } from '../placement/endpoints';
import { entityProblems, placementProblems } from '../placement/entity-rules';
import type { PlacementOwners } from '../placement/placement-owners';
import { idBeside, placementId, Placements, type ResolvedPlacement } from '../placement/placements';
import { ROUTING_OPTIONS, type TenancyDataSourceOptions } from '../placement/source-options';
import { StrayTables } from '../placement/stray-tables';
import type { Pool } from '../pools/pool';
import type { PoolRole, PoolSettings } from '../pools/pool-options';
import type { Pools } from '../pools/pools';
import { ReplicaSet } from '../pools/replica-set';
import type { PinnedDataSource, Refusal, Whereabouts } from '../sessions/pinned-data-source';
import type { RoutingInfo } from '../sessions/routing-info';
import { TENANT_ID } from '../tenants/tenant-id';
import type { TenantRegistry } from '../tenants/tenant-registry';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { throwIfProblems } from '../tenants/validation';
import { RoutedDataSource, type RoutedSource } from '../typeorm/routed-data-source';
import { replaceSchemaLog, type SchemaLog } from '../typeorm/schema-log';
import { poolSettings } from './pool-settings';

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
  /** Asks the server for its search path, and applies that to a placement. */
  followSearchPath(pinned: Pinned): Promise<void>;
  /** The error for a statement that failed because its tenant is behind. Otherwise, `error`. */
  explain(pinned: Pinned, error: unknown): Promise<unknown>;
  /** Whether a tenant has left the placement that it had in a snapshot. */
  locate(source: string, used: TenantSnapshot, refusal: Refusal): Promise<Whereabouts>;
  /** The tables beside a row tenant's that only other services map, in lower case. */
  tablesOfOthers(pinned: Pinned, sql: Sql): Promise<Set<string>>;
  /** The SQL from a placement's tables to the entities. */
  schemaLog(pinned: Pinned): Promise<SchemaLog>;
  /** Runs the app's own DDL as the admin role. */
  administer<T>(pinned: Pinned, work: (pinned: Pinned) => Promise<T>): Promise<T>;
}

/** What a data source needs of the `DataSourceRegistry` that holds it. */
export interface SourceLookup {
  resolve(name: string, context: Context | undefined): NamedDataSource;
  readonly onRouted: ((routing: RoutingInfo) => void) | undefined;
  readonly activity: { count(tenantId: string): void } | undefined;
}

const DEFAULT_MAX_LAG_MS = 30_000;
const DEFAULT_CHECK_INTERVAL_MS = 1_000;
const CACHE_CLOSE_MS = 1_000;

export class NamedDataSource implements RoutedSource {
  readonly engine: Engine;
  readonly placements: Placements;
  readonly replicas: ReplicaSet;
  readonly dataSource: RoutedDataSource;

  readonly positionLifetimeMs: number;
  layout!: EntityLayout;
  strayTables: StrayTables | undefined;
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
    this.#poolSettings = poolSettings(name, options, this.engine, this.placements.sourcePlacement);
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
    this.layout = new EntityLayout(this.dataSource, this.options.lookupTables);
    replaceSchemaLog(this.dataSource, () => {
      const pinned = this.pinnedIn(currentContext());
      return () => this.preparer.schemaLog(pinned);
    });
    const { isolation } = this.options;
    // The tables' schema is needed before the first statement is built.
    const hasOwnTables = !isolation || isolation === 'row' || this.layout.shared.size > 0;
    if (hasOwnTables && sourcePlacement.followsPath)
      await this.preparer.followSearchPath(this.pinTo(sourcePlacement)).catch(() => undefined);
    if (!isolation) return;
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
    this.#placeSharedTables();
    const database = this.engine.rowSecurity?.reservedDatabase?.(sourcePlacement);
    if (database) this.shared.owners.reserve(placementId(sourcePlacement.primary, { database }));
  }

  /** Applies the server's search path to a placement, and to the data source's own beside it. */
  followSearchPath({ placement, snapshot, driver }: Pinned, path: SearchPath): void {
    const { sourcePlacement } = this.placements;
    const { owners } = this.shared;
    const [id, sourceId] = [placement.id, sourcePlacement.id];
    const sourceSchema = sourcePlacement.followsPath ? path.schema : sourcePlacement.schema;
    const others = path.others.filter(
      (schema) =>
        schema !== sourceSchema &&
        !owners.ownerOf(placementId(placement.primary, { database: placement.database, schema })),
    );
    this.placements.follow(placement, path.schema, others);
    if (placement.primary.key === sourcePlacement.primary.key)
      this.placements.follow(sourcePlacement, path.schema, others);
    if (this.isolated && sourcePlacement.id !== sourceId) this.#placeSharedTables();
    if (snapshot && placement.id !== id) owners.assign(this.name, snapshot.key, placement);
    Object.assign(driver, this.engine.naming.driverNames(placement));
  }

  /** The id of the tenant that has the schema `name` beside a placement. On MySQL, the database. */
  async tenantAt(placement: ResolvedPlacement, name: string): Promise<string | undefined> {
    const id = idBeside(placement, name);
    // Another instance may have created a tenant that has not been here yet.
    const prefix = this.placements.defaultName('');
    const byName = name.startsWith(prefix)
      ? name.slice(prefix.length).replaceAll('~', '.')
      : undefined;
    const key = this.shared.owners.ownerOf(id) ?? byName;
    const snapshot = key && TENANT_ID.test(key) ? await this.shared.tenants.find(key) : undefined;
    return snapshot && this.placements.of(snapshot).id === id ? snapshot.tenant.id : undefined;
  }

  /** Lets TypeORM's driver read the server's version. It does so once, unless that fails. */
  detectServerVersion(endpoint: Endpoint): Promise<void> {
    const reach = (to: Endpoint) => {
      const pool = this.pool(
        this.placements.endpoints.variant(to, 'admin', to.options.database),
        'admin',
      );
      return pool.server.cluster.reach(pool);
    };
    const detect = async () =>
      this.engine.detectServerVersion?.(this.dataSource.driver, endpoint, reach);
    return (this.#detection ??= outsideContext(detect).catch((error: unknown) => {
      this.#detection = undefined;
      throw error;
    }));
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

  explain(pinned: Pinned, error: unknown): Promise<unknown> {
    return this.preparer.explain(pinned, error);
  }

  locate(used: TenantSnapshot, refusal: Refusal): Promise<Whereabouts> {
    return this.preparer.locate(this.name, used, refusal);
  }

  tablesOfOthers(pinned: Pinned, sql: Sql): Promise<Set<string>> {
    return this.preparer.tablesOfOthers(pinned, sql);
  }

  administer<T>(pinned: Pinned, work: (pinned: Pinned) => Promise<T>): Promise<T> {
    return this.preparer.administer(pinned, work);
  }

  resolve(name: string, context: Context | undefined): NamedDataSource {
    return this.lookup.resolve(name, context);
  }

  reportRouting(routing: RoutingInfo): void {
    const { lookup } = this;
    lookup.onRouted?.(routing);
    if (routing.tenantId !== undefined) lookup.activity?.count(routing.tenantId);
  }

  pool(endpoint: Endpoint, role: PoolRole): Pool {
    const pool = this.shared.pools.get(
      endpoint,
      this.#poolSettings[endpoint.inProcess ? 'primary' : role],
    );
    if (this.removed) pool.retired = true;
    return pool;
  }

  /** Whether a pool is one of this data source's. */
  owns(pool: Pool): boolean {
    return pool.endpoint.key.startsWith(this.placements.endpoints.prefix);
  }

  async close(): Promise<void> {
    this.replicas.stop();
    const closing = this.dataSource.queryResultCache?.disconnect();
    if (closing) await withDeadline(closing, CACHE_CLOSE_MS, () => undefined);
  }

  #placeSharedTables(): void {
    const { sourcePlacement } = this.placements;
    this.layout.qualifyShared(sourcePlacement);
    if (this.layout.shared.size > 0) this.shared.owners.reserve(sourcePlacement.id);
    this.strayTables = new StrayTables(
      this.engine,
      this.layout,
      sourcePlacement,
      this.shared.owners,
    );
  }

  /** TypeORM's options for the routed DataSource. They hold no password, since it never connects. */
  #ormOptions(): DataSourceOptions {
    const { database, schema } = this.placements.endpoints.own;
    const options = {
      ...omit(this.options, [...ROUTING_OPTIONS, 'password']),
      ...defined({ database, schema }),
    };
    return (
      this.isolated ? this.engine.naming.withoutPlacement(options as object) : options
    ) as DataSourceOptions;
  }
}
