// `byTenant()`: gives each tenant that emits into a shared stream its own copy of some RxJS
// operators. No operator ever holds the values of two tenants.

import { Logger } from '@nestjs/common';
import {
  defer,
  filter,
  Observable,
  type OperatorFunction,
  Subject,
  type Subscriber,
  Subscription,
} from 'rxjs';
import { MAX_TIMER_MS } from '../deadline';
import { hasCode, TenancyError } from '../errors';
import {
  captureAsyncScope,
  type Context,
  currentContext,
  newContext,
  outsideContext,
  runInContext,
} from './context';
import { logFailure } from './error-log';
import { foreignValue, isUnderOtherTenant } from './foreign-values';
import { keepTenant, relay } from './keep-tenant';
import { onTenantEnd } from './tenant-end';

/** The last argument of `byTenant()`. */
export interface ByTenantOptions {
  /** How long a tenant's operators are kept with no value in or out. Default: 300,000. */
  idleMs?: number;
}

type Operator = OperatorFunction<unknown, unknown>;

const DEFAULT_IDLE_MS = 300_000;

const GROUPED = Symbol('tenancy.groupedSource');

type Source = Observable<unknown> & { [GROUPED]?: Observable<unknown> };

/** `plain`, except that a `byTenant()` that comes straight after it reads `grouped`. */
export function withGroupedSource(
  plain: Observable<unknown>,
  grouped: Observable<unknown>,
): Source {
  return Object.assign(
    defer(() => plain),
    { [GROUPED]: grouped },
  );
}

/** One tenant's copy of the operators. */
interface Group {
  readonly context: Context;
  readonly input: Subject<unknown>;
  readonly idle: NodeJS.Timeout;
  run(work: () => void): void;
}

/** The groups of one subscription to `byTenant`. */
class Groups {
  /** The groups that take values. An idle one leaves this, and may still be finishing its work. */
  readonly #open = new Map<string, Group>();
  readonly #subscribedIn = currentContext() ?? newContext();
  readonly #asSubscriber = captureAsyncScope();
  #unfinished = 0;
  #sourceIsComplete = false;

  constructor(
    private readonly operators: Operator[],
    private readonly idleMs: number,
    private readonly subscriber: Subscriber<unknown>,
  ) {}

  next(value: unknown): void {
    const emitter = currentContext() ?? newContext();
    const { snapshot, trusted, seeding, requestState } = emitter;
    // A tenant that is not authorized yet gets another group than the same tenant once it is.
    const key = snapshot ? `${snapshot.key} ${snapshot.creation} ${trusted} ${seeding}` : '';
    const group = this.#open.get(key) ?? this.#asSubscriber(() => this.#start(key, emitter));
    // The group takes over the emitter's write positions, so that it reads what that one wrote.
    for (const [server, written] of requestState.positions ?? []) {
      const known = group.context.requestState.positions?.get(server);
      if (written.expiresAt >= (known?.expiresAt ?? 0))
        group.context.requestState.wrote(server, written);
    }
    group.idle.refresh();
    group.run(() => group.input.next(value));
  }

  error(error: unknown): void {
    this.subscriber.error(error);
  }

  complete(): void {
    for (const group of [...this.#open.values()]) group.run(() => group.input.complete());
    this.#sourceIsComplete = true;
    this.#completeIfDone();
  }

  #completeIfDone(): void {
    if (this.#sourceIsComplete && this.#unfinished === 0)
      this.#asSubscriber(() => this.subscriber.complete());
  }

  /**
   * Starts a group. It outlives the request that starts it, so it takes only the tenant from that.
   */
  #start(key: string, { snapshot, trusted, seeding }: Context): Group {
    const { source, readOnly, primary, caller } = this.#subscribedIn;
    const context = {
      ...newContext(),
      snapshot,
      trusted,
      seeding,
      source,
      readOnly,
      primary,
      caller,
    };
    const run = outsideContext(() => runInContext(context, captureAsyncScope));
    const input = new Subject<unknown>();
    const [kept, working] = [new Subscription(), new Subscription()];
    const close = (): void => {
      kept.unsubscribe();
      run(() => input.complete());
    };
    const drop = (): void => {
      run(() => working.unsubscribe());
      kept.unsubscribe();
    };
    const group = { context, input, run, idle: setTimeout(close, this.idleMs).unref() };
    this.#open.set(key, group);
    this.#unfinished++;
    kept.add(() => {
      clearTimeout(group.idle);
      this.#open.delete(key);
    });
    working.add(onTenantEnd(context, drop));
    working.add(() => {
      this.#unfinished--;
      this.#completeIfDone();
    });
    this.subscriber.add(kept);
    this.subscriber.add(working);

    // A foreign value ends this group alone. An error would end the stream for every tenant.
    const isOwn = (): boolean => {
      if (!isUnderOtherTenant(snapshot)) return true;
      run(() => logFailure('byTenant() dropped the waiting values', foreignValue('observable')));
      drop();
      return false;
    };
    const output = this.operators.reduce(
      (piped, operator) => operator(piped).pipe(filter(isOwn), keepTenant()),
      input.asObservable(),
    );
    const fail = (error: unknown): void => {
      const tenantHasEnded = snapshot && hasCode(error, 'TENANT_SUSPENDED', 'TENANT_UNKNOWN');
      if (!tenantHasEnded) return this.subscriber.error(error);
      new Logger('Tenancy').warn(
        `byTenant() dropped the values of "${snapshot.tenant.id}": ${error.message}`,
      );
      drop();
    };
    const emit = (value: unknown): void => {
      if (!kept.closed) group.idle.refresh();
      this.subscriber.next(value);
    };
    const complete = () => working.unsubscribe();
    run(() => working.add(output.subscribe({ next: emit, error: fail, complete })));
    return group;
  }
}

/**
 * Runs operators once for each tenant that emits, as that tenant. What they give is emitted as that
 * tenant too. Use it wherever one stream carries the values of several tenants.
 *
 * A tenant's operators are completed when it has been idle for `idleMs`, and are unsubscribed when
 * it is suspended or removed. Its next value starts them anew.
 *
 * @example
 * ```ts
 * events.pipe(byTenant(concatMap((event) => audit.save(event))));
 * ```
 */
export function byTenant<T, A, B, C, D, E>(
  op1: OperatorFunction<T, A>,
  op2: OperatorFunction<A, B>,
  op3: OperatorFunction<B, C>,
  op4: OperatorFunction<C, D>,
  op5: OperatorFunction<D, E>,
  options?: ByTenantOptions,
): OperatorFunction<T, E>;
/** Runs four operators once for each tenant that emits, as that tenant. */
export function byTenant<T, A, B, C, D>(
  op1: OperatorFunction<T, A>,
  op2: OperatorFunction<A, B>,
  op3: OperatorFunction<B, C>,
  op4: OperatorFunction<C, D>,
  options?: ByTenantOptions,
): OperatorFunction<T, D>;
/** Runs three operators once for each tenant that emits, as that tenant. */
export function byTenant<T, A, B, C>(
  op1: OperatorFunction<T, A>,
  op2: OperatorFunction<A, B>,
  op3: OperatorFunction<B, C>,
  options?: ByTenantOptions,
): OperatorFunction<T, C>;
/** Runs two operators once for each tenant that emits, as that tenant. */
export function byTenant<T, A, B>(
  op1: OperatorFunction<T, A>,
  op2: OperatorFunction<A, B>,
  options?: ByTenantOptions,
): OperatorFunction<T, B>;
/**
 * Runs an operator once for each tenant that emits, as that tenant.
 *
 * @example
 * ```ts
 * events.pipe(byTenant(concatMap((event) => audit.save(event))));
 * ```
 */
export function byTenant<T, A>(
  op1: OperatorFunction<T, A>,
  options?: ByTenantOptions,
): OperatorFunction<T, A>;
// The overloads go from longest to shortest. A shorter one would try an operator as its options.
export function byTenant(...args: (Operator | ByTenantOptions | undefined)[]): Operator {
  const last = args.at(-1);
  const operators = typeof last === 'function' ? args : args.slice(0, -1);
  const { idleMs = DEFAULT_IDLE_MS } = typeof last === 'function' ? {} : (last ?? {});
  const areOperators = (all: unknown[]): all is Operator[] =>
    all.length > 0 && all.every((each) => typeof each === 'function');
  if (!areOperators(operators) || !(idleMs >= 1 && idleMs <= MAX_TIMER_MS)) {
    throw new TenancyError(
      'OPTIONS_INVALID',
      `byTenant() takes one or more RxJS operators, and then { idleMs } from 1 to ${MAX_TIMER_MS}.`,
    );
  }
  return (source: Source) =>
    new Observable((subscriber) => {
      const groups = new Groups(operators, idleMs, subscriber);
      relay(source[GROUPED] ?? source, subscriber, groups);
    });
}
