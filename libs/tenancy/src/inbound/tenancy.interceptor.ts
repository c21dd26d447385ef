// The point at which a request's tenant is accepted or refused. No handler runs with a tenant that
// has not been authorized, unless its decorator says `{ authorize: false }`.

import {
  type CallHandler,
  type ExecutionContext,
  Injectable,
  type NestInterceptor,
} from '@nestjs/common';
import { ContextClsStoreMap } from 'nestjs-cls';
import { defer, Observable, tap } from 'rxjs';
import {
  type Context,
  currentContext,
  currentStore,
  newContext,
  runInContext,
} from '../context/context';
import { type DecoratorOptions, deriveContext } from '../context/decorator-options';
import { refuseForeignAnswer } from '../context/foreign-values';
import { type ResolvedMethod, resolveHandler } from '../context/method-wrapper';
import type { RequestState } from '../context/request-state';
import { TenancyError } from '../errors';
import { andThen, type MaybePromise } from '../maybe-promise';
import { scopePubSubOf } from '../scoping/pubsub';
import { isObject } from '../tenants/validation';
import { TenantAuthorizer } from './tenant-authorizer';

const AUTHORIZED = Symbol('tenancy.admitted');

type AuthorizedCall = ExecutionContext & { [AUTHORIZED]?: RequestState };

/**
 * Hands the CLS store to the app's ClsInterceptor, which would go on with one that lacks the
 * context.
 */
function shareStore(
  executionContext: ExecutionContext,
  handled: Observable<unknown>,
): Observable<unknown> {
  const store = currentStore() ?? {};
  const type = executionContext.getType<string>();
  if (type === 'graphql') {
    // The fields of an operation share one entry, so it is set at the last moment.
    return defer(() => {
      ContextClsStoreMap.set(executionContext, store);
      return handled;
    });
  }
  // nestjs-cls keys a message's store by its context, which a custom transport may not have.
  if (type !== 'rpc' || isObject(executionContext.getArgByIndex(1)))
    ContextClsStoreMap.set(executionContext, store);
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
  constructor(private readonly authorizer: TenantAuthorizer) {}

  /** Throws if the tenant is refused, and else calls the handler in its context. */
  intercept(
    context: ExecutionContext,
    next: CallHandler<unknown>,
  ): Observable<unknown> | Promise<Observable<unknown>> {
    const call: AuthorizedCall = context;
    // The app has bound this interceptor a second time.
    if (call[AUTHORIZED] && call[AUTHORIZED] === currentContext()?.requestState)
      return next.handle();
    const { decoratorOptions, caller, handler } = this.#resolve(context);
    return andThen(this.#authorize(context, decoratorOptions), (authorized) => {
      const admitted = deriveContext(authorized, decoratorOptions, caller);
      return runInContext(admitted, () => {
        this.authorizer.onAuthorized?.(admitted);
        call[AUTHORIZED] = admitted.requestState;
        const shared = shareStore(context, next.handle());
        // An interceptor may answer in the handler's place. An HTTP response has a guard of its own.
        const check = (answer: unknown) =>
          handler === 'subscription'
            ? scopePubSubOf(answer)
            : refuseForeignAnswer(admitted, answer);
        const handled = context.getType() === 'http' ? shared : shared.pipe(tap(check));
        // Nest 11 subscribes to a later interceptor's Observable in the subscriber's context.
        return new Observable((subscriber) =>
          runInContext(admitted, () => handled.subscribe(subscriber)),
        );
      });
    });
  }

  #authorize(
    executionContext: ExecutionContext,
    { tenant }: DecoratorOptions,
  ): MaybePromise<Context> {
    const incoming = this.authorizer.transportAdapters.get(executionContext.getType())?.(
      executionContext,
    );
    // A call of an unknown type has no tenant. It must not inherit its socket's or consumer's
    // context.
    if (!incoming) return newContext();
    const authorize = tenant?.authorize !== false;
    return andThen(this.authorizer.resolveAfterGuards(incoming), (context) => {
      // The refusal stays in the context, and is thrown if the handler uses tenant data after all.
      const optsOut = !authorize && tenant?.optional && context.refusal instanceof TenancyError;
      if (context.refusal && !optsOut) throw context.refusal;
      return this.authorizer.admit(incoming, context, executionContext, authorize);
    });
  }

  #resolve(executionContext: ExecutionContext): ResolvedMethod {
    const [type, handler] = [executionContext.getClass(), executionContext.getHandler()];
    const ofClass = this.#handlers.get(type) ?? new WeakMap<object, ResolvedMethod>();
    let resolved = ofClass.get(handler);
    if (!resolved) {
      resolved = resolveHandler(type.prototype as object, handler);
      this.#handlers.set(type, ofClass.set(handler, resolved));
    }
    return resolved;
  }
}
