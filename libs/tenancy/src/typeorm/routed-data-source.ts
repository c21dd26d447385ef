// The `DataSource` of one named data source. It holds the entity metadata and never connects. Apps
// reach it through injected-data-source.ts.
// All of TypeORM's SQL passes through `createQueryRunner`, which pins it to the current tenant's
// placement and opens a session. With no tenant, an isolated data source throws there.

import {
  DataSource,
  type DataSourceOptions,
  type Driver,
  type EntityManager,
  type QueryRunner,
  type ReplicationMode,
  type SelectQueryBuilder,
} from 'typeorm';
import { type Context, currentContext } from '../context/context';
import { TenancyError } from '../errors';
import type { ResolvedPlacement } from '../placement/placements';
import { BY_STATEMENT, openSession } from '../sessions/open-session';
import { type PingedSource, pingSource } from '../sessions/ping';
import type { PinnedDataSource } from '../sessions/pinned-data-source';
import type { Session } from '../sessions/session';
import { combineRoles, type ContextRole } from '../sessions/session-mode';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { followPlacement } from './current-driver';
import type { Pinnable } from './pinnable';
import { TenantQueryCache } from './query-cache';
import { defineOwnLoaders } from './relation-loaders';
import { RoutedEntityManager } from './routed-entity-manager';
import { type RunnerFactory, runnerFactory } from './routed-query-runner';
import { sqlCache } from './sql-cache';
import { refuseTypeormTransactional } from './typeorm-transactional';

/** What a `RoutedDataSource` needs of its data source, beyond what sessions do. */
export interface RoutedSource extends PingedSource {
  readonly isolated: boolean;
  /** The one that is not pinned. */
  readonly dataSource: RoutedDataSource;
  pinnedIn(context: Context | undefined): PinnedDataSource;
  /** Runs the app's own DDL in a placement, as the admin role. */
  administer<T>(
    pinned: PinnedDataSource,
    work: (pinned: PinnedDataSource) => Promise<T>,
  ): Promise<T>;
}

type PinnedRouted = RoutedDataSource & PinnedDataSource;

/** `Object.create`, with own properties even where the prototype has accessors of these names. */
function derive<T extends object>(prototype: T, properties: object): T {
  const derived = Object.create(prototype) as T;
  for (const [key, value] of Object.entries(properties)) {
    Object.defineProperty(derived, key, { value, writable: true, configurable: true });
  }
  return derived;
}

/** `TENANT_REQUIRED`, with advice for a singleton too: setting a tenant would tie it to that one. */
function runnerNeedsTenant({ name, options }: RoutedSource): TenancyError {
  return new TenancyError(
    'TENANT_REQUIRED',
    `This call used the data source "${name}", which is isolated by ${options.isolation}, but no tenant is set. Outside a request, wrap the call in TenantContext.run(id, ...). If it is createQueryRunner() in a constructor or factory, move it to the method that uses the runner; a repository needs only super(Entity, dataSource.manager).`,
  );
}

/** For each data source, the up to three variants that `inRole` has made of it. */
const roleVariants = new WeakMap<RoutedDataSource, RoutedDataSource[]>();

/** Pinned ones inherit from it through `derive`, so this class can have no `#` fields. */
export class RoutedDataSource extends DataSource implements Pinnable {
  static {
    // Other packages, such as typeorm-transactional, tell a DataSource by its class's name.
    Object.defineProperty(this, 'name', { value: DataSource.name });
  }

  declare readonly source: RoutedSource;
  declare readonly placement: ResolvedPlacement | undefined;
  declare readonly snapshot: TenantSnapshot | undefined;
  declare readonly role: ContextRole | undefined;
  /** `TenantDataSources.get()` has given it to the app, for use under any tenant. */
  declare readonly isHandedOut: true | undefined;
  /** For a variant with a role, the data source that it was made from. */
  declare readonly withoutRole: RoutedDataSource | undefined;
  declare readonly sharedMigrations: DataSource['migrations'];
  declare private readonly newRunner: RunnerFactory;
  declare private readonly withSqlCache: ReturnType<typeof sqlCache>;

  constructor(options: DataSourceOptions, source: RoutedSource) {
    super(options);
    // Not enumerable: a logged DataSource must not show credentials.
    Object.defineProperty(this, 'source', { value: source });
    Object.defineProperty(this, 'newRunner', { value: runnerFactory(this.driver) });
    Object.defineProperty(this, 'withSqlCache', { value: sqlCache() });
    if (this.queryResultCache) {
      Object.assign(this, { queryResultCache: new TenantQueryCache(this.queryResultCache, this) });
    }
    defineOwnLoaders(this);
    refuseTypeormTransactional(this);
  }

  /** Builds the entity metadata and loads the migrations: `initialize()` without the connecting. */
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
    Object.assign(this.driver, this.source.engine.driverFeatures);
    followPlacement(this);
  }

  /** A data source that is fixed to `placement`. It shares all metadata with this one. */
  pinTo(placement: ResolvedPlacement, snapshot?: TenantSnapshot): PinnedRouted {
    const base = this.source.dataSource;
    const pinned = derive(base, {
      placement,
      snapshot,
      driver: undefined,
      manager: undefined,
      queryResultCache: undefined,
    });
    // TypeORM 1 calls it `dataSource`, and 0.3 `connection`.
    const driver = derive<Driver>(base.driver, {
      ...this.source.engine.naming.driverNames(placement),
      dataSource: pinned,
      connection: pinned,
    });
    const queryResultCache = (base.queryResultCache as TenantQueryCache | undefined)?.pinTo(pinned);
    return Object.assign(pinned, {
      driver,
      queryResultCache,
      manager: pinned.createEntityManager(),
    }) as PinnedRouted;
  }

  pinToContext(): PinnedRouted {
    if (!this.placement) return this.source.pinnedIn(currentContext()) as PinnedRouted;
    return (this.withoutRole ?? this) as PinnedRouted;
  }

  tryPinToContext(): PinnedRouted | undefined {
    return this.lacksTenant() ? undefined : this.pinToContext();
  }

  private lacksTenant(): boolean {
    return !this.placement && this.source.isolated && !currentContext()?.snapshot;
  }

  inRole(role: ContextRole | undefined): RoutedDataSource {
    if (!role?.readOnly && !role?.primary) return this;
    const { readOnly, primary } = role;
    const withoutRole = this.withoutRole ?? this;
    const variants = roleVariants.get(withoutRole) ?? [];
    roleVariants.set(withoutRole, variants);
    const index = Number(readOnly) + 2 * Number(primary);
    return (variants[index] ??= derive(withoutRole, { role: { readOnly, primary }, withoutRole }));
  }

  runnerFor(session: Session): QueryRunner {
    return this.newRunner(this as PinnedRouted, session);
  }

  /** Every statement of TypeORM's starts here. The runner's tenant is fixed from now on. */
  override createQueryRunner(mode: ReplicationMode = 'master'): QueryRunner {
    const context = currentContext();
    // A constructor has no context and calls the injected DataSource. A builder calls the routed one.
    if (!context && this !== this.source.dataSource && this.lacksTenant())
      throw runnerNeedsTenant(this.source);
    const pinned = this.pinToContext();
    const { snapshot, isHandedOut } = pinned;
    if (snapshot && isHandedOut && snapshot.key !== context?.snapshot?.key)
      context?.requestState.actFor(snapshot);
    context?.requestState.use(snapshot ? 'isolated source' : 'shared');
    const role = combineRoles(this.role, context);
    const session = openSession(pinned, mode, role);
    return pinned.newRunner(pinned, session, mode === BY_STATEMENT ? 'slave' : mode, role);
  }

  /**
   * A builder keeps the tenant, data source and role that it was made under. One that is made with
   * no tenant takes the tenant of the context that it runs in.
   */
  override createQueryBuilder(...args: unknown[]): SelectQueryBuilder<never> {
    const runner = (args[1] ? args[2] : args[0]) as { pinned?: RoutedDataSource } | undefined;
    const dataSource =
      runner?.pinned ??
      (this.tryPinToContext() ?? this.source.dataSource).inRole(
        combineRoles(this.role, currentContext()),
      );
    // eslint-disable-next-line @typescript-eslint/unbound-method -- applied to `dataSource`
    const builder: unknown = Reflect.apply(super.createQueryBuilder, dataSource, args);
    return dataSource.withSqlCache(builder as SelectQueryBuilder<never>);
  }

  /** With no tenant, exactly `SELECT 1`, which health checks send, pings the data source's server. */
  override query<T>(...args: Parameters<DataSource['query']>): Promise<T> {
    const [sql, , runner] = args;
    if (sql !== 'SELECT 1' || runner || !this.lacksTenant()) return super.query(...args);
    // The row is made here, since the server may have no database to run the statement in.
    const column = this.options.type === 'postgres' ? '?column?' : '1';
    return pingSource(this.source).then(() => [{ [column]: 1 }] as T);
  }

  override createEntityManager(queryRunner?: QueryRunner): EntityManager {
    // A manager that has a runner belongs to that runner's tenant.
    const { pinned = this } = (queryRunner ?? {}) as { pinned?: RoutedDataSource };
    return new RoutedEntityManager(pinned, queryRunner);
  }

  override defaultReplicationModeForReads(): ReplicationMode {
    return this.source.options.splitReads ? BY_STATEMENT : 'master';
  }

  override initialize(): Promise<this> {
    return Promise.resolve(this);
  }

  /** Does nothing: the pools are shared, and close with the app. */
  override destroy(): Promise<void> {
    return Promise.resolve();
  }

  override synchronize(dropBeforeSync?: boolean): Promise<void> {
    return this.asAdmin('synchronize()', async (pinned) => {
      if (dropBeforeSync) await super.dropDatabase.call(pinned);
      await super.synchronize.call(pinned);
      await this.source.dataSource.queryResultCache?.synchronize(pinned.createQueryRunner());
    });
  }

  override dropDatabase(): Promise<void> {
    return this.asAdmin('dropDatabase()', (pinned) => super.dropDatabase.call(pinned));
  }

  override runMigrations(
    ...args: Parameters<DataSource['runMigrations']>
  ): ReturnType<DataSource['runMigrations']> {
    return this.asAdmin('runMigrations()', (pinned) => super.runMigrations.apply(pinned, args));
  }

  override undoLastMigration(...args: Parameters<DataSource['undoLastMigration']>): Promise<void> {
    return this.asAdmin('undoLastMigration()', (pinned) =>
      super.undoLastMigration.apply(pinned, args),
    );
  }

  /** TypeORM's DDL methods take the whole database for theirs, so the tenant must own it. */
  private async asAdmin<T>(
    action: string,
    work: (pinned: PinnedDataSource) => Promise<T>,
  ): Promise<T> {
    const pinned = this.pinToContext();
    const { isolation } = pinned.placement;
    if (isolation === 'schema' || isolation === 'row') {
      throw new TenancyError(
        'ISOLATION_UNSAFE',
        `${action} on the data source "${this.source.name}" could reach other tenants' tables, as it is isolated by ${isolation}. Use TenantMigrator, or the synchronize option.`,
      );
    }
    const { source, snapshot } = pinned;
    const latest = snapshot ? source.pinnedFor(await source.requireActive(snapshot)) : pinned;
    return source.administer(latest, work);
  }
}
