// Wraps the app's guards and exception filters. Nest calls them in the context from before the
// first guard, which lacks a tenant that comes from the user. The filters also log the library's
// errors.

import {
  type ArgumentsHost,
  Catch,
  type ExceptionFilter,
  type ExecutionContext,
} from '@nestjs/common';
import {
  type ApplicationConfig,
  BaseExceptionFilter,
  type HttpAdapterHost,
  type ModulesContainer,
} from '@nestjs/core';
import { isObservable, lastValueFrom } from 'rxjs';
import { type Context, currentContext, runInContext } from '../context/context';
import { logServerError } from '../context/error-log';
import { methodsOf } from '../context/method-wrapper';
import { TenancyError } from '../errors';
import { andThen, isThenable, type MaybePromise } from '../maybe-promise';
import { TenantAuthorizer } from './tenant-authorizer';
import type { IncomingCall } from './tenant-resolution';

const WRAPPED = Symbol('tenancy.enhancer');
const GUARDS = '__guards__';
const FILTERS = '__exceptionFilters__';

type Around = (proceed: () => unknown, args: unknown[]) => unknown;

/** The call behind `host`, if the current context has no tenant and has refused none. */
function undecided(host: ArgumentsHost | undefined): [TenantAuthorizer, IncomingCall] | [] {
  const context = currentContext();
  const authorizer = context?.requestState.authorizer;
  if (
    context?.snapshot ||
    context?.refusal ||
    !(authorizer instanceof TenantAuthorizer) ||
    !host?.getType
  )
    return [];
  const incoming = authorizer.transportAdapters.get(host.getType())?.(host);
  return incoming?.request ? [authorizer, incoming] : [];
}

/** Runs the resolvers on a copy of the resolution, since a later guard may replace the user. */
function findTenantOfUser(
  authorizer: TenantAuthorizer,
  incoming: IncomingCall,
): MaybePromise<Context> {
  const { resolution } = incoming;
  const found = authorizer.resolveAfterGuards({ ...incoming, resolution: resolution.fork() });
  return andThen(found, (context) => (resolution.ofUser = context));
}

/** Waits for a guard's verdict as Nest would. Nest starts a lazy one outside the guard's context. */
function verdictOf(result: unknown): unknown {
  return andThen(result, (value) =>
    isObservable(value) ? lastValueFrom(value, { defaultValue: false }) : value,
  );
}

const aroundGuard: Around = (ask, [executionContext]) => {
  const [authorizer, incoming] = undecided(executionContext as ExecutionContext);
  if (!authorizer || !incoming) return ask();
  const proceed = () => verdictOf(ask());
  if (incoming.user)
    return andThen(findTenantOfUser(authorizer, incoming), (context) =>
      runInContext(context, proceed),
    );
  // A guard may sign the user in and then refuse. The exception filter needs that tenant too.
  const beforeFilters = (end: () => unknown): unknown =>
    incoming.request?.user ? andThen(findTenantOfUser(authorizer, incoming), end) : end();
  const answered = (verdict: unknown) => (verdict ? verdict : beforeFilters(() => verdict));
  const failed = (error: unknown) =>
    beforeFilters(() => {
      throw error;
    });
  let verdict: unknown;
  try {
    // The headers that the signing-in guard reads decide the tenant, so they are recorded for Vary.
    const reads = incoming.resolution.headerReads;
    verdict = reads ? reads.during(proceed) : proceed();
  } catch (error) {
    return failed(error);
  }
  return verdict instanceof Promise ? verdict.then(answered, failed) : answered(verdict);
};

const aroundFilter: Around = (proceed, [error, host]) => {
  const resolution = undecided(host as ArgumentsHost)[1]?.resolution;
  const context =
    resolution?.context.snapshot || resolution?.context.refusal
      ? resolution.context
      : resolution?.ofUser;
  const logAndProceed = () => {
    // A message's error is logged elsewhere, with what happens to the message.
    if ((host as Partial<ArgumentsHost> | undefined)?.getType?.() !== 'rpc') logServerError(error);
    const result = proceed();
    return isThenable(result) ? Promise.resolve(result) : result;
  };
  return context ? runInContext(context, logAndProceed) : logAndProceed();
};

/**
 * Wraps a method in a proxy, which keeps a mock's members. It holds no app's state: apps share
 * classes.
 */
function wrapMethod(target: unknown, name: string, around: Around): void {
  const method: unknown = Reflect.get(Object(target) as object, name);
  if (typeof method !== 'function' || Reflect.get(method, WRAPPED)) return;
  const wrapper = new Proxy(method, {
    get: (original, key): unknown => key === WRAPPED || Reflect.get(original, key),
    apply: (original, self, args) =>
      around((): unknown => Reflect.apply(original, self, args), args),
  });
  Reflect.defineProperty(target as object, name, {
    value: wrapper,
    writable: true,
    configurable: true,
  });
}

/** Every guard and filter: its instance, or its prototype if Nest makes instances later. */
function enhancersOf(modules: ModulesContainer, config: ApplicationConfig): unknown[] {
  const found: unknown[] = [...config.getGlobalGuards(), ...config.getGlobalFilters()];
  for (const { injectables, controllers, providers } of modules.values()) {
    for (const wrapper of injectables.values()) {
      const isSingleton = wrapper.isDependencyTreeStatic() && !wrapper.isTransient;
      found.push(isSingleton ? wrapper.instance : wrapper.metatype?.prototype);
    }
    for (const { metatype, inject } of [...controllers.values(), ...providers.values()]) {
      if (inject || !metatype?.prototype) continue;
      for (const target of [metatype, ...methodsOf(metatype.prototype as object).values()]) {
        for (const key of [GUARDS, FILTERS])
          found.push(...((Reflect.getMetadata(key, target) ?? []) as unknown[]));
      }
    }
  }
  return found;
}

/** Wraps all guards and filters. Call it before Nest builds its routes and binds the filters. */
export function wrapEnhancers(
  modules: ModulesContainer,
  config: ApplicationConfig,
  authorizer: TenantAuthorizer,
): void {
  for (const enhancer of enhancersOf(modules, config)) {
    if (authorizer.readsUser) wrapMethod(enhancer, 'canActivate', aroundGuard);
    wrapMethod(enhancer, 'catch', aroundFilter);
  }
}

/** Logs what no filter of the app catches, and leaves the answer to Nest. */
@Catch(TenancyError)
export class ServerErrorFilter implements ExceptionFilter<TenancyError> {
  constructor(private readonly adapterHost: HttpAdapterHost) {}

  catch(error: TenancyError, host: ArgumentsHost): void {
    logServerError(error);
    if (host.getType() === 'http')
      new BaseExceptionFilter(this.adapterHost.httpAdapter).catch(error, host);
  }
}
