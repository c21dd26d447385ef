// Keeps a result that does its work later, such as a stream or a generator, in the context that
// made it, wherever it is consumed.

import { Stream } from 'node:stream';
import { types } from 'node:util';
import { StreamableFile } from '@nestjs/common';
import { isObservable, Observable, Subject } from 'rxjs';
import {
  bindToContext,
  captureAsyncScope,
  type Context,
  currentContext,
  runInContext,
  withoutTransaction,
} from './context';
import { foreignValue, isUnderOtherTenant } from './foreign-values';

const BOUND = Symbol('tenancy.bound');
/** The methods in which a Node stream does its work. */
const STREAM_WORK = ['_read', '_write', '_writev', '_final'];

export function isGenerator(value: unknown): value is AsyncGenerator | Generator {
  return types.isGeneratorObject(value);
}

/**
 * Runs the producer in `context`, and calls the subscriber in its own. A value that a third tenant
 * emits ends the stream with an error.
 */
export function observeInContext<T>(context: Context, source: Observable<T>): Observable<T> {
  return new Observable<T>((subscriber) => {
    const consumer = currentContext()?.snapshot;
    const asSubscriber = captureAsyncScope();
    const deliver = (notify: () => void): void => {
      if (!isUnderOtherTenant(context.snapshot) || !isUnderOtherTenant(consumer))
        asSubscriber(notify);
      // If neither side has a tenant, as in a saga, the value keeps its emitter's context.
      else if (!context.snapshot && !consumer) notify();
      else asSubscriber(() => subscriber.error(foreignValue('observable')));
    };
    const subscription = runInContext(context, () =>
      source.subscribe({
        next: (value) => deliver(() => subscriber.next(value)),
        error: (error: unknown) => deliver(() => subscriber.error(error)),
        complete: () => asSubscriber(() => subscriber.complete()),
      }),
    );
    return bindToContext(context, () => subscription.unsubscribe());
  });
}

/** A generator's body runs in the context of whoever calls `next()`, unless that call is bound. */
function iterateInContext(context: Context, generator: AsyncGenerator | Generator): unknown {
  for (const step of ['next', 'return', 'throw'] as const) {
    const resume = (generator[step] as (value: unknown) => unknown).bind(generator);
    Object.defineProperty(generator, step, {
      value: bindToContext(context, resume),
      configurable: true,
    });
  }
  return generator;
}

/** The context without its transaction once that has ended. A download is read after that. */
function whileOpen(context: Context): Context {
  return context.transactionScope?.joinable?.closed ? withoutTransaction(context) : context;
}

/** Binds a Node stream, once. The innermost context comes first, and has the right data source. */
function streamInContext(context: Context, stream: Stream): void {
  if (BOUND in stream) return;
  Object.defineProperty(stream, BOUND, { value: true });
  for (const name of STREAM_WORK) {
    const work: unknown = Reflect.get(stream, name);
    if (typeof work !== 'function') continue;
    Reflect.set(stream, name, (...args: unknown[]) =>
      runInContext(whileOpen(context), (): unknown => Reflect.apply(work, stream, args)),
    );
  }
}

/** Wraps a web stream in another, since it has no method that could be bound. */
function webStreamInContext(context: Context, stream: ReadableStream<unknown>): ReadableStream {
  let reader: ReadableStreamDefaultReader<unknown> | undefined;
  return new ReadableStream(
    {
      async pull(controller) {
        const read = () => (reader ??= stream.getReader()).read();
        const { done, value } = await runInContext(whileOpen(context), read);
        if (done) controller.close();
        else controller.enqueue(value);
      },
      cancel: (reason) => runInContext(whileOpen(context), () => (reader ?? stream).cancel(reason)),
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
 * Whether a stream is a plain Subject. That is left unwrapped, as its caller may need its methods.
 * `pipe()` on a Subject returns a Subject too, but with an operator whose work is still to come.
 */
function isBareSubject(stream: Observable<unknown>): boolean {
  return stream instanceof Subject && !Reflect.get(stream, 'operator');
}

export function keepInContext(context: Context, result: unknown): unknown {
  if (typeof result !== 'object' || result === null || Array.isArray(result)) return result;
  if (types.isPromise(result)) return result.then((value) => keepInContext(context, value));
  if (isObservable(result))
    return isBareSubject(result) ? result : observeInContext(context, result);
  if (isGenerator(result)) return iterateInContext(context, result);
  if (result instanceof ReadableStream) return webStreamInContext(context, result);
  const stream = nodeStreamOf(result);
  if (stream) streamInContext(context, stream);
  return result;
}

/** Like `runInContext`, and also keeps a result that does its work later in that context. */
export function callInContext<T>(context: Context, work: () => T): T {
  return keepInContext(context, runInContext(context, work)) as T;
}
