// Runs the listeners of a queue's events as the tenant of the job that each is about. Where that
// cannot be told, their context is a refusal, so that a broadcast of theirs reaches no one.

import type { EventEmitter } from 'node:events';
import { type Context, newContext, outsideContext, runInContext } from '../context/context';
import { logFailure } from '../context/error-log';
import { answerWithin } from '../deadline';
import { TenancyError } from '../errors';
import type { MaybePromise } from '../maybe-promise';
import { around } from '../scoping/scoping';
import type { Stored } from './job-marks';
import type { JobRunner } from './job-runner';

const LOOK_UP_MS = 5_000;

export interface EventSource {
  readonly name: string;
  /** An event's job, or its id. Null if the event names none, and undefined if it is the queue's. */
  jobOf(event: string, first: unknown): Stored | string | null | undefined;
  find(id: string): Promise<Stored | null | undefined>;
}

/** An event's first argument, if that is a job. */
export function asJob(first: unknown): Stored | undefined {
  return typeof first === 'object' && first !== null && 'opts' in first
    ? (first as Stored)
    : undefined;
}

function unknownJob(name: string, cause?: unknown): Context {
  const refusal = new TenancyError(
    'TENANT_REQUIRED',
    `An event of the queue "${name}" has no tenant, because its job cannot be read any more. Keep finished jobs for a while, as with removeOnComplete: { age: 60 }, or listen on the worker.`,
    { cause },
  );
  return { ...newContext(), refusal };
}

function contextOf(
  runner: JobRunner,
  source: EventSource,
  job: Stored | string | null,
): MaybePromise<Context> {
  const known = typeof job === 'object' && job && runner.contextOf(job);
  if (known) return known;
  const lookUp = async () => {
    const found = typeof job === 'string' ? await source.find(job) : job;
    return found ? runner.listenerContext(found, source.name) : unknownJob(source.name);
  };
  return answerWithin(lookUp(), LOOK_UP_MS).catch((error) => unknownJob(source.name, error));
}

/** Events keep their order. Returns a function that waits for those that have been emitted so far. */
export function scopeEvents(
  runner: JobRunner,
  target: object,
  source: EventSource,
): () => Promise<void> | undefined {
  const emitter = target as EventEmitter;
  let last: Promise<void> | undefined;
  around(emitter, 'emit', (emit, event: string, ...args: unknown[]) =>
    outsideContext(() => {
      if (event === 'error' || emitter.listenerCount(event) === 0) return emit(event, ...args);
      const job = source.jobOf(String(event), args[0]);
      const context = job === undefined ? undefined : contextOf(runner, source, job);
      const deliver = (given: Context | undefined) =>
        runInContext(given, () => emit(event, ...args));
      if (!last && !(context instanceof Promise)) return deliver(context);
      const turn: Promise<void> = Promise.all([context, last])
        .then(([given]) => void deliver(given))
        .catch((error: unknown) => logFailure(`A listener of "${source.name}" failed`, error))
        .finally(() => void (last === turn && (last = undefined)));
      last = turn;
      return true;
    }),
  );
  return () => last;
}
