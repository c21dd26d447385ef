// `perTenant()`: a provider with one instance for each tenant, in a bounded cache. An instance is
// built as its tenant, outside any request, and is replaced when the tenant's record changes.

import { isDeepStrictEqual } from 'node:util';
import { type FactoryProvider, type InjectionToken, Logger } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { describeError } from '../errors';
import type { Tenant } from '../tenants/tenant';
import { TenantRegistry } from '../tenants/tenant-registry';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { asTenant, currentContext, newContext, outsideContext, runInContext } from './context';
import { latestSnapshot } from './tenant-settings';

/** The options of `perTenant()`. */
export interface PerTenantOptions<T> {
  /** The token that the `PerTenant<T>` is injected by. */
  provide: InjectionToken;
  /** The providers that `useFactory` gets after the tenant. */
  inject?: InjectionToken[];
  /** Builds an instance. It runs as the tenant, at that tenant's first `get()`. */
  useFactory(tenant: Tenant, ...injected: never[]): T | Promise<T>;
  /** Runs when the tenant changes or goes, when its instance is evicted, and at shutdown. */
  dispose?(instance: T): unknown;
  /** How many instances are kept; the least recently used goes first. Default: 1,000. */
  max?: number;
}

/** What a `perTenant()` provider injects. */
export interface PerTenant<T> {
  /** The current tenant's instance. Call it at each use, since a change replaces the instance. */
  get(): Promise<T>;
}

interface Built<T> {
  snapshot: TenantSnapshot;
  /**
   * Built for the seed hook. Its context skips the check of the tenant's status, so it is not
   * reused.
   */
  seeding: boolean;
  instance: Promise<T>;
}

class Instances<T> implements PerTenant<T> {
  readonly #built: LRUCache<string, Built<T>>;
  readonly #disposing = new Set<Promise<unknown>>();

  constructor(
    private readonly options: PerTenantOptions<T>,
    private readonly registry: TenantRegistry,
    private readonly injected: never[],
  ) {
    this.#built = new LRUCache({
      max: options.max ?? 1_000,
      dispose: (built) => this.#dispose(built),
    });
    registry.changes.subscribe((key) => {
      for (const changed of key === undefined ? [...this.#built.keys()] : [key]) {
        if (this.#built.has(changed)) this.#dropIfChanged(changed).catch(() => undefined);
      }
    });
  }

  async get(): Promise<T> {
    const live = latestSnapshot(this.registry, 'used a per-tenant provider');
    const { seeding } = currentContext() ?? newContext();
    const snapshot = seeding ? live : await this.registry.current(live);
    const { key } = snapshot;
    const known = this.#built.get(key);
    if (known?.seeding === seeding && isSame(known.snapshot, snapshot)) return known.instance;
    // The instance outlives this request, so it must not get the request's transaction or role.
    const context = asTenant(snapshot, newContext(), seeding);
    const build = async () => await this.options.useFactory(snapshot.tenant, ...this.injected);
    const built = {
      snapshot,
      seeding,
      instance: outsideContext(() => runInContext(context, build)),
    };
    this.#built.set(key, built);
    built.instance.catch(() => this.#built.peek(key) === built && this.#built.delete(key));
    return built.instance;
  }

  async onApplicationShutdown(): Promise<void> {
    this.#built.clear();
    await Promise.all(this.#disposing);
  }

  async #dropIfChanged(key: string): Promise<void> {
    const snapshot = await this.registry.find(key);
    const built = this.#built.peek(key);
    if (built && !(snapshot && isSame(built.snapshot, snapshot))) this.#built.delete(key);
  }

  #dispose({ instance, snapshot }: Built<T>): void {
    const done = outsideContext(() =>
      instance
        .then(
          (value) => this.options.dispose?.(value),
          () => undefined,
        )
        .catch((error: unknown) => {
          new Logger('Tenancy').error(
            `Could not dispose of a provider of "${snapshot.tenant.id}": ${describeError(error)}`,
          );
        })
        .finally(() => this.#disposing.delete(done)),
    );
    this.#disposing.add(done);
  }
}

/**
 * Whether an instance can stay. It can if only another service has finished setting the tenant up.
 */
function isSame(a: TenantSnapshot, b: TenantSnapshot): boolean {
  const comparable = ({ record }: TenantSnapshot) => ({
    ...record,
    provisioning: record.provisioning?.key,
    updatedAt: undefined,
  });
  return a === b || isDeepStrictEqual(comparable(a), comparable(b));
}

/**
 * A provider with one instance for each tenant, which singletons inject as `PerTenant<T>`.
 *
 * @example
 * ```ts
 * perTenant({ provide: 'mailer', useFactory: (tenant) => new Mailer(tenant.name) });
 *
 * // In a service, with @Inject('mailer') private mailer: PerTenant<Mailer>
 * const mailer = await this.mailer.get();
 * ```
 */
export function perTenant<T>(options: PerTenantOptions<T>): FactoryProvider<PerTenant<T>> {
  return {
    provide: options.provide,
    inject: [TenantRegistry, ...(options.inject ?? [])],
    useFactory: (registry: TenantRegistry, ...injected: unknown[]) =>
      new Instances(options, registry, injected as never[]),
  };
}
