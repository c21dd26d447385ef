// Finds BullMQ's queues, flow producers and workers, and makes them carry the tenant.

import { Logger } from '@nestjs/common';
import type { FlowProducer, Job, Queue } from 'bullmq';
import { logFailure } from '../context/error-log';
import { answerWithin } from '../deadline';
import { applyScoping, around, type Scoping } from '../scoping/scoping';
import { keyOfId } from '../tenants/tenant-id';
import { bullmqAttempt } from './bullmq-attempt';
import { mark } from './job-marks';
import type { JobRunner } from './job-runner';
import { ALLOWED, type Mark, scopeFlows, scopeQueue } from './producers';
import { Schedules } from './schedules';
import { refuseWholeQueue } from './whole-queue';

/** A BullMQ processor: it takes the job, and then whatever else the worker passes. */
type Processor<J, Rest extends unknown[], R> = (job: J, ...rest: Rest) => R;

type AnyProcessor = Processor<Job, unknown[], unknown>;

/** BullMQ keeps a worker's processor in a protected field. */
interface Worker {
  processFn: AnyProcessor;
}

const STOP_TIMEOUT_MS = 5_000;

function having<T extends object>(...members: string[]): (found: object) => found is T {
  return (found): found is T => members.every((member) => member in found);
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
      this.runner.scopeEvents(worker);
    },
  };

  readonly #explorer: Scoping = {
    subject: 'The @Processor() classes of @nestjs/bullmq',
    matches: having('registerWorkers', 'registerQueueEventListeners', 'discoveryService'),
    wrap: (explorer) =>
      around(
        explorer,
        'handleProcessor',
        (proceed, host: { worker: object }, ...rest: unknown[]) => {
          proceed(host, ...rest);
          // The worker has only begun to connect, so it has no job yet.
          applyScoping({ ...this.#worker, matches: having() }, host.worker);
        },
      ),
  };

  readonly scopings: readonly Scoping[] = [this.#queue, this.#flows, this.#worker, this.#explorer];

  constructor(private readonly runner: JobRunner) {}

  processor<J extends Job, Rest extends unknown[], R>(
    work: Processor<J, Rest, R>,
  ): Processor<J, Rest, Promise<Awaited<R>>> {
    const processor = (job: J, ...rest: Rest) =>
      this.runner.run(bullmqAttempt(this.runner, job, work), () => work(job, ...rest));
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
  #checkProcessors({ name, opts }: Queue): void {
    const { processors = [] } = opts as { processors?: { callback?: object }[] };
    if (processors.every((each) => this.#processors.has(each.callback ?? each))) return;
    new Logger('Tenancy').warn(
      `The processors option of the queue "${name}" runs its jobs with no tenant. Use a @Processor() class, or wrap each function in TenantJobs.processor().`,
    );
  }

  readonly #mark: Mark = (options, { queueName, defaults, repeats }) => {
    const waitMs = repeats ? Infinity : (options?.delay ?? defaults?.delay ?? 0);
    return mark(options, this.runner.headers(queueName, waitMs), defaults);
  };
}
