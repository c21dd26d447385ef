// `TenantSettings`: a tenant's stored settings as a validated, frozen instance of the app's class.

import { recordFault, TenancyError } from '../errors';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { isSameTenant, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { isObject, problemsOf } from '../tenants/validation';
import { currentContext, missingTenant } from './context';

/** The class of per-tenant settings. Its field initializers are the defaults. */
export type SettingsClass<T extends object = object> = new () => T;

/** Converts text to the property's type, since files and placeholders give only text. */
function typed(instance: object, key: string, value: unknown): unknown {
  if (typeof value !== 'string') return value;
  const declared: unknown = Reflect.getMetadata('design:type', instance, key);
  const fallback = typeof (instance as Record<string, unknown>)[key];
  if (declared === Number || fallback === 'number')
    return value.trim() === '' ? value : Number(value);
  const isBoolean =
    (declared === Boolean || fallback === 'boolean') && /^(true|false)$/i.test(value);
  return isBoolean ? value.toLowerCase() === 'true' : value;
}

function withDefaults<T extends object>(Settings: SettingsClass<T>, given: unknown): T {
  const instance = new Settings();
  const entries = Object.entries(isObject(given) ? structuredClone(given) : {});
  return Object.assign(
    instance,
    Object.fromEntries(entries.map(([key, value]) => [key, typed(instance, key, value)])),
  );
}

/** What is wrong with settings. Keys that the class lacks pass, as another service may use them. */
export function settingsProblems(Settings: SettingsClass, given: unknown, path: string): string[] {
  return problemsOf(Settings, withDefaults(Settings, given), path, { strict: false });
}

/** The current tenant as the registry has it now, so that a long job also sees a change. */
export function latestSnapshot(registry: TenantRegistry, need: string): TenantSnapshot {
  const context = currentContext();
  if (!context?.snapshot) throw missingTenant(context, need);
  const latest = context.seeding ? undefined : registry.cached(context.snapshot.key);
  return latest && isSameTenant(latest, context.snapshot) ? latest : context.snapshot;
}

/**
 * The current tenant's settings, as an instance of the module's `settings` class.
 *
 * @example
 * ```ts
 * constructor(private settings: TenantSettings<ShopSettings>) {}
 *
 * currency() {
 *   return this.settings.get().currency;
 * }
 * ```
 */
export class TenantSettings<T extends object = Record<string, unknown>> {
  readonly #bySnapshot = new WeakMap<TenantSnapshot, Readonly<T>>();

  /** @internal */
  constructor(
    private readonly registry: TenantRegistry,
    private readonly Settings = Object as unknown as SettingsClass<T>,
  ) {}

  /** The settings, frozen. Call it at each use, since a change gives a new object. */
  get(): Readonly<T> {
    const snapshot = latestSnapshot(this.registry, 'read tenant settings');
    let settings = this.#bySnapshot.get(snapshot);
    if (settings) return settings;
    const [problem] = settingsProblems(this.Settings, snapshot.record.settings, 'settings');
    if (problem) {
      const explanation = `The tenant "${snapshot.tenant.id}" has wrong settings: ${problem}. Update them.`;
      throw recordFault(new TenancyError('TENANT_INVALID', explanation));
    }
    settings = Object.freeze(withDefaults(this.Settings, snapshot.record.settings));
    this.#bySnapshot.set(snapshot, settings);
    return settings;
  }
}
