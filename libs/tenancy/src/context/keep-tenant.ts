// `keepTenant()`: delivers a shared stream's values in each subscriber's context, not the
// emitter's.

import {
  type MonoTypeOperatorFunction,
  Observable,
  type Observer,
  type Subscriber,
  takeUntil,
} from 'rxjs';
import { captureAsyncScope } from './context';

/** Subscribes `observer` for as long as `subscriber` is open, also to a source that emits at once. */
export function relay<T>(
  source: Observable<T>,
  subscriber: Subscriber<never>,
  observer: Observer<T>,
): void {
  const closed = new Observable<void>((signal) => subscriber.add(() => signal.next()));
  source.pipe(takeUntil(closed)).subscribe(observer);
}

/**
 * Runs the operators that follow in the subscriber's context, whoever emits. Put it straight after
 * a source that tenants share. Every value passes, so the values must be fit for all subscribers.
 *
 * @example
 * ```ts
 * changed.pipe(keepTenant(), switchMap(() => orders.find()));
 * ```
 */
export function keepTenant<T>(): MonoTypeOperatorFunction<T> {
  return (source) =>
    new Observable<T>((subscriber) => {
      const asSubscriber = captureAsyncScope();
      relay(source, subscriber, {
        next: (value) => asSubscriber(() => subscriber.next(value)),
        error: (error: unknown) => asSubscriber(() => subscriber.error(error)),
        complete: () => asSubscriber(() => subscriber.complete()),
      });
    });
}
