import { Logger } from '@nestjs/common';
import pLimit from 'p-limit';
import { startWith } from 'rxjs';
import { currentRoute, outsideRoute } from '../context/context';
import { withDeadline } from '../deadline';
import { describeError, hasCode, TenancyError } from '../errors';
import type { PinnedDataSource } from '../typeorm/routed-data-source';
import type { Preparer, Source } from '../sources/named-data-source';
import type { Sources } from '../sources/data-source-registry';
import { MemoryStore } from '../tenants/memory-store';
import { entryOf, type TenantEntry } from '../tenants/tenant-registry';
import { Attempts } from './attempts';
import { emptyPlace } from './drop';
import { inParallel } from './in-parallel';
import { endpointsOf, homeOf, Places, planOf } from './placement-setup';
import { hasSharedTables } from './schema-changes';
import { visit } from './admin-session';
import { isNewTo, type SetupOptions, TenantSetup } from './tenant-setup';

export interface ProvisionerOptions extends SetupOptions {
  concurrency: number;
  /** An operator's tool: it must start whatever the state of the databases, and change nothing unasked. */
  manual: boolean;
}

const PREPARE_WAIT_MS = 10_000;

const logger = new Logger('Tenancy');

/** Sees to it that no statement reaches a place that is not set up: at boot, on change and on use. */
export class Provisioner implements Preparer {
  readonly places = new Places();
  readonly setup: TenantSetup;
  readonly #joins = new Attempts();
  readonly #locks = new Map<string, Promise<unknown>>();
  readonly #background = pLimit(2);
  readonly #reported = new WeakSet<object>();
  #stopped = false;

  constructor(
    private readonly sources: Sources,
    readonly options: ProvisionerOptions,
  ) {
    this.setup = new TenantSetup(sources, this.places, options);
  }

  async prepare(view: PinnedDataSource): Promise<void> {
    const unavailable = (state: string, cause?: unknown) =>
      new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        `The data source "${view.source.name}" ${state}${view.entry ? ` for the tenant "${view.entry.tenant.id}"` : ''}. Try again shortly; the log has the cause.`,
        { cause },
      );
    const ready = this.#ready(view).catch((cause: unknown) => {
      throw unavailable('could not be set up', cause);
    });
    await withDeadline(ready, PREPARE_WAIT_MS, () => {
      throw unavailable('is still being set up');
    });
  }

  async boot(source: Source): Promise<void> {
    const views = source.isolated ? await this.#placeAll(source) : [];
    if (this.options.manual) return;
    const home = homeOf(source);
    const homeIsUsed = !source.isolated || source.options.isolation === 'row';
    // At boot only: a retry or a late tenant must not lose data to `dropSchema`.
    if (source.options.dropSchema)
      await this.#empty(homeIsUsed || hasSharedTables(source) ? [home, ...views] : views);
    // What no one tenant owns must work, unless its server is only away for now.
    await (homeIsUsed ? this.places.ensure(home) : this.places.ensureShared(source)).catch(
      async (error: unknown) => {
        if (!isOutage(error) && !(await this.#awaitsMigrator(home, error))) throw error;
        this.#report(home, error);
      },
    );
    await inParallel(views, this.options.concurrency, (view) =>
      this.#ready(view).catch(async (error: unknown) => {
        // A role that bypasses the policies is a mistake in the set-up, not one tenant's bad luck.
        const isUnsafe = hasCode(error, 'ISOLATION_UNSAFE') && view.place.isolation === 'row';
        if (isUnsafe && !(await this.#awaitsMigrator(view, error))) throw error;
      }),
    );
    await this.sources.pools.closeIdle((pool) => pool.settings.role === 'admin');
    const { primary, replicas } = home.place;
    await Promise.all(
      replicas.map(({ endpoint }) => source.replicas.monitorOf(primary, endpoint).checked),
    );
  }

  administer<T>(view: PinnedDataSource, work: (view: PinnedDataSource) => Promise<T>): Promise<T> {
    const { administration } = view.source.engine;
    return visit(view, { create: true }, async (site) => {
      await administration.prepare(site);
      const result = await work(site.view);
      await administration.finish(site, true);
      return result;
    });
  }

  /** Catches up on tenants that other services have created, and follows the registry from now on. */
  watch(): void {
    this.sources.registry.changes.pipe(startWith(undefined)).subscribe((key) => {
      const follow = () => (this.#stopped ? undefined : this.#follow(key));
      this.#background(follow).catch((error: unknown) => {
        if (!this.#stopped)
          logger.error(`Could not follow a change of tenants: ${describeError(error)}`);
      });
    });
  }

  stop(): void {
    this.#stopped = true;
  }

  /** Runs `work` while no one else, here or in another process, changes this tenant. */
  locked<T>(key: string, work: () => Promise<T>): Promise<T> {
    const route = currentRoute();
    if (route?.seeding && route.entry?.key === key) {
      throw new TenancyError(
        'TENANT_LOCKED',
        `The seed hook of "${key}" asked to change that tenant, which waits for the hook. Give the values to create(), or change them after it.`,
      );
    }
    const { store } = this.sources.registry;
    const inTurn = () => outsideRoute(() => (store.lock ? store.lock(key, work) : work()));
    const result = (this.#locks.get(key) ?? Promise.resolve()).then(inTurn);
    const free = (): void => void (this.#locks.get(key) === settled && this.#locks.delete(key));
    const settled = result.then(free, free);
    this.#locks.set(key, settled);
    return result;
  }

  /** Sets up this service's part of a tenant that another service created. */
  async join(entry: TenantEntry): Promise<void> {
    const { service } = this.options;
    if (!isNewTo(service, entry)) return;
    const attempt = `${entry.key} ${entry.record.provisioning.key}`;
    await this.#joins.run(attempt, () =>
      this.locked(entry.key, async () => {
        // Another instance of this service may have been first.
        const record = await this.sources.registry.store.get(entry.key);
        const latest = record && entryOf(record);
        if (!latest || latest.tenant.status === 'provisioning')
          throw new Error('The tenant was removed');
        if (isNewTo(service, latest)) await this.setup.provision(latest);
      }),
    );
    this.#joins.forget(attempt);
  }

  /** Closes the connections that a tenant's record no longer calls for, as their work ends. */
  async letGo(key: string, entry: TenantEntry | undefined): Promise<void> {
    const places = entry ? this.setup.viewsOf(entry).map(({ place }) => place) : [];
    if (!entry) this.sources.claims.release(key);
    const wanted = places
      .filter(() => entry?.tenant.status !== 'suspended')
      .flatMap(endpointsOf)
      .map((endpoint) => endpoint.key);
    await this.sources.pools.retire(
      ({ endpoint, settings }) =>
        endpoint.tenant === key &&
        !wanted.includes(endpoint.key) &&
        // Closing would lose an embedded database that lives in memory.
        !(entry && settings.engine.embedded) &&
        (settings.role === 'primary' || settings.role === 'replica'),
    );
  }

  async #ready(view: PinnedDataSource): Promise<void> {
    try {
      if (view.entry) await this.join(view.entry);
      await this.places.ensure(view);
      view.place.ready = true;
    } catch (error) {
      this.#report(view, error);
      throw error;
    }
  }

  async #empty(views: PinnedDataSource[]): Promise<void> {
    const places = new Map(views.map((view) => [view.place.id, view]));
    await inParallel([...places.values()], this.options.concurrency, (view) =>
      emptyPlace(view).catch((error: unknown) => this.#report(view, error)),
    );
  }

  async #awaitsMigrator(view: PinnedDataSource, error: unknown): Promise<boolean> {
    if (!hasCode(error, 'ISOLATION_UNSAFE')) return false;
    return this.places.awaitsMigrator(view).catch(() => false);
  }

  /** Claims every tenant's place, and returns the views of those that need work at boot. */
  async #placeAll(source: Source): Promise<PinnedDataSource[]> {
    const { registry } = this.sources;
    const views: PinnedDataSource[] = [];
    // Of two that name one place, it goes to the one whose default it is, or else to the older.
    const namesPlace = ({ record }: TenantEntry) => {
      const { url, database, schema } = record.dataSources?.[source.name] ?? {};
      return Number(Boolean(url ?? database ?? schema));
    };
    const age = ({ record }: TenantEntry) => Number(record.createdAt ?? 0);
    const entries = (await registry.list()).sort(
      (a, b) => namesPlace(a) - namesPlace(b) || age(a) - age(b),
    );
    for (const entry of entries) {
      try {
        const { isolation } = source.claim(entry);
        const needsWork = planOf(source) || source.options.dropSchema || isolation === 'row';
        // A tenant that is new to this service waits for `watch`: its seed hook may need any provider.
        const isNew =
          entry.tenant.status === 'provisioning' || isNewTo(this.options.service, entry);
        if (needsWork && !isNew) views.push(source.viewOf(entry));
      } catch (error) {
        // One bad record in a store must not take all other tenants down.
        if (registry.store instanceof MemoryStore) throw error;
        logger.error(describeError(error));
      }
    }
    return views;
  }

  async #follow(key: string | undefined): Promise<void> {
    const { registry } = this.sources;
    const entries = key === undefined ? await registry.list() : [await registry.find(key)];
    if (key !== undefined && !this.#locks.has(key)) await this.letGo(key, entries[0]);
    for (const entry of entries) {
      if (!entry || entry.tenant.status === 'provisioning' || this.options.manual) continue;
      // A failure is retried at first use.
      await this.join(entry).catch((error: unknown) => {
        logger.error(`Could not set up the tenant "${entry.tenant.id}": ${describeError(error)}`);
      });
    }
  }

  /** Callers share an attempt, and so its error; it is logged once. */
  #report({ source, entry }: PinnedDataSource, error: unknown): void {
    if (this.#reported.has(Object(error) as object)) return;
    this.#reported.add(Object(error) as object);
    const whose = entry ? ` for the tenant "${entry.tenant.id}"` : '';
    logger.error(
      `Could not set up the data source "${source.name}"${whose}: ${describeError(error)}`,
    );
  }
}

/** Out of reach, as opposed to set up wrongly. */
function isOutage(error: unknown): boolean {
  return (
    hasCode(error, 'DATA_SOURCE_UNAVAILABLE') ||
    (error as NodeJS.ErrnoException)?.syscall !== undefined
  );
}
