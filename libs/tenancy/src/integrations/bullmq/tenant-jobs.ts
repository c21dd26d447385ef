import type { FlowProducer, Job, Queue, QueueEvents, Worker } from 'bullmq';
import type { Queues } from '../../queues/queues';
import { applyScoping } from '../../scoping/scoping';

/** A BullMQ processor: it takes the job, and then whatever else the worker passes. */
type Processor<J, Rest extends unknown[], R> = (job: J, ...rest: Rest) => R;

/** Carries the tenant in the queues and workers that the boot cannot find. */
export class TenantJobs {
  readonly #queues: Queues;

  /** @internal */
  constructor(queues: Queues) {
    this.#queues = queues;
  }

  /**
   * Makes a queue, flow producer, worker or `QueueEvents` that was created after boot carry the
   * tenant too. Returns it.
   *
   * @example
   * ```ts
   * const queue = jobs.attach(new Queue('reports', { connection }));
   * ```
   */
  attach<
    T extends
      Pick<Queue, 'upsertJobScheduler'> | FlowProducer | Pick<Worker, 'isRunning'> | QueueEvents,
  >(producer: T): T {
    for (const scoping of this.#queues.scopings) applyScoping(scoping, producer);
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
    return this.#queues.bullmq.processor(work);
  }
}
