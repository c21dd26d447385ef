import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host';
import { DelayedError, type FlowProducer, type Job, type Queue, UnrecoverableError } from 'bullmq';
import type { TenantCarrier } from '../../context/carrier';
import { outsideRoute, type Route, runInRoute } from '../../context/route';
import { hasCode } from '../../errors';
import type { Admission } from '../../inbound/admission';
import {
  type DeliveryOptions,
  isPassing,
  isPermanent,
  LONGEST_SIGNATURE_TTL_MS,
  RETRY_DELAY_MS,
  STORED_SIGNATURE_TTL_MS,
} from '../delivery-rules';
import { headersOf, mark } from './job-marks';
import { type Mark, scopeFlows, scopeQueue } from './producers';

type Processor<J, Rest extends unknown[], R> = (job: J, ...rest: Rest) => R;

/** Carries the tenant in BullMQ's jobs. The app's queues and `@Processor`s are found at boot. */
export class TenantJobs {
  readonly #attached = new WeakSet<object>();

  /** @internal */
  constructor(
    private readonly carrier: TenantCarrier,
    private readonly admission: Admission,
    private readonly signed: boolean,
    private readonly options: DeliveryOptions,
  ) {}

  /** For a queue or flow producer that is made after boot. Returns the same one. */
  attach<T extends Pick<Queue, 'upsertJobScheduler'> | FlowProducer>(producer: T): T {
    if (this.#attached.has(producer)) return producer;
    this.#attached.add(producer);
    if ('getFlow' in producer) scopeFlows(producer, this.#mark);
    else scopeQueue(producer as unknown as Queue, this.#mark);
    return producer;
  }

  /** For a `Worker` that the app makes itself: runs each job as its tenant. */
  processor<J extends Job, Rest extends unknown[], R>(
    work: Processor<J, Rest, R>,
  ): Processor<J, Rest, Promise<Awaited<R>>> {
    // A worker fetches a job in the context of the one before it.
    const processor = (job: J, ...rest: Rest) =>
      outsideRoute(async (): Promise<Awaited<R>> => {
        try {
          return await runInRoute(await this.#admit(job, work), () => work(job, ...rest));
        } catch (error) {
          throw await this.#failure(job, error);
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
    return mark(options, { carrier: this.carrier, queueName, ttlMs, defaults });
  };

  async #admit(job: Job, handler: (...args: never[]) => unknown): Promise<Route> {
    const { route } = await this.admission.receive(headersOf(job.opts), job.queueName);
    if (route.refusal) throw route.refusal;
    // A job has no user, and with no keys there is only the queue's word: the app wrote it.
    if (!this.signed) return { ...route, trusted: true };
    const context = new ExecutionContextHost([job], TenantJobs as never, handler);
    context.setType('bullmq');
    return this.admission.admit(route, undefined, context);
  }

  async #failure(job: Job, error: unknown): Promise<unknown> {
    // Held, the runs of a suspended tenant's schedule would pile up without end.
    const missedRun = job.repeatJobKey && hasCode(error, 'TENANT_SUSPENDED');
    if (isPermanent(error) || missedRun) {
      const { message, code } = error as Error & { code: string };
      return Object.assign(new UnrecoverableError(message), { code, cause: error });
    }
    if (!isPassing(error)) return error;
    // A delay uses up none of the job's attempts.
    await job.moveToDelayed(Date.now() + (this.options.retryDelayMs ?? RETRY_DELAY_MS), job.token);
    return new DelayedError();
  }
}
