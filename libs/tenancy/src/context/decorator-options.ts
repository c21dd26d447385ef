import 'reflect-metadata';
import { TenancyError } from '../errors';
import { missingTenant, type Route } from './context';

/** A data source's name. Numbers are for numeric enums. */
export type DataSourceName = string | number;

export interface DataSourceSelection<Request = unknown, Args = unknown[]> {
  args: Args;
  /** The HTTP request, when there is one. */
  request: Request;
}

type Selector = (selection: DataSourceSelection) => DataSourceName | undefined;

/** What the decorators on one class or method ask for. */
export interface Policy {
  tenant?: { authorize: boolean; optional: boolean };
  source?: string | Selector;
  primary?: boolean;
  readOnly?: boolean;
  readOnlyMethods?: RegExp;
  forEachTenant?: { concurrency: number };
  transaction?: {
    /** False when the method leaves its caller's transaction. */
    joins: boolean;
    around(route: Route, work: () => unknown): unknown;
  };
}

export type MethodKey = string | symbol;

const POLICY = Symbol('tenancy.policy');
const LIFECYCLE_HOOK =
  /^(onModule(Init|Destroy)|(on|before)Application(Bootstrap|Shutdown)|afterInit|handle(Dis)?[cC]onnect(ion)?)$/;

/** Kept by prototype and name, not on the function, which other decorators may replace. */
export function declaredPolicy(prototype: object, key?: MethodKey): Policy | undefined {
  return Reflect.getOwnMetadata(POLICY, prototype, key as MethodKey) as Policy | undefined;
}

export function declarePolicy(prototype: object, key: MethodKey | undefined, added: Policy): void {
  const declared = declaredPolicy(prototype, key);
  // Letting one of the two win would make the order of decorators matter.
  const repeated = (['source', 'transaction', 'tenant', 'readOnlyMethods'] as const).some(
    (field) => added[field] !== undefined && declared?.[field] !== undefined,
  );
  if (repeated) {
    throw new TenancyError(
      'OPTIONS_INVALID',
      `${describeMethod(prototype, key)} has the same tenancy decorator twice. Keep one.`,
    );
  }
  Reflect.defineMetadata(POLICY, { ...declared, ...added }, prototype, key as MethodKey);
}

export function describeMethod(prototype: object, key?: MethodKey): string {
  return `${prototype.constructor.name}${key === undefined ? '' : `.${String(key)}()`}`;
}

/** A prototype and those it inherits from, nearest first. */
export function lineageOf(prototype: object | null): object[] {
  if (prototype === null || prototype === Object.prototype) return [];
  return [prototype, ...lineageOf(Object.getPrototypeOf(prototype) as object | null)];
}

/** Method beats class beats parent class. */
export function resolvePolicy(prototype: object, key: MethodKey, ofMethod?: Policy): Policy {
  const ofClasses = lineageOf(prototype)
    .reverse()
    .map((ancestor) => declaredPolicy(ancestor))
    // Nest calls its hooks with no tenant, so a class's decorators only choose their source.
    .map((policy) => (LIFECYCLE_HOOK.test(String(key)) ? { source: policy?.source } : policy));
  let resolved: Policy = {};
  for (const level of [...ofClasses, ofMethod] as (Policy | undefined)[]) {
    if (!level) continue;
    const readOnly = level.readOnly ?? level.readOnlyMethods?.test(String(key));
    resolved = {
      ...resolved,
      ...level,
      source: level.source ?? resolved.source,
      readOnly: readOnly || (level.primary ? false : resolved.readOnly),
    };
  }
  return resolved;
}

/** `primary` and `replica` choose a role within the current source; any other name, a source. */
export function policyForName(name: DataSourceName | undefined): Policy {
  if (name === 'primary') return { primary: true };
  return name === 'replica' ? { readOnly: true } : { source: String(name) };
}

/** @param args Absent before pipes have run; a source chosen by a function then waits for them. */
export function deriveRoute(
  parent: Route,
  policy: Policy,
  caller: string,
  args?: unknown[],
): Route {
  if (typeof policy.source === 'function' && args) {
    const chosen = policyForName(policy.source({ args, request: parent.unit.request }));
    return deriveRoute(parent, { ...policy, source: undefined, ...chosen }, caller);
  }
  const route: Route = {
    ...parent,
    caller,
    source: typeof policy.source === 'string' ? policy.source : parent.source,
    primary: policy.primary ?? parent.primary,
    readOnly: policy.readOnly ?? (parent.readOnly && !policy.primary),
  };
  if (policy.tenant?.optional === false && !route.entry)
    throw missingTenant(route, 'is @TenantScoped()');
  if (policy.primary && parent.transaction?.readOnly && policy.transaction?.joins !== false) {
    throw new TenancyError(
      'TRANSACTION_CONFLICT',
      `${caller} asked for the primary inside a read-only transaction. Give it a transaction of its own with @Transactional({ propagation: 'requiresNew' }).`,
    );
  }
  return route;
}
