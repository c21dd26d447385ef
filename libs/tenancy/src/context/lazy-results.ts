// Keeps a result that does its work later, such as a stream, in the route that made it.

import { Stream } from 'node:stream';
import { types } from 'node:util';
import { StreamableFile } from '@nestjs/common';
import { isObservable, Observable, Subject } from 'rxjs';
import { foreignValue, isUnderOtherTenant } from './foreign-values';
import { bindToRoute, captureContext, currentRoute, type Route, runInRoute } from './context';

const BOUND = Symbol('tenancy.bound');
/** The methods in which a Node stream does its work. */
const STREAM_WORK = ['_read', '_write', '_writev', '_final'];

export function isGenerator(value: unknown): value is AsyncGenerator | Generator {
  return types.isGeneratorObject(value);
}

/**
 * The producer runs in `route`, and the subscriber hears from it in its own context. What a third
 * tenant emits is never passed off as theirs.
 */
export function observeInRoute<T>(route: Route, source: Observable<T>): Observable<T> {
  return new Observable<T>((subscriber) => {
    const consumer = currentRoute()?.entry;
    const asSubscriber = captureContext();
    const deliver = (notify: () => void): void => {
      if (!isUnderOtherTenant(route.entry) || !isUnderOtherTenant(consumer)) asSubscriber(notify);
      // Between two parties with no tenant, as in a saga, a value stays with its emitter.
      else if (!route.entry && !consumer) notify();
      else asSubscriber(() => subscriber.error(foreignValue('observable')));
    };
    const subscription = runInRoute(route, () =>
      source.subscribe({
        next: (value) => deliver(() => subscriber.next(value)),
        error: (error: unknown) => deliver(() => subscriber.error(error)),
        complete: () => asSubscriber(() => subscriber.complete()),
      }),
    );
    return bindToRoute(route, () => subscription.unsubscribe());
  });
}

/** A generator's body runs in the context of whoever calls `next()`, unless that call is bound. */
function iterateInRoute(route: Route, generator: AsyncGenerator | Generator): unknown {
  for (const step of ['next', 'return', 'throw'] as const) {
    const resume = (generator[step] as (value: unknown) => unknown).bind(generator);
    Object.defineProperty(generator, step, {
      value: bindToRoute(route, resume),
      configurable: true,
    });
  }
  return generator;
}

/** A download is read after its method's transaction has ended, and then runs outside it. */
function whileOpen(route: Route): Route {
  return route.transaction?.closed ? { ...route, transaction: undefined, hooks: undefined } : route;
}

/** The innermost route binds it, as that one has the source and the role. */
function streamInRoute(route: Route, stream: Stream): void {
  if (BOUND in stream) return;
  Object.defineProperty(stream, BOUND, { value: true });
  for (const name of STREAM_WORK) {
    const work: unknown = Reflect.get(stream, name);
    if (typeof work !== 'function') continue;
    Reflect.set(stream, name, (...args: unknown[]) =>
      runInRoute(whileOpen(route), (): unknown => Reflect.apply(work, stream, args)),
    );
  }
}

/** A web stream has no method to bind, so another one reads from it. */
function webStreamInRoute(route: Route, stream: ReadableStream<unknown>): ReadableStream {
  let reader: ReadableStreamDefaultReader<unknown> | undefined;
  return new ReadableStream(
    {
      async pull(controller) {
        const read = () => (reader ??= stream.getReader()).read();
        const { done, value } = await runInRoute(whileOpen(route), read);
        if (done) controller.close();
        else controller.enqueue(value);
      },
      cancel: (reason) => runInRoute(whileOpen(route), () => (reader ?? stream).cancel(reason)),
    },
    { highWaterMark: 0 },
  );
}

/** The Node stream that a result is, or that it sends. */
export function nodeStreamOf(result: object): Stream | undefined {
  const stream = result instanceof StreamableFile ? result.getStream() : result;
  return stream instanceof Stream ? stream : undefined;
}

/**
 * A Subject is already running, and its caller may need more than the Observable in it. What its
 * `pipe()` returns is a Subject too, but one with an operator, whose work is still to come.
 */
function isBareSubject(stream: Observable<unknown>): boolean {
  return stream instanceof Subject && !Reflect.get(stream, 'operator');
}

export function keepInRoute(route: Route, result: unknown): unknown {
  if (typeof result !== 'object' || result === null || Array.isArray(result)) return result;
  if (types.isPromise(result)) return result.then((value) => keepInRoute(route, value));
  if (isObservable(result)) return isBareSubject(result) ? result : observeInRoute(route, result);
  if (isGenerator(result)) return iterateInRoute(route, result);
  if (result instanceof ReadableStream) return webStreamInRoute(route, result);
  const stream = nodeStreamOf(result);
  if (stream) streamInRoute(route, stream);
  return result;
}

/** Runs `work` in a route, and keeps a result that does its work later in that route too. */
export function callInRoute<T>(route: Route, work: () => T): T {
  return keepInRoute(route, runInRoute(route, work)) as T;
}
