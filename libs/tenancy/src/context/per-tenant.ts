import { isDeepStrictEqual } from 'node:util';
import { type FactoryProvider, type InjectionToken, Logger } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { describeError } from '../errors';
import type { Tenant } from '../tenants/tenant';
import { TenantRegistry } from '../tenants/tenant-registry';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { asTenant, currentContext, newContext, outsideContext, runInContext } from './context';
import { latestSnapshot } from './tenant-settings';

export interface PerTenantOptions<T> {
  provide: InjectionToken;
  inject?: InjectionToken[];
  /** Runs as the tenant, at its first `get()`. */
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
  /** Built for the seed hook, whose route passes every check of the tenant's state. */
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
    // It outlives this request, so it must not keep the request's transaction or role.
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

/** That another service has set the tenant up is no reason to build an instance anew. */
function isSame(a: TenantSnapshot, b: TenantSnapshot): boolean {
  const essence = ({ record }: TenantSnapshot) => ({
    ...record,
    provisioning: record.provisioning?.key,
    updatedAt: undefined,
  });
  return a === b || isDeepStrictEqual(essence(a), essence(b));
}

/** A provider with one instance per tenant, for singletons to inject as `PerTenant<T>`. */
export function perTenant<T>(options: PerTenantOptions<T>): FactoryProvider<PerTenant<T>> {
  return {
    provide: options.provide,
    inject: [TenantRegistry, ...(options.inject ?? [])],
    useFactory: (registry: TenantRegistry, ...injected: unknown[]) =>
      new Instances(options, registry, injected as never[]),
  };
}
