// Spares plain routes the RxJS chain that Nest builds as soon as a route has one interceptor. If
// `TenancyInterceptor` is the only global one, it is taken off that list while Nest builds the routes.
// A plain route then does the same work in a last guard, and any other gets the interceptor back.
// In every doubtful case nothing is changed.

import type { ServerResponse } from 'node:http';
import type { CanActivate, ExecutionContext, NestInterceptor } from '@nestjs/common';
import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { andThen } from '../maybe-promise';
import { GUARDS } from './enhancers';
import { hasOrdinaryControllers, INTERCEPTORS, listed, routesOf, statusOf } from './plain-routes';
import type { TenancyInterceptor } from './tenancy.interceptor';

const BYPASS = Symbol('tenancy.bypass');

interface Request {
  [BYPASS]?: InterceptorBypass;
}

function bypassOf(call: ExecutionContext): InterceptorBypass | undefined {
  return call.getType() === 'http' ? call.getArgByIndex<Request>(0)[BYPASS] : undefined;
}

// Apps may share a controller's class, so these two hold no app's state. The request leads to its app.
const LAST_GUARD: CanActivate = {
  canActivate: (call: ExecutionContext) => bypassOf(call)?.authorize(call) ?? true,
};
const FIRST_INTERCEPTOR: NestInterceptor = {
  intercept: (call, next) => bypassOf(call)?.interceptor.intercept(call, next) ?? next.handle(),
};

function others(key: string, target: object): object[] {
  return listed(key, target).filter((each) => each !== LAST_GUARD && each !== FIRST_INTERCEPTOR);
}

/** Leaves the metadata as the app has written it. */
function restore(key: string, target: object): void {
  const own = others(key, target);
  if (own.length === listed(key, target).length) return;
  if (own.length > 0) Reflect.defineMetadata(key, own, target);
  else Reflect.deleteMetadata(key, target);
}

export class InterceptorBypass {
  /** The handlers of each controller's plain routes. */
  readonly #plain = new Map<object, Set<object>>();
  readonly #statuses = new Map<object, number>();
  #isDone = false;
  /** Set while the interceptor is off the list. */
  #putBack: (() => void) | undefined;

  constructor(
    readonly interceptor: TenancyInterceptor,
    private readonly modules: ModulesContainer,
    private readonly config: ApplicationConfig,
  ) {}

  /** Nest asks for the global prefix just before it builds the routes, and builds them without a pause. */
  mount(): void {
    const { config } = this;
    const getGlobalPrefix = config.getGlobalPrefix.bind(config);
    config.getGlobalPrefix = () => {
      if (!this.#isDone) this.#replaceInterceptor();
      return getGlobalPrefix();
    };
  }

  /** To be called when Nest has built a route. It builds no more after that run. */
  routeBuilt(): void {
    this.#isDone = true;
  }

  /** To be called with each request, just before Nest gets it. */
  receive(request: object): void {
    (request as Request)[BYPASS] = this;
  }

  /** Throws if the tenant is refused. The handler's wrapper then enters the authorized context. */
  authorize(call: ExecutionContext): boolean | Promise<boolean> {
    const handler = call.getHandler();
    // An exception filter finds the status that it would find after the interceptor's refusal.
    call.getArgByIndex<ServerResponse>(1).statusCode = this.#statuses.get(handler) ?? 200;
    return andThen(this.interceptor.admit(call), (context) => {
      // A subclass with interceptors may have inherited the handler.
      if (!this.#plain.get(call.getClass())?.has(handler)) return true;
      context.requestState.admission = {
        handler,
        enter: (work) => this.interceptor.enter(context, work),
      };
      return true;
    });
  }

  #replaceInterceptor(): void {
    const { config, interceptor } = this;
    this.#putBack?.();
    this.#plain.clear();
    const globals = config.getGlobalInterceptors();
    const scoped = [...config.getGlobalRequestInterceptors(), ...config.getGlobalRequestPipes()];
    if (globals.length > 1 || globals[0] !== interceptor || scoped.length > 0) return;
    if (!hasOrdinaryControllers(this.modules)) return;

    const routes = routesOf(this.modules, config.getGlobalPipes()).map((route) => {
      const intercepted = [route.controller, route.handler].find(
        (each) => others(INTERCEPTORS, each).length > 0,
      );
      return { ...route, intercepted, isPlain: route.isPlain && !intercepted };
    });
    if (!routes.some(({ isPlain }) => isPlain)) return;
    for (const { controller, handler, isPlain, intercepted = handler } of routes) {
      if (isPlain) {
        Reflect.defineMetadata(GUARDS, [...others(GUARDS, handler), LAST_GUARD], handler);
        this.#plain.set(controller, (this.#plain.get(controller) ?? new Set()).add(handler));
        this.#statuses.set(handler, statusOf(handler));
      } else {
        const interceptors = [FIRST_INTERCEPTOR, ...others(INTERCEPTORS, intercepted)];
        Reflect.defineMetadata(INTERCEPTORS, interceptors, intercepted);
      }
    }
    globals.pop();
    this.#putBack = () => {
      this.#putBack = undefined;
      config.getGlobalInterceptors().unshift(interceptor);
      for (const { handler, intercepted = handler } of routes) {
        restore(GUARDS, handler);
        restore(INTERCEPTORS, intercepted);
      }
    };
    queueMicrotask(() => this.#putBack?.());
  }
}
