import {
  type ArgumentsHost,
  type CallHandler,
  type CanActivate,
  Catch,
  type ExceptionFilter,
  type ExecutionContext,
  type NestInterceptor,
  type Type,
} from '@nestjs/common';
import {
  EXCEPTION_FILTERS_METADATA,
  GUARDS_METADATA,
  INTERCEPTORS_METADATA,
} from '@nestjs/common/constants';
import { PATTERN_HANDLER_METADATA } from '@nestjs/microservices/constants';
import { firstValueFrom, type Observable, of, throwError } from 'rxjs';
import { currentContext } from '../../context/context';
import { logServerError } from '../../context/error-log';
import { methodsOf } from '../../context/method-wrapper';
import { TenancyError } from '../../errors';
import { isPassing, isPermanent } from '../../queues/delivery-rules';
import { Delivery } from './delivery';
import { grpcStatusOf } from './wire';

interface HttpResponse {
  status(code: number): { send(body: unknown): unknown };
}

/**
 * The guard, interceptor and filter of every message handler. It is attached to the handlers
 * themselves, because a hybrid app's microservices get no global enhancers. It is stateless: all
 * that it needs comes with the message's `Delivery`.
 */
@Catch(TenancyError)
class MessageEnhancer implements CanActivate, NestInterceptor, ExceptionFilter {
  /** Authorizes the tenant. As the last guard, it runs before every interceptor, even the app's. */
  async canActivate(executionContext: ExecutionContext): Promise<boolean> {
    const authorized = Delivery.of(executionContext)?.interceptor.intercept(executionContext, {
      handle: () => of(true),
    });
    if (authorized) await firstValueFrom(await authorized);
    return true;
  }

  intercept(
    executionContext: ExecutionContext,
    next: CallHandler<unknown>,
  ): Observable<unknown> | Promise<Observable<unknown>> {
    const delivery = Delivery.of(executionContext);
    if (!delivery) return next.handle();
    return delivery.interceptor.intercept(executionContext, {
      handle() {
        delivery.context = currentContext() ?? delivery.context;
        return next.handle();
      },
    });
  }

  /**
   * Reports the error with its code. Nest's filter would say "Internal server error" and not log.
   */
  catch(error: TenancyError, host: ArgumentsHost): unknown {
    const { code, message, outcomeUnknown } = error;
    const status = error.getStatus();
    if (host.getType() === 'http') {
      // The method is an HTTP route as well.
      logServerError(error);
      const response = host.switchToHttp().getResponse<HttpResponse>();
      return void response.status(status).send(error.getResponse());
    }
    const delivery = Delivery.of(host);
    if (delivery && (isPassing(error) || isPermanent(error))) {
      // If several handlers fail, a failure that calls for a retry wins.
      if (!isPassing(delivery.failure)) delivery.failure = error;
      else logServerError(error, 'A message failed');
      if (delivery.kind === 'event') return of(undefined);
    }
    logServerError(error, 'A message failed', delivery?.context.snapshot?.tenant.id);
    return throwError(() =>
      delivery?.kind === 'grpc'
        ? grpcStatusOf(error)
        : { status: 'error', code, message, ...(outcomeUnknown && { outcomeUnknown }) },
    );
  }
}

const enhancer = new MessageEnhancer();

function bind(key: string, target: object, position: 'first' | 'last'): void {
  const bound = (Reflect.getMetadata(key, target) ?? []) as unknown[];
  const others = bound.filter((other) => other !== enhancer);
  const all = position === 'first' ? [enhancer, ...others] : [...others, enhancer];
  Reflect.defineMetadata(key, all, target);
}

/** Does what `@UseGuards`, `@UseInterceptors` and `@UseFilters` would on each message handler. */
export function enhanceHandlers(controller: Type): void {
  for (const method of methodsOf(controller.prototype as object).values()) {
    if (!Reflect.hasMetadata(PATTERN_HANDLER_METADATA, method)) continue;
    bind(GUARDS_METADATA, method, 'last');
    bind(INTERCEPTORS_METADATA, controller, 'first');
    // Nest tries the last filter first. An app's catch-all must not swallow a message to retry.
    bind(EXCEPTION_FILTERS_METADATA, method, 'last');
  }
}
