import {
  type CallHandler,
  type ExecutionContext,
  Injectable,
  type NestInterceptor,
} from '@nestjs/common';
import { ContextClsStoreMap } from 'nestjs-cls';
import { defer, type Observable } from 'rxjs';
import { methodsOf, type ResolvedMethod, resolveMethod } from '../context/method-wrapper';
import { deriveRoute, type Policy } from '../context/decorator-options';
import { currentRoute, currentStore, newRoute, type Route, runInRoute } from '../context/context';
import type { UnitOfWork } from '../context/request-state';
import { TenancyError } from '../errors';
import { andThen, type Eventually } from '../maybe-promise';
import { isObject } from '../tenants/validation';
import { Admission } from './tenant-authorizer';

const ADMITTED = Symbol('tenancy.admitted');

type AdmittedCall = ExecutionContext & { [ADMITTED]?: UnitOfWork };

/** The app's ClsInterceptor would otherwise go on with a store that lacks this route. */
function shareStore(context: ExecutionContext, handled: Observable<unknown>): Observable<unknown> {
  const store = currentStore() ?? {};
  const type = context.getType<string>();
  if (type === 'graphql') {
    // The fields of an operation share one entry, so it is set at the last moment.
    return defer(() => {
      ContextClsStoreMap.set(context, store);
      return handled;
    });
  }
  // nestjs-cls keys a message's store by its context, which a custom transport may not have.
  if (type !== 'rpc' || isObject(context.getArgByIndex(1))) ContextClsStoreMap.set(context, store);
  return handled;
}

/**
 * Authorizes the tenant and enforces a handler's decorators, after the guards and before every other
 * interceptor. `TenancyModule` binds it globally.
 */
@Injectable()
export class TenancyInterceptor implements NestInterceptor {
  readonly #handlers = new WeakMap<object, WeakMap<object, ResolvedMethod>>();

  /** @internal */
  constructor(private readonly admission: Admission) {}

  intercept(
    context: ExecutionContext,
    next: CallHandler<unknown>,
  ): Observable<unknown> | Promise<Observable<unknown>> {
    const call: AdmittedCall = context;
    // The app has bound this interceptor a second time.
    if (call[ADMITTED] && call[ADMITTED] === currentRoute()?.unit) return next.handle();
    const { policy, caller } = this.#resolve(context);
    return andThen(this.#admit(context, policy), (admitted) =>
      runInRoute(deriveRoute(admitted, policy, caller), () => {
        call[ADMITTED] = admitted.unit;
        this.admission.onAdmitted?.(admitted);
        return shareStore(context, next.handle());
      }),
    );
  }

  #admit(context: ExecutionContext, { tenant }: Policy): Eventually<Route> {
    const arrival = this.admission.boundaries.get(context.getType())?.(context);
    // The context that a socket or consumer happens to carry is never the message's.
    if (!arrival) return newRoute();
    const { claim, user } = arrival;
    const authorize = tenant?.authorize !== false;
    return andThen(this.admission.arrive(arrival), (route) => {
      // The refusal stays in the route, for when the handler touches tenant data after all.
      const optsOut = !authorize && tenant?.optional && route.refusal instanceof TenancyError;
      if (route.refusal && !optsOut) throw route.refusal;
      if (!authorize) return route;
      return andThen(
        this.admission.admit(route, user, context),
        (admitted) => (claim.route = admitted),
      );
    });
  }

  #resolve(context: ExecutionContext): ResolvedMethod {
    const [type, handler] = [context.getClass(), context.getHandler()];
    const ofClass = this.#handlers.get(type) ?? new WeakMap<object, ResolvedMethod>();
    let resolved = ofClass.get(handler);
    if (!resolved) {
      const prototype = type.prototype as object;
      // By identity, since another decorator's wrapper may have a name of its own.
      const key = [...methodsOf(prototype)].find(([, method]) => method === handler)?.[0];
      resolved = resolveMethod(prototype, key ?? handler.name);
      this.#handlers.set(type, ofClass.set(handler, resolved));
    }
    return resolved;
  }
}
