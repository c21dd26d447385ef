import { types } from 'node:util';
import { isObservable, Observable, Subject } from 'rxjs';
import { bindToRoute, currentRoute, type Route, runInRoute } from './route';

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

export function isGenerator(value: unknown): value is AsyncGenerator | Generator {
  return types.isGeneratorObject(value);
}

/** The producer runs in `route`; the subscriber hears from it in the route it subscribed in. */
function observeInRoute<T>(route: Route, source: Observable<T>): Observable<T> {
  return new Observable<T>((subscriber) => {
    const consumer = currentRoute();
    const subscription = runInRoute(route, () =>
      source.subscribe({
        next: bindToRoute(consumer, (value: T) => subscriber.next(value)),
        error: bindToRoute(consumer, (error: unknown) => subscriber.error(error)),
        complete: bindToRoute(consumer, () => subscriber.complete()),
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

function keepInRoute(route: Route, result: unknown): unknown {
  if (typeof result !== 'object' || result === null) return result;
  if (types.isPromise(result)) return result.then((value) => keepInRoute(route, value));
  // A Subject is already running, and its caller may need more than the Observable in it.
  if (isObservable(result))
    return result instanceof Subject ? result : observeInRoute(route, result);
  return isGenerator(result) ? iterateInRoute(route, result) : result;
}

/** Runs `work` in a route, and keeps a result that does its work later in that route too. */
export function callInRoute<T>(route: Route, work: () => T): T {
  return keepInRoute(route, runInRoute(route, work)) as T;
}
