// Guards what a handler returns to Nest. It holds nothing of another tenant, and a stream ends when
// its own tenant is suspended or removed.

import { PassThrough, Readable } from 'node:stream';
import { types } from 'node:util';
import { StreamableFile } from '@nestjs/common';
import { catchError, isObservable, Observable, takeUntil, tap, throwError } from 'rxjs';
import { type Context, runInContext } from './context';
import { forClient, isServerError, logServerError } from './error-log';
import {
  foreignEntityIn,
  foreignValue,
  isUnderOtherTenant,
  refuseForeignAnswer,
} from './foreign-values';
import { keepTenant } from './keep-tenant';
import { keepInContext, nodeStreamOf, observeInContext } from './lazy-results';
import { AFTER_A_SECOND, onTenantEnd } from './tenant-end';

/** `request` has one answer: an HTTP route, or a GraphQL field. */
export type HandlerKind = 'request' | 'sse' | 'message' | 'subscription';

/**
 * What kind of handler a method is, from Nest's metadata. Nest's optional packages are not
 * imported.
 */
export function handlerKindOf(method: unknown): HandlerKind | undefined {
  if (typeof method !== 'function') return undefined;
  const has = (key: string) => Reflect.hasMetadata(key, method);
  if (has('__sse__')) return 'sse';
  if (has('websockets:message_mapping') || has('microservices:handler_type')) return 'message';
  if (Reflect.getMetadata('graphql:resolver_type', method) === 'Subscription')
    return 'subscription';
  return has('graphql:resolver_name') || (has('path') && has('method')) ? 'request' : undefined;
}

function guardObservable<T>(
  context: Context,
  source: Observable<T>,
  kind: HandlerKind,
): Observable<T> {
  const refuseOtherTenant = (): void => {
    if (isUnderOtherTenant(context.snapshot)) throw foreignValue('observable');
  };
  const check = (value: T): void => {
    refuseOtherTenant();
    if (foreignEntityIn(context, value)) throw foreignValue('entity');
  };
  const tenantEnd = new Observable<never>((end) =>
    onTenantEnd(context, (reason) => end.error(reason), kind === 'request' ? AFTER_A_SECOND : []),
  );
  // Another tenant's error may quote its data too.
  const checked = source.pipe(tap({ next: check, error: refuseOtherTenant }), takeUntil(tenantEnd));
  const guarded = observeInContext(context, checked.pipe(keepTenant()));
  if (kind !== 'sse') return guarded;
  // Once the headers are out, Nest sends an error's message and runs no filter.
  return guarded.pipe(catchError((error: unknown) => throwError(() => forClient(error))));
}

/**
 * Guards an async iterator. It watches the tenant only during `next()`, so it needs no clean-up.
 */
export function guardIterator(
  context: Context,
  iterator: AsyncIterator<unknown>,
): AsyncIterableIterator<unknown> {
  const done = { done: true, value: undefined } as const;
  let ended = false;
  const close = async (value?: unknown) =>
    (await runInContext(context, () => iterator.return?.(value))) ?? done;
  const take = async (step: () => Promise<IteratorResult<unknown>>) => {
    if (ended) return done;
    let stopWatch = (): void => undefined;
    try {
      const result = await new Promise<IteratorResult<unknown>>((resolve, reject) => {
        stopWatch = onTenantEnd(context, reject);
        Promise.resolve(runInContext(context, step)).then(resolve, reject);
      });
      if (foreignEntityIn(context, result.value)) throw foreignValue('entity');
      return result;
    } catch (error) {
      ended = true;
      logServerError(error, undefined, context.snapshot?.tenant.id);
      // Not awaited: a generator closes only once its pending step has ended.
      close().catch(() => undefined);
      throw error;
    } finally {
      stopWatch();
    }
  };
  const guarded: AsyncIterableIterator<unknown> = {
    next: (...args) => take(() => iterator.next(...args)),
    return: close,
    throw: iterator.throw && ((error) => take(() => iterator.throw?.(error) ?? close())),
    [Symbol.asyncIterator]: () => guarded,
  };
  return guarded;
}

/**
 * Guards a stream that the app writes to by hand. A piped stream, or one of a library's class, is
 * left alone: its bytes come from sockets, whose context does not say whose they are.
 */
function guardWrites(context: Context, fed: Readable): void {
  if (![PassThrough, Readable].some((type) => type === fed.constructor)) return;
  const name = fed instanceof PassThrough ? 'write' : 'push';
  const feed = Reflect.get(fed, name) as (...args: unknown[]) => boolean;
  Reflect.set(fed, name, (...args: unknown[]) => {
    const isPiped = fed.listenerCount('unpipe') > 0;
    if (args[0] === null || isPiped || !isUnderOtherTenant(context.snapshot))
      return feed.apply(fed, args);
    fed.destroy(foreignValue('nodeStream'));
    return false;
  });
}

/** Guards a download. inbound/http-response.ts ends it if its tenant is suspended or removed. */
function guardDownload(context: Context, result: object, stream: Readable): void {
  guardWrites(context, stream);
  stream.on('error', (error) => logServerError(error, undefined, context.snapshot?.tenant.id));
  if (!(result instanceof StreamableFile)) return;
  const log = result.errorLogger;
  result.setErrorLogger((error) => (isServerError(error) ? undefined : log(error)));
}

function isAsyncIterator(value: object): value is AsyncIterator<unknown> {
  return Symbol.asyncIterator in value && 'next' in value;
}

/** Does what `keepInContext` does, and guards an answer or a stream. */
export function guardResult(context: Context, result: unknown, kind: HandlerKind): unknown {
  if (typeof result !== 'object' || result === null) return result;
  if (types.isPromise(result)) return result.then((value) => guardResult(context, value, kind));
  if (isObservable(result)) return guardObservable(context, result, kind);
  // The GraphQL transport adapter guards a subscription, after its filter has run.
  if (isAsyncIterator(result))
    return kind === 'subscription'
      ? keepInContext(context, result)
      : guardIterator(context, result);
  // A GraphQL list may be one of promises.
  if (Array.isArray(result) && result.some(types.isPromise))
    return result.map((item) => guardResult(context, item, kind));
  const stream = nodeStreamOf(result);
  if (stream instanceof Readable) guardDownload(context, result, stream);
  if (!stream) refuseForeignAnswer(context, result);
  return keepInContext(context, result);
}
