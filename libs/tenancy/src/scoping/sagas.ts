// Runs each saga of @nestjs/cqrs as if it were inside `byTenant()`. The copy that Nest starts at
// boot gets the events that have no tenant, and each tenant that publishes gets a copy of its own.

import {
  AsyncSubject,
  defer,
  EMPTY,
  filter,
  isObservable,
  merge,
  mergeMap,
  Observable,
} from 'rxjs';
import { byTenant, withGroupedSource } from '../context/by-tenant';
import { asTenant, currentContext, runInContext } from '../context/context';
import { isUnderOtherTenant } from '../context/foreign-values';
import { relay } from '../context/keep-tenant';
import { currentTenant } from '../context/tenant-context';
import { MAX_TIMER_MS } from '../deadline';
import { around, type Scoping } from './scoping';

type Events = Observable<unknown>;
type Saga = (events: Events) => Events;

/** The `EventBus`. It is an Observable of the events in `source`. */
interface Bus {
  source: Events;
}

/** Gives `events` also to a saga that ignores its argument, and subscribes to the injected bus. */
function subscribingTo(bus: Bus, events: Events, output: Events): Events {
  return new Observable((subscriber) => {
    const { source } = bus;
    bus.source = events;
    try {
      relay(output, subscriber, subscriber);
    } finally {
      bus.source = source;
    }
  });
}

/**
 * The events that have a tenant. A saga acts for it as `TenantContext.run()` would, so that one copy
 * gets the event of a sign-up, which skips `authorize`, and the events that follow it.
 */
function ofTenants(all: Events): Events {
  return new Observable((subscriber) =>
    relay(all, subscriber, {
      next(event) {
        const context = currentContext();
        if (!context?.snapshot) return;
        runInContext(asTenant(context.snapshot, context, context.seeding), () =>
          subscriber.next(event),
        );
      },
      error: (error) => subscriber.error(error),
      complete: () => subscriber.complete(),
    }),
  );
}

function forEachTenant(bus: Bus, saga: Saga): Events {
  const all = bus.source;
  // A saga that takes all of its events through `byTenant()`, or takes none, needs no copies.
  const needsCopies = new AsyncSubject<void>();
  const withoutTenant = defer(() => {
    // Inside the saga's own `byTenant()`, this is one tenant's wait for a second event.
    const own = currentContext()?.snapshot;
    if (own)
      return all.pipe(filter(() => currentTenant() !== undefined && !isUnderOtherTenant(own)));
    needsCopies.next();
    needsCopies.complete();
    return all.pipe(filter(() => !currentTenant()));
  });
  const first = saga(withGroupedSource(withoutTenant, all));
  if (!isObservable(first)) return first;
  const copy = (own: Events) => subscribingTo(bus, own, saga(withGroupedSource(own, EMPTY)));
  // A copy does not end when it is idle, as the saga may be waiting for a second event.
  const copies = ofTenants(all).pipe(byTenant(copy, { idleMs: MAX_TIMER_MS }));
  return merge(needsCopies.pipe(mergeMap(() => copies)), subscribingTo(bus, withoutTenant, first));
}

export const sagaScoping: Scoping<Bus> = {
  subject: 'The sagas of the EventBus',
  matches: (found): found is Bus => isObservable(found) && 'registerSagas' in found,
  wrap(bus) {
    if (!isObservable(bus.source)) throw new Error('it has no source of events');
    around(bus, 'registerSaga', (proceed, saga: Saga) => {
      if (typeof saga !== 'function') return proceed(saga);
      const scoped = () => forEachTenant(bus, saga);
      return proceed(Object.defineProperty(scoped, 'name', { value: saga.name }));
    });
  },
};
