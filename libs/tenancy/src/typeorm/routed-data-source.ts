import {
  DataSource,
  type DataSourceOptions,
  type Driver,
  type EntityManager,
  type QueryRunner,
  type ReplicationMode,
  type SelectQueryBuilder,
} from 'typeorm';
import { currentContext } from '../context/context';
import type { Endpoint } from '../engines/engine';
import { TenancyError } from '../errors';
import type { ResolvedPlacement } from '../placement/placements';
import {
  BY_STATEMENT,
  combineRoles,
  type ContextRole,
  openSession,
} from '../sessions/open-session';
import type { NamedDataSource } from '../sources/named-data-source';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { TenantQueryCache } from './query-cache';
import { defineOwnLoaders } from './relation-loaders';
import { RoutedEntityManager } from './routed-entity-manager';
import { type RunnerFactory, runnerFactory } from './routed-query-runner';

export type PinnedDataSource = RoutedDataSource & { readonly placement: ResolvedPlacement };

/** Own properties, whatever accessors the prototype has under these names. */
function derive<T extends object>(prototype: T, properties: object): T {
  const pinned = Object.create(prototype) as T;
  for (const [key, value] of Object.entries(properties)) {
    Object.defineProperty(pinned, key, { value, writable: true, configurable: true });
  }
  return pinned;
}

/** By view, its three views with a role. */
const withRoles = new WeakMap<RoutedDataSource, RoutedDataSource[]>();

/**
 * A DataSource that never connects: its runners borrow a connection where the route says. A view
 * of it (`Object.create`) is pinned to one place and shares all metadata, so it has no `#` fields.
 */
export class RoutedDataSource extends DataSource {
  declare readonly source: NamedDataSource;
  declare readonly placement: ResolvedPlacement | undefined;
  declare readonly snapshot: TenantSnapshot | undefined;
  /** Set on the view that a builder gets under a decorator, beside the view that it is made from. */
  declare readonly role: ContextRole | undefined;
  declare readonly withoutRole: RoutedDataSource | undefined;
  declare readonly newRunner: RunnerFactory;
  declare readonly sharedMigrations: DataSource['migrations'];

  constructor(options: DataSourceOptions, source: NamedDataSource) {
    super(options);
    // Not enumerable: a logged DataSource must not show the source's credentials.
    Object.defineProperty(this, 'source', { value: source });
    Object.defineProperty(this, 'newRunner', { value: runnerFactory(this.driver) });
    if (this.queryResultCache) {
      Object.assign(this, { queryResultCache: new TenantQueryCache(this.queryResultCache, this) });
    }
    defineOwnLoaders(this);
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

  async detectVersionAt(endpoint: Endpoint): Promise<void> {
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

  pinTo(placement: ResolvedPlacement, snapshot?: TenantSnapshot): PinnedDataSource {
    const base = this.source.dataSource;
    const pinned = derive(base, {
      placement,
      snapshot,
      driver: undefined,
      manager: undefined,
      queryResultCache: undefined,
    });
    const { database, schema } = placement;
    // A shared source's entities may name its schema, and then TypeORM's DDL must too.
    const searchSchema = placement.isolation ? schema : 'public';
    const names = this.source.engine.embedded
      ? {}
      : schema
        ? { database, schema, searchSchema }
        : { database };
    // TypeORM 1 calls it `dataSource`, and 0.3 `connection`.
    const driver = derive<Driver>(base.driver, {
      ...names,
      dataSource: pinned,
      connection: pinned,
    });
    const queryResultCache = (base.queryResultCache as TenantQueryCache | undefined)?.pinTo(pinned);
    return Object.assign(pinned, {
      driver,
      queryResultCache,
      manager: pinned.createEntityManager(),
    }) as PinnedDataSource;
  }

  /** The view that a statement made now would go through. Throws if it needs a tenant and has none. */
  pinToContext(): PinnedDataSource {
    if (!this.placement) return this.source.pinnedIn(currentContext());
    return (this.withoutRole ?? this) as PinnedDataSource;
  }

  /** Like `pinned`, for what also works with no tenant. */
  tryPinToContext(): PinnedDataSource | undefined {
    if (this.placement) return this.pinToContext();
    const context = currentContext();
    const { source } = this;
    return context?.snapshot || !source.isolated ? source.pinnedIn(context) : undefined;
  }

  /** This view, for builders and loaders that keep a role wherever they are used. */
  inRole(role: ContextRole | undefined): RoutedDataSource {
    if (!role?.readOnly && !role?.primary) return this;
    const { readOnly, primary } = role;
    const withoutRole = this.withoutRole ?? this;
    const allPinned = withRoles.get(withoutRole) ?? [];
    withRoles.set(withoutRole, allPinned);
    const index = Number(readOnly) + 2 * Number(primary);
    return (allPinned[index] ??= derive(withoutRole, { role: { readOnly, primary }, withoutRole }));
  }

  override createQueryRunner(mode: ReplicationMode = 'master'): QueryRunner {
    const pinned = this.pinToContext();
    const context = currentContext();
    if (context?.snapshot && pinned.snapshot && pinned.snapshot.key !== context.snapshot.key)
      context.requestState.switchedTenant = true;
    const role = combineRoles(this.role, context);
    const session = openSession(pinned, mode, role);
    return pinned.newRunner(pinned, session, mode === BY_STATEMENT ? 'slave' : mode, role);
  }

  /**
   * A builder stays with the tenant, the source and the role that it was made under. Made under no
   * tenant, it waits for one.
   */
  override createQueryBuilder(...args: unknown[]): SelectQueryBuilder<never> {
    const runner = (args[1] ? args[2] : args[0]) as { pinned?: RoutedDataSource } | undefined;
    const pinned =
      runner?.pinned ??
      (this.tryPinToContext() ?? this.source.dataSource).inRole(
        combineRoles(this.role, currentContext()),
      );
    // eslint-disable-next-line @typescript-eslint/unbound-method -- applied to the view
    return Reflect.apply(super.createQueryBuilder, pinned, args) as SelectQueryBuilder<never>;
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

  /** The pools are shared, and close with the app. */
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
    const { host } = pinned.source;
    const current = pinned.snapshot
      ? pinned.source.pinnedFor(await host.registry.current(pinned.snapshot))
      : pinned;
    return host.preparer.administer(current, work);
  }
}
