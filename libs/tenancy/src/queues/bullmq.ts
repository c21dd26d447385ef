// Finds BullMQ's queues, flow producers and workers, and makes them carry the tenant.

import type { FlowProducer, Job, Queue } from 'bullmq';
import { outsideContext } from '../context/context';
import { logFailure } from '../context/error-log';
import { answerWithin } from '../deadline';
import { TenancyError } from '../errors';
import { applyScoping, around, type Scoping } from '../scoping/scoping';
import { keyOfId } from '../tenants/tenant-id';
import { bullmqAttempt } from './bullmq-attempt';
import { asJob, type EventSource, scopeEvents } from './job-events';
import { mark } from './job-marks';
import type { JobRunner } from './job-runner';
import { ALLOWED, type Mark, scopeFlows, scopeQueue } from './producers';
import { workerOf } from './scheduled-runs';
import { Schedules } from './schedules';
import { refuseWholeQueue } from './whole-queue';

/** A BullMQ processor: it takes the job, and then whatever else the worker passes. */
type Processor<J, Rest extends unknown[], R> = (job: J, ...rest: Rest) => R;

type AnyProcessor = Processor<Job, unknown[], unknown>;

/** A worker or a `QueueEvents`. BullMQ keeps the class of jobs in a protected field. */
interface Emitter {
  name: string;
  Job: typeof Job;
}

/** BullMQ keeps a worker's processor in a protected field. */
interface Worker extends Emitter {
  processFn: AnyProcessor;
}

const STOP_TIMEOUT_MS = 5_000;

function having<T extends object>(...members: string[]): (found: object) => found is T {
  return (found): found is T => members.every((member) => member in found);
}

function eventsOf(emitter: Emitter, jobOf: EventSource['jobOf']): EventSource {
  return { name: emitter.name, jobOf, find: (id) => emitter.Job.fromId(emitter as never, id) };
}

function jobOfQueueEvent(event: string, first: unknown): string | null | undefined {
  if (typeof first !== 'object' || ['cleaned', 'paused', 'resumed'].includes(event))
    return undefined;
  return (first as { jobId?: string } | null)?.jobId ?? null;
}

export class Bullmq {
  readonly #schedules = new Set<WeakRef<Schedules>>();
  readonly #processors = new WeakSet<object>();

  readonly #queue: Scoping<Queue> = {
    subject: 'A queue of BullMQ',
    matches: having('qualifiedName', 'addBulk', 'drain'),
    wrap: (queue) => {
      refuseWholeQueue(queue, ALLOWED);
      this.#checkProcessors(queue);
      const schedules = new Schedules(queue);
      scopeQueue(queue, schedules, this.#mark);
      for (const known of this.#schedules) if (!known.deref()) this.#schedules.delete(known);
      this.#schedules.add(new WeakRef(schedules));
    },
  };

  readonly #flows: Scoping<FlowProducer> = {
    subject: 'A flow producer of BullMQ',
    matches: having('getFlow', 'addBulk', 'opts'),
    wrap: (producer) => scopeFlows(producer, this.#mark),
  };

  readonly #worker: Scoping<Worker> = {
    subject: 'A worker of BullMQ',
    matches: having('qualifiedName', 'getNextJob', 'isRunning'),
    wrap: (worker) => {
      around(worker, 'callProcessJob', (proceed, job: Job, ...rest: unknown[]) =>
        this.runner.run(bullmqAttempt(this.runner, job, worker.processFn), () =>
          proceed(job, ...rest),
        ),
      );
      const events = eventsOf(worker, (event, first) =>
        event === 'stalled' ? String(first) : asJob(first),
      );
      scopeEvents(this.runner, worker, events);
    },
  };

  readonly #events: Scoping<Emitter> = {
    subject: 'A QueueEvents of BullMQ',
    matches: having('qualifiedName', 'consumeEvents'),
    wrap: (events) => {
      const delivered = scopeEvents(this.runner, events, eventsOf(events, jobOfQueueEvent));
      // The next read blocks the connection on which the jobs are looked up.
      around(events, 'checkConnectionError', async (read, ...args: unknown[]) => {
        await delivered();
        return read(...args);
      });
    },
  };

  readonly #explorer: Scoping = {
    subject: 'The @Processor() classes of @nestjs/bullmq',
    matches: having('registerWorkers', 'registerQueueEventListeners', 'discoveryService'),
    wrap: (explorer) => {
      around(
        explorer,
        'handleProcessor',
        (proceed, host: { worker: object }, ...rest: unknown[]) => {
          proceed(host, ...rest);
          // The worker has only begun to connect, so it has no job yet.
          applyScoping({ ...this.#worker, matches: having() }, host.worker);
        },
      );
      around(explorer, 'handleQueueEvents', (proceed, ...args: [string, object, object]) => {
        applyScoping({ ...this.#events, matches: having() }, args[2]);
        return proceed(...args);
      });
    },
  };

  readonly scopings: readonly Scoping[] = [
    this.#queue,
    this.#flows,
    this.#worker,
    this.#events,
    this.#explorer,
  ];

  constructor(private readonly runner: JobRunner) {}

  processor<J extends Job, Rest extends unknown[], R>(
    work: Processor<J, Rest, R>,
  ): Processor<J, Rest, Promise<Awaited<R>>> {
    const processor = (job: J, ...rest: Rest) => {
      // The boot has not seen this worker, whose listeners need the tenant too.
      applyScoping(this.#worker, Object(workerOf(job)) as object);
      return this.runner.run(bullmqAttempt(this.runner, job, work), () => work(job, ...rest));
    };
    this.#processors.add(processor);
    // BullMQ passes an abort signal only to a processor that declares it.
    return Object.defineProperty(processor, 'length', { value: work.length });
  }

  /** Removes a removed tenant's schedules. A worker removes any that this misses, at their next run. */
  async stopSchedulesOf(id: string): Promise<void> {
    if (this.#schedules.size === 0) return;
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

  /** @nestjs/bullmq starts the workers of its `processors` option with the queue, and shows them to no one. */
  #checkProcessors(queue: Queue & { onApplicationShutdown?(): Promise<void> }): void {
    const { processors = [] } = queue.opts as { processors?: { callback?: object }[] };
    // The others are paths. They run in a process of their own, which has nothing of a tenant.
    const functions = processors
      .map((each) => each.callback ?? each)
      .filter((each) => typeof each === 'function');
    if (functions.every((each) => this.#processors.has(each))) return;
    // This stops the workers before they take a job.
    outsideContext(() => queue.onApplicationShutdown?.())?.catch(() => undefined);
    throw new TenancyError(
      'OPTIONS_INVALID',
      `The processors option of the queue "${queue.name}" would run its jobs with no tenant. Use a @Processor() class, or wrap each function in TenantJobs.processor().`,
    );
  }

  readonly #mark: Mark = (options, { queueName, defaults, repeats }) => {
    const waitMs = repeats ? Infinity : (options?.delay ?? defaults?.delay ?? 0);
    return mark(options, this.runner.headers(queueName, waitMs), defaults);
  };
}
