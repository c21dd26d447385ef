// Builds every part of the library for one app, boots them in order, and closes them. All state
// hangs off this object, so two apps in one process share none.

import type { ModuleRef, ModulesContainer } from '@nestjs/core';
import type { DataSource } from 'typeorm';
import { TenantCarrier } from '../context/carrier';
import { DEFAULT_SOURCE, outsideContext } from '../context/context';
import { attachForEach, wrapClass, wrapHandlers } from '../context/method-wrapper';
import { TenantContext } from '../context/tenant-context';
import { TenantSettings } from '../context/tenant-settings';
import { Coordination } from '../coordination/coordination';
import { withDeadline } from '../deadline';
import { TenancyError } from '../errors';
import { Fleet } from '../fleet/fleet';
import { HttpTransportAdapter } from '../inbound/http-transport-adapter';
import { type Authorize, TenantAuthorizer } from '../inbound/tenant-authorizer';
import { PlacementOwners } from '../placement/placement-owners';
import type { TenancyDataSourceOptions } from '../placement/source-options';
import { Pools } from '../pools/pools';
import { IdReuse } from '../provisioning/id-reuse';
import { OriginNotes } from '../provisioning/origin-notes';
import { Provisioner } from '../provisioning/provisioner';
import { TenantManager } from '../provisioning/tenant-manager';
import { TenantMigrator } from '../provisioning/tenant-migrator';
import type { EarlyWorkers } from '../queues/early-workers';
import { Queues } from '../queues/queues';
import { DataSourceRegistry } from '../sources/data-source-registry';
import { TenantDataSources } from '../sources/tenant-data-sources';
import { MemoryStore } from '../tenants/memory-store';
import type { TenantRecord } from '../tenants/tenant';
import { TenantRegistry } from '../tenants/tenant-registry';
import type { TenantStore } from '../tenants/tenant-store';
import { TenantTransfer } from '../transfer/tenant-transfer';
import { refuseOutboxHandlers, refuseSharedTables, refuseUnsharedJobs } from './boot-refusals';
import { checkOptions, recordProblems } from './check-options';
import { bindReplies } from './client-replies';
import {
  classesOf,
  featureEntities,
  instancesOf,
  onceMethodsOf,
  prepareClass,
  prototypeOf,
} from './discovery';
import { dropHookMethods } from './drop-hook-methods';
import type { ProviderWatcher } from './provider-watcher';
import { requireScopedCaches, scopePackages } from './scope-packages';
import type { TenancyOptions } from './tenancy-options';

export class Runtime {
  readonly registry: TenantRegistry;
  readonly coordination: Coordination;
  readonly sources: DataSourceRegistry;
  readonly provisioner: Provisioner;
  readonly tenantContext: TenantContext;
  readonly settings: TenantSettings<object>;
  readonly dataSources: TenantDataSources;
  readonly manager: TenantManager;
  readonly migrator: TenantMigrator;
  readonly transfer: TenantTransfer;
  readonly fleet: Fleet;
  readonly queues: Queues;
  readonly carrier: TenantCarrier;
  readonly authorizer: TenantAuthorizer;
  readonly http: HttpTransportAdapter;

  readonly #pools: Pools;
  readonly #prepared = new WeakSet<object>();
  #closing: Promise<void> | undefined;

  constructor(
    readonly options: TenancyOptions<never>,
    private readonly modules: ModulesContainer,
    app: ModuleRef,
    readonly instances: ProviderWatcher,
    manual: boolean,
  ) {
    checkOptions(options);
    const { tenants = [], resolvers = [], service = 'default', seed, place, actor } = options;
    const store = Array.isArray(tenants)
      ? new MemoryStore(tenants as TenantRecord[])
      : (tenants as TenantStore);
    this.registry = new TenantRegistry(store, outsideContext, options.tenantCache);
    const coordination = new Coordination(this.registry, { service, manual, actor });
    this.coordination = coordination;
    this.#pools = new Pools(options.connectionBudget);
    const shared = { tenants: this.registry, pools: this.#pools, owners: new PlacementOwners() };
    this.provisioner = new Provisioner(shared, () => this.sources.all(), {
      service,
      concurrency: options.provisioningConcurrency ?? 4,
      seed: (tenant) => seed?.(tenant, app),
      idReuse: new IdReuse(store, coordination),
      originNotes: new OriginNotes(service, () => coordination.stores.isShared),
      otherServices: async () =>
        coordination.stores.isShared ? this.fleet.services.others() : undefined,
      manual,
    });
    this.provisioner.dropHooks.ofApp = () => dropHookMethods(modules);
    this.sources = new DataSourceRegistry(shared, this.provisioner, options.lenient ?? false);
    const optionsOf = (name: string) =>
      this.sources.has(name) ? this.sources.get(name).options : undefined;
    const problemsOf = (record: unknown, path: string) =>
      recordProblems(options, optionsOf, record, path);
    this.tenantContext = new TenantContext(this.registry);
    this.settings = new TenantSettings(this.registry, options.settings);
    this.dataSources = new TenantDataSources(this.sources, options.tenants !== undefined);
    this.manager = new TenantManager(this.registry, this.sources, this.provisioner, {
      place,
      problemsOf,
      coordination,
      holdersOf: (record) => this.fleet.services.holdersOf(record),
    });
    this.migrator = new TenantMigrator(this.registry, this.sources, this.provisioner, coordination);
    this.transfer = new TenantTransfer(this, this.manager, problemsOf);
    this.fleet = new Fleet(this, () => this.dataSources.stats());
    this.carrier = new TenantCarrier(options.signing);
    this.authorizer = new TenantAuthorizer(
      this.registry,
      resolvers,
      options.authorize as Authorize | 'none',
      this.carrier,
      options.tenants !== undefined && options.sharedAccounts !== true,
    );
    this.queues = new Queues(this, this.manager);
    this.http = new HttpTransportAdapter(this.authorizer, { ...options, resolvers }, service);
  }

  get shutdownTimeoutMs(): number {
    return this.options.shutdownTimeoutMs ?? 10_000;
  }

  /** Boots the data sources and the tenant store. It runs before any repository is injected. */
  async open(workers: EarlyWorkers): Promise<this> {
    try {
      this.queues.runner.booted = workers.released;
      // A queue that is refused must not have run jobs while the data sources booted.
      if (this.options.tenants)
        for (const scoping of this.queues.scopings) this.instances.scope(scoping);
      await outsideContext(() => this.#boot());
      // Work can start before any lifecycle hook: in a factory, or in a hybrid app's consumer.
      this.instances.forEach((instance) => {
        attachForEach(instance, this.coordination.forEach);
        wrapClass(prototypeOf(instance));
      });
      if (this.options.tenants) {
        this.instances.forEachHeld(bindReplies);
        scopePackages(this.instances, this.provisioner.dropHooks, this.options);
      }
      workers.release();
      return this;
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  /** Finishes the boot, once every provider exists. */
  start(): void {
    this.instances.rescan();
    if (this.options.tenants) requireScopedCaches(this.modules);
    for (const instance of instancesOf(this.modules))
      this.#prepareClass(Object.getPrototypeOf(instance) as object | null);
    for (const prototype of new Set(instancesOf(this.modules).map(prototypeOf)))
      for (const { caller, once } of onceMethodsOf(prototype))
        this.coordination.forEach.declare(caller, once);
    // It throws for a hook that cannot work.
    dropHookMethods(this.modules);
    if (!this.provisioner.placementSetup.outbox) refuseOutboxHandlers(this.modules);
    refuseUnsharedJobs(this.modules, this.coordination.stores, this.sources.all());
    this.fleet.drops.start(this.options.followDrops === true);
    this.fleet.instances.start();
    this.provisioner.watch();
  }

  /** The app's provider of a class, if it imports the module that has one. */
  providerOf<T extends object>(type: abstract new (...args: never[]) => T): T | undefined {
    return instancesOf(this.modules).find((instance): instance is T => instance instanceof type);
  }

  close(): Promise<void> {
    return (this.#closing ??= outsideContext(async () => {
      const timeoutMs = this.shutdownTimeoutMs;
      const endBy = Date.now() + timeoutMs;
      const ending = [this.coordination.close(), this.transfer.close(), this.fleet.close()];
      await withDeadline<unknown>(Promise.all(ending), timeoutMs, () => undefined);
      const leftMs = Math.max(0, endBy - Date.now());
      this.provisioner.stop();
      for (const source of this.sources.all()) source.replicas.stop();
      await this.registry.close();
      await this.#pools.close(leftMs);
      await Promise.all(this.sources.all().map((source) => source.close()));
    }));
  }

  async #boot(): Promise<void> {
    const { sources, provisioner, registry } = this;
    // The default data source is built first, since the others may take its entities.
    const given = Object.entries(this.options.dataSources ?? {}).sort(
      ([a], [b]) => Number(b === DEFAULT_SOURCE) - Number(a === DEFAULT_SOURCE),
    );
    for (const [name, options] of given)
      sources.add(await sources.build(name, this.#withEntities(name, options)));
    for (const prototype of classesOf(this.modules)) this.#prepareClass(prototype);

    const isolated = sources.all().filter((source) => source.isolated);
    if (
      (this.options.resolvers ?? this.options.signing) &&
      sources.has(DEFAULT_SOURCE) &&
      isolated.length === 0
    ) {
      refuseSharedTables(sources.get(DEFAULT_SOURCE));
    }
    // Shared data sources boot first, since the tenant store may live in one.
    for (const source of sources.all()) if (!source.isolated) await provisioner.boot(source);
    await registry.store.open?.({
      changed: (id) => registry.changed(id),
      dataSource: (name) => this.#sharedSource(name, 'The tenant store'),
    });
    const { fleetDataSource: name } = this.options;
    const forFleet = name === undefined ? undefined : this.#sharedSource(name, 'The fleet tables');
    await this.coordination.stores.open(registry.store, forFleet);
    for (const source of isolated) await provisioner.boot(source);
    await this.fleet.services.publish(this.options.followDrops === true);
  }

  #sharedSource(name: string, user: string): DataSource {
    const source = this.sources.get(name, user);
    if (!source.isolated) return source.pinnedIn(undefined);
    throw new TenancyError(
      'OPTIONS_INVALID',
      `${user} cannot live in "${name}", which is isolated by tenant. Use a source with no isolation.`,
    );
  }

  #withEntities(name: string, options: TenancyDataSourceOptions): TenancyDataSourceOptions {
    const found = options.autoLoadEntities ? featureEntities(this.modules, name) : [];
    if (found.length === 0) return options;
    const entities = [...new Set([...Object.values(options.entities ?? []), ...found])];
    return { ...options, entities } as TenancyDataSourceOptions;
  }

  #prepareClass(prototype: object | null): void {
    if (!prototype || this.#prepared.has(prototype)) return;
    this.#prepared.add(prototype);
    prepareClass(prototype, (name, asker) => this.sources.choose(name, asker));
    if (this.options.tenants) wrapHandlers(prototype);
  }
}
