// What the tenancy decorators store on classes and methods, and how that becomes a method's
// context. A method's options beat its class's, which beat a parent class's. Their order never
// matters.

import 'reflect-metadata';
import { TenancyError } from '../errors';
import { type Context, missingTenant } from './context';
import type { ForEachPlan } from './for-each-options';

/** A data source's name. Numbers are for numeric enums. */
export type DataSourceName = string | number;

/** What the function in `@UseDataSource(fn)` chooses a data source by. */
export interface DataSourceSelection<Request = unknown, Args = unknown[]> {
  /** The arguments of the decorated method. */
  args: Args;
  /** The HTTP request, when there is one. */
  request: Request;
}

type Selector = (selection: DataSourceSelection) => DataSourceName | undefined;

/** What the decorators on one class or method ask for. */
export interface DecoratorOptions {
  tenant?: { authorize: boolean; optional: boolean };
  source?: string | Selector;
  primary?: boolean;
  readOnly?: boolean;
  readOnlyMethods?: RegExp;
  forEachTenant?: ForEachPlan;
  transaction?: {
    /** False when the method leaves its caller's transaction. */
    joins: boolean;
    around(context: Context, work: () => unknown): unknown;
  };
}

export type MethodKey = string | symbol;

const OPTIONS = Symbol('tenancy.policy');
const LIFECYCLE_HOOK =
  /^(onModule(Init|Destroy)|(on|before)Application(Bootstrap|Shutdown)|afterInit|handle(Dis)?[cC]onnect(ion)?)$/;

/**
 * The options on one class or method. They are kept by name, as decorators may replace the
 * function.
 */
export function declaredOptions(prototype: object, key?: MethodKey): DecoratorOptions | undefined {
  return Reflect.getOwnMetadata(OPTIONS, prototype, key as MethodKey) as
    DecoratorOptions | undefined;
}

export function declareOptions(
  prototype: object,
  key: MethodKey | undefined,
  added: DecoratorOptions,
): void {
  const declared = declaredOptions(prototype, key);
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
  Reflect.defineMetadata(OPTIONS, { ...declared, ...added }, prototype, key as MethodKey);
}

export function describeMethod(prototype: object, key?: MethodKey): string {
  return `${prototype.constructor.name}${key === undefined ? '' : `.${String(key)}()`}`;
}

/** A prototype and those it inherits from, nearest first. */
export function lineageOf(prototype: object | null): object[] {
  if (prototype === null || prototype === Object.prototype) return [];
  return [prototype, ...lineageOf(Object.getPrototypeOf(prototype) as object | null)];
}

/** Merges the options that apply to one method. */
export function resolveOptions(
  prototype: object,
  key: MethodKey,
  ofMethod?: DecoratorOptions,
): DecoratorOptions {
  const ofClasses = lineageOf(prototype)
    .reverse()
    .map((ancestor) => declaredOptions(ancestor))
    // Nest calls lifecycle hooks with no tenant, so they take only the data source from a class.
    .map((decoratorOptions) =>
      LIFECYCLE_HOOK.test(String(key)) ? { source: decoratorOptions?.source } : decoratorOptions,
    );
  let resolved: DecoratorOptions = {};
  for (const level of [...ofClasses, ofMethod] as (DecoratorOptions | undefined)[]) {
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

/** The options for a name. `primary` and `replica` choose a role; any other name, a data source. */
export function optionsForName(name: DataSourceName | undefined): DecoratorOptions {
  if (name === 'primary') return { primary: true };
  return name === 'replica' ? { readOnly: true } : { source: String(name) };
}

/**
 * The context that a method runs in, given its caller's. Throws if it needs a tenant and has none.
 * @param args Absent before Nest's pipes have run. A function that chooses the data source is then
 * not called yet.
 */
export function deriveContext(
  parent: Context,
  decoratorOptions: DecoratorOptions,
  caller: string,
  args?: unknown[],
): Context {
  if (typeof decoratorOptions.source === 'function' && args) {
    const chosen = optionsForName(
      decoratorOptions.source({ args, request: parent.requestState.request }),
    );
    return deriveContext(parent, { ...decoratorOptions, source: undefined, ...chosen }, caller);
  }
  const context: Context = {
    ...parent,
    caller,
    source: typeof decoratorOptions.source === 'string' ? decoratorOptions.source : parent.source,
    primary: decoratorOptions.primary ?? parent.primary,
    readOnly: decoratorOptions.readOnly ?? (parent.readOnly && !decoratorOptions.primary),
  };
  if (decoratorOptions.tenant?.optional === false && !context.snapshot)
    throw missingTenant(context, 'is @TenantScoped()');
  if (
    decoratorOptions.primary &&
    parent.transactionScope?.joinable?.readOnly &&
    decoratorOptions.transaction?.joins !== false
  ) {
    throw new TenancyError(
      'TRANSACTION_CONFLICT',
      `${caller} asked for the primary inside a read-only transaction. Give it a transaction of its own with @Transactional({ propagation: 'requiresNew' }).`,
    );
  }
  return context;
}
