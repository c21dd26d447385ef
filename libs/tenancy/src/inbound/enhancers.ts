// Wraps the app's guards and exception filters. Nest calls them in the context from before the
// first guard, which lacks a tenant that comes from the user; and it logs no error of the library.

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
import { logServerError } from '../context/error-log';
import { methodsOf } from '../context/method-wrapper';
import { currentRoute, type Route, runInRoute } from '../context/context';
import { TenancyError } from '../errors';
import { andThen, type Eventually } from '../maybe-promise';
import { Admission, type Arrival } from './tenant-authorizer';

const WRAPPED = Symbol('tenancy.enhancer');
const GUARDS = '__guards__';
const FILTERS = '__exceptionFilters__';

type Around = (proceed: () => unknown, args: unknown[]) => unknown;

/** The request behind a call, if the current route has no tenant and has refused none. */
function undecided(host: ArgumentsHost | undefined): [Admission, Arrival] | [] {
  const route = currentRoute();
  const admission = route?.unit.admission;
  if (route?.entry || route?.refusal || !(admission instanceof Admission) || !host?.getType)
    return [];
  const arrival = admission.boundaries.get(host.getType())?.(host);
  return arrival?.request ? [admission, arrival] : [];
}

/** On a copy of the claim, since a later guard may replace the user. */
function findTenantOfUser(admission: Admission, arrival: Arrival): Eventually<Route> {
  const { claim } = arrival;
  const found = admission.arrive({ ...arrival, claim: claim.fork() });
  return andThen(found, (route) => (claim.ofUser = route));
}

const aroundGuard: Around = (proceed, [context]) => {
  const [admission, arrival] = undecided(context as ExecutionContext);
  if (!admission || !arrival) return proceed();
  if (arrival.user)
    return andThen(findTenantOfUser(admission, arrival), (route) => runInRoute(route, proceed));
  // A guard may sign the user in and then refuse. The exception filter needs that tenant too.
  const beforeFilters = (end: () => unknown): unknown =>
    arrival.request?.user ? andThen(findTenantOfUser(admission, arrival), end) : end();
  const answered = (verdict: unknown) => (verdict ? verdict : beforeFilters(() => verdict));
  const failed = (error: unknown) =>
    beforeFilters(() => {
      throw error;
    });
  let verdict: unknown;
  try {
    // The guard that signs the user in chooses the tenant, by the headers that it reads.
    const reads = arrival.claim.headerReads;
    verdict = reads ? reads.during(proceed) : proceed();
  } catch (error) {
    return failed(error);
  }
  return verdict instanceof Promise ? verdict.then(answered, failed) : answered(verdict);
};

const aroundFilter: Around = (proceed, [error, host]) => {
  const claim = undecided(host as ArgumentsHost)[1]?.claim;
  const route = claim?.route.entry || claim?.route.refusal ? claim.route : claim?.ofUser;
  const logAndProceed = () => {
    // A message's error is logged with what becomes of the message.
    if ((host as Partial<ArgumentsHost> | undefined)?.getType?.() !== 'rpc') logServerError(error);
    return proceed();
  };
  return route ? runInRoute(route, logAndProceed) : logAndProceed();
};

/** The wrapper holds nothing of an app, since apps share classes. As a proxy it keeps a mock's members. */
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

/** Call it before Nest builds its routes, which binds each filter's method. */
export function wrapEnhancers(
  modules: ModulesContainer,
  config: ApplicationConfig,
  admission: Admission,
): void {
  for (const enhancer of enhancersOf(modules, config)) {
    if (admission.readsUser) wrapMethod(enhancer, 'canActivate', aroundGuard);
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
