import {
  DataSource,
  type DataSourceOptions,
  type Driver,
  type EntityManager,
  type QueryRunner,
  type ReplicationMode,
  type SelectQueryBuilder,
} from 'typeorm';
import { currentRoute } from '../context/context';
import type { Endpoint } from '../engines/engine';
import { TenancyError } from '../errors';
import type { TenantEntry } from '../tenants/tenant-registry';
import { BY_STATEMENT, combineRoles, openSession, type RouteRole } from '../sessions/open-session';
import type { Place } from '../placement/placements';
import { TenantQueryCache } from './query-cache';
import { giveViewsOwnLoaders } from './relation-loaders';
import { RoutedEntityManager } from './routed-entity-manager';
import { type RunnerFactory, runnerFactory } from './routed-query-runner';
import type { Source } from '../sources/named-data-source';

export type PinnedDataSource = RoutedDataSource & { readonly place: Place };

/** Own properties, whatever accessors the prototype has under these names. */
function derive<T extends object>(prototype: T, properties: object): T {
  const view = Object.create(prototype) as T;
  for (const [key, value] of Object.entries(properties)) {
    Object.defineProperty(view, key, { value, writable: true, configurable: true });
  }
  return view;
}

/** By view, its three views with a role. */
const roleViews = new WeakMap<RoutedDataSource, RoutedDataSource[]>();

/**
 * A DataSource that never connects: its runners borrow a connection where the route says. A view
 * of it (`Object.create`) is pinned to one place and shares all metadata, so it has no `#` fields.
 */
export class RoutedDataSource extends DataSource {
  declare readonly source: Source;
  declare readonly place: Place | undefined;
  declare readonly entry: TenantEntry | undefined;
  /** Set on the view that a builder gets under a decorator, beside the view that it is made from. */
  declare readonly role: RouteRole | undefined;
  declare readonly withoutRole: RoutedDataSource | undefined;
  declare readonly newRunner: RunnerFactory;
  declare readonly sharedMigrations: DataSource['migrations'];

  constructor(options: DataSourceOptions, source: Source) {
    super(options);
    // Not enumerable: a logged DataSource must not show the source's credentials.
    Object.defineProperty(this, 'source', { value: source });
    Object.defineProperty(this, 'newRunner', { value: runnerFactory(this.driver) });
    if (this.queryResultCache) {
      Object.assign(this, { queryResultCache: new TenantQueryCache(this.queryResultCache, this) });
    }
    giveViewsOwnLoaders(this);
  }

  /** What `initialize()` does, but for connecting. */
  async build(): Promise<void> {
    const { database } = this.driver;
    // TypeORM's check of MySQL entities wants a database, though no statement may name one.
    this.driver.database ??= this.source.name;
    await this.buildMetadatas();
    this.driver.database = database;
    const { sharedMigrations: migrations } = this.source.options;
    // TypeORM loads migrations, from classes or from globs, only as a part of this.
    const shared = derive(this, {
      options: { ...this.options, entities: [], subscribers: [], migrations },
    });
    await shared.buildMetadatas();
    Object.assign(this, { sharedMigrations: shared.migrations });
    await this.queryResultCache?.connect();
    Object.assign(this, { isInitialized: true });
    // TypeORM finds this out by connecting; every PostgreSQL that is still supported has them.
    if (this.options.type === 'postgres')
      Object.assign(this.driver, { isGeneratedColumnsSupported: true });
  }

  async learnFrom(endpoint: Endpoint): Promise<void> {
    const { driver } = this;
    const { options, database } = driver;
    const reaching = {
      ...options,
      ...endpoint.options,
      database: this.source.engine.generic ? endpoint.options.database : undefined,
    };
    Object.assign(driver, { options: reaching });
    try {
      await driver.connect();
      await driver.disconnect();
    } finally {
      Object.assign(driver, { options, database });
    }
  }

  pinTo(place: Place, entry?: TenantEntry): PinnedDataSource {
    const base = this.source.dataSource;
    const view = derive(base, {
      place,
      entry,
      driver: undefined,
      manager: undefined,
      queryResultCache: undefined,
    });
    const { database, schema } = place;
    // A shared source's entities may name its schema, and then TypeORM's DDL must too.
    const searchSchema = place.isolation ? schema : 'public';
    const names = this.source.engine.embedded
      ? {}
      : schema
        ? { database, schema, searchSchema }
        : { database };
    // TypeORM 1 calls it `dataSource`, and 0.3 `connection`.
    const driver = derive<Driver>(base.driver, { ...names, dataSource: view, connection: view });
    const queryResultCache = (base.queryResultCache as TenantQueryCache | undefined)?.pinTo(view);
    return Object.assign(view, {
      driver,
      queryResultCache,
      manager: view.createEntityManager(),
    }) as PinnedDataSource;
  }

  /** The view that a statement made now would go through. Throws if it needs a tenant and has none. */
  pinned(): PinnedDataSource {
    if (!this.place) return this.source.viewIn(currentRoute());
    return (this.withoutRole ?? this) as PinnedDataSource;
  }

  /** Like `pinned`, for what also works with no tenant. */
  pinnedIfPossible(): PinnedDataSource | undefined {
    if (this.place) return this.pinned();
    const route = currentRoute();
    const { source } = this;
    return route?.entry || !source.isolated ? source.viewIn(route) : undefined;
  }

  /** This view, for builders and loaders that keep a role wherever they are used. */
  inRole(role: RouteRole | undefined): RoutedDataSource {
    if (!role?.readOnly && !role?.primary) return this;
    const { readOnly, primary } = role;
    const withoutRole = this.withoutRole ?? this;
    const views = roleViews.get(withoutRole) ?? [];
    roleViews.set(withoutRole, views);
    const index = Number(readOnly) + 2 * Number(primary);
    return (views[index] ??= derive(withoutRole, { role: { readOnly, primary }, withoutRole }));
  }

  override createQueryRunner(mode: ReplicationMode = 'master'): QueryRunner {
    const view = this.pinned();
    const route = currentRoute();
    if (route?.entry && view.entry && view.entry.key !== route.entry.key)
      route.unit.switchedTenant = true;
    const role = combineRoles(this.role, route);
    const session = openSession(view, mode, role);
    return view.newRunner(view, session, mode === BY_STATEMENT ? 'slave' : mode, role);
  }

  /**
   * A builder stays with the tenant, the source and the role that it was made under. Made under no
   * tenant, it waits for one.
   */
  override createQueryBuilder(...args: unknown[]): SelectQueryBuilder<never> {
    const runner = (args[1] ? args[2] : args[0]) as { view?: RoutedDataSource } | undefined;
    const view =
      runner?.view ??
      (this.pinnedIfPossible() ?? this.source.dataSource).inRole(
        combineRoles(this.role, currentRoute()),
      );
    // eslint-disable-next-line @typescript-eslint/unbound-method -- applied to the view
    return Reflect.apply(super.createQueryBuilder, view, args) as SelectQueryBuilder<never>;
  }

  override createEntityManager(queryRunner?: QueryRunner): EntityManager {
    // A manager that has a runner belongs to that runner's tenant.
    const { view = this } = (queryRunner ?? {}) as { view?: RoutedDataSource };
    return new RoutedEntityManager(view, queryRunner);
  }

  override defaultReplicationModeForReads(): ReplicationMode {
    return this.source.options.splitReads ? BY_STATEMENT : 'master';
  }

  override initialize(): Promise<this> {
    return Promise.resolve(this);
  }

  /** The pools are shared, and close with the app. */
  override destroy(): Promise<void> {
    return Promise.resolve();
  }

  override synchronize(dropBeforeSync?: boolean): Promise<void> {
    return this.asAdmin('synchronize()', async (view) => {
      if (dropBeforeSync) await super.dropDatabase.call(view);
      await super.synchronize.call(view);
      await this.source.dataSource.queryResultCache?.synchronize(view.createQueryRunner());
    });
  }

  override dropDatabase(): Promise<void> {
    return this.asAdmin('dropDatabase()', (view) => super.dropDatabase.call(view));
  }

  override runMigrations(
    ...args: Parameters<DataSource['runMigrations']>
  ): ReturnType<DataSource['runMigrations']> {
    return this.asAdmin('runMigrations()', (view) => super.runMigrations.apply(view, args));
  }

  override undoLastMigration(...args: Parameters<DataSource['undoLastMigration']>): Promise<void> {
    return this.asAdmin('undoLastMigration()', (view) => super.undoLastMigration.apply(view, args));
  }

  private async asAdmin<T>(
    action: string,
    work: (view: PinnedDataSource) => Promise<T>,
  ): Promise<T> {
    const view = this.pinned();
    const { isolation } = view.place;
    if (isolation === 'schema' || isolation === 'row') {
      throw new TenancyError(
        'ISOLATION_UNSAFE',
        `${action} on the data source "${this.source.name}" could reach other tenants' tables, as it is isolated by ${isolation}. Use TenantMigrator, or the synchronize option.`,
      );
    }
    const { host } = view.source;
    const current = view.entry ? view.source.viewOf(await host.registry.current(view.entry)) : view;
    return host.preparer.administer(current, work);
  }
}
