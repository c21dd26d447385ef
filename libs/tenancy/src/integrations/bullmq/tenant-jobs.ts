import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host';
import { DelayedError, type FlowProducer, type Job, type Queue, UnrecoverableError } from 'bullmq';
import { TENANT_HEADER } from '../../context/carrier';
import { asTenant, type Context, outsideContext, runInContext } from '../../context/context';
import { logFailure } from '../../context/error-log';
import { answerWithin } from '../../deadline';
import { TenancyError } from '../../errors';
import type { Runtime } from '../../module/runtime';
import { keyOfId } from '../../tenants/tenant-id';
import {
  backoff,
  type DeliveryOptions,
  describeWork,
  isPassing,
  isPermanent,
  logOutcome,
  LONGEST_SIGNATURE_TTL_MS,
  RETRY_DELAY_MS,
  STORED_SIGNATURE_TTL_MS,
} from '../delivery-rules';
import { Readiness } from '../readiness';
import { continueTrace } from '../trace';
import { headersOf, mark, storedAtOf } from './job-marks';
import { type Mark, scopeFlows, scopeQueue } from './producers';
import { refundRateLimit } from './redis-scripts';
import { hasLaterRun, stopScheduleOf, workerOf } from './scheduled-runs';
import { Schedules } from './schedules';

/** A BullMQ processor: it takes the job, and then whatever else the worker passes. */
type Processor<J, Rest extends unknown[], R> = (job: J, ...rest: Rest) => R;

const STOP_TIMEOUT_MS = 5_000;

function describeJob(job: Job): string {
  return describeWork('A job of the queue', job.queueName, headersOf(job.opts)[TENANT_HEADER]);
}

/** Wraps an error so that BullMQ does not retry the job. */
function unrecoverable(error: TenancyError): Error {
  return Object.assign(new UnrecoverableError(error.message), { code: error.code, cause: error });
}

/** Carries the tenant in BullMQ's jobs. The app's queues and `@Processor`s are found at boot. */
export class TenantJobs {
  readonly #attached = new WeakSet<object>();
  readonly #schedules = new Set<WeakRef<Schedules>>();
  readonly #readiness: Readiness;
  readonly #retryDelayMs: number;

  /** @internal */
  constructor(
    private readonly runtime: Runtime,
    private readonly options: DeliveryOptions,
  ) {
    this.#retryDelayMs = options.retryDelayMs ?? RETRY_DELAY_MS;
    this.#readiness = new Readiness(runtime, this.#retryDelayMs);
    runtime.manager.afterRemoval.push(({ id }) => this.#stopSchedulesOf(id));
  }

  /**
   * Makes a queue or flow producer that was created after boot carry the tenant too. Returns it.
   *
   * @example
   * ```ts
   * const queue = jobs.attach(new Queue('reports', { connection }));
   * ```
   */
  attach<T extends Pick<Queue, 'upsertJobScheduler'> | FlowProducer>(producer: T): T {
    if (this.#attached.has(producer)) return producer;
    this.#attached.add(producer);
    if ('getFlow' in producer) {
      scopeFlows(producer, this.#mark);
      return producer;
    }
    const queue = producer as unknown as Queue;
    const schedules = new Schedules(queue);
    scopeQueue(queue, schedules, this.#mark);
    for (const known of this.#schedules) if (!known.deref()) this.#schedules.delete(known);
    this.#schedules.add(new WeakRef(schedules));
    return producer;
  }

  /**
   * Wraps the processor of a `Worker` that the app creates itself, to run each job as its tenant.
   *
   * @example
   * ```ts
   * new Worker('reports', jobs.processor((job) => reports.build(job.data)), { connection });
   * ```
   */
  processor<J extends Job, Rest extends unknown[], R>(
    work: Processor<J, Rest, R>,
  ): Processor<J, Rest, Promise<Awaited<R>>> {
    // A worker fetches a job in the context of the one before it.
    const processor = (job: J, ...rest: Rest) =>
      outsideContext(async (): Promise<Awaited<R>> => {
        const context = await this.#authorize(job, work).catch((error) => this.#refuse(job, error));
        try {
          return await continueTrace(headersOf(job.opts), () =>
            runInContext(context, () => {
              this.runtime.authorizer.onAuthorized?.(context);
              return work(job, ...rest);
            }),
          );
        } catch (error) {
          // The processor may have had effects, so only the job's own attempts run it again.
          this.#readiness.failed(context, error);
          if (error instanceof TenancyError) logOutcome(`${describeJob(job)} failed`, error);
          throw isPermanent(error) ? unrecoverable(error) : error;
        }
      });
    // BullMQ passes an abort signal only to a processor that declares it.
    return Object.defineProperty(processor, 'length', { value: work.length });
  }

  readonly #mark: Mark = (options, { queueName, defaults, repeats }) => {
    const { signatureTtlMs = STORED_SIGNATURE_TTL_MS } = this.options;
    // A scheduler's one signature serves all of its runs.
    const waitMs = repeats ? Infinity : Math.max(options?.delay ?? defaults?.delay ?? 0, 0);
    const ttlMs = Math.min(waitMs + signatureTtlMs, LONGEST_SIGNATURE_TTL_MS);
    return mark(options, { carrier: this.runtime.carrier, queueName, ttlMs, defaults });
  };

  /** The context to run a job in. Throws if the job cannot start. */
  async #authorize(job: Job, handler: (...args: never[]) => unknown): Promise<Context> {
    const { authorizer, options } = this.runtime;
    const receiver = { audience: job.queueName, storedAt: storedAtOf(job) };
    const { context } = await authorizer.receive(headersOf(job.opts), receiver);
    if (context.refusal) throw context.refusal;
    const executionContext = new ExecutionContextHost([job], TenantJobs as never, handler);
    executionContext.setType('bullmq');
    // With no signing keys, trust the job's tenant: a job has no user, and the app wrote the queue.
    const authorized =
      options.signing || !context.snapshot
        ? await authorizer.authorizeTenant(context, undefined, executionContext)
        : asTenant(context.snapshot, context);
    const obstacle = await this.#readiness.obstacle(authorized);
    if (obstacle) throw obstacle;
    return authorized;
  }

  /** Holds or fails a job whose processor has not started. */
  async #refuse(job: Job, error: unknown): Promise<never> {
    if (!isPassing(error) && !isPermanent(error)) throw error;
    // A failed refund must not change what becomes of the job.
    await refundRateLimit(workerOf(job)).catch(() => undefined);
    const schedule = job.repeatJobKey;
    if (schedule && error.code === 'TENANT_UNKNOWN' && (await stopScheduleOf(job, schedule))) {
      logOutcome(`${describeJob(job)} failed, and its schedule was removed`, error);
      throw unrecoverable(error);
    }
    // Fail a scheduled run instead of holding it, or runs would pile up until an operator acts.
    const isMissed =
      schedule &&
      (error.code === 'TENANT_SUSPENDED' ||
        (error.fixableBy && (await hasLaterRun(job, schedule))));
    if (isMissed || !isPassing(error)) {
      logOutcome(`${describeJob(job)} failed`, error);
      throw unrecoverable(error);
    }
    logOutcome(`${describeJob(job)} will be tried again`, error);
    // A delay uses up none of the job's attempts.
    const pauses = Math.max(job.attemptsStarted - job.attemptsMade - 1, 0);
    await job.moveToDelayed(Date.now() + backoff(this.#retryDelayMs, pauses), job.token);
    throw new DelayedError();
  }

  /**
   * Removes a removed tenant's schedules. A worker removes any that this misses, at their next run.
   */
  async #stopSchedulesOf(id: string): Promise<void> {
    const signal = AbortSignal.timeout(STOP_TIMEOUT_MS);
    const stops = [...this.#schedules].map(async (each) =>
      each.deref()?.stopAllOf(keyOfId(id), signal),
    );
    try {
      await answerWithin(Promise.all(stops), STOP_TIMEOUT_MS);
    } catch (error) {
      logFailure('Could not remove the schedules', error, id);
    }
  }
}
