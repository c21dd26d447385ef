// What BullMQ and Bull share: a job is added with the current tenant, and runs as that tenant.

import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host';
import { TENANT_HEADER, type TenantCarrier } from '../context/carrier';
import { asTenant, type Context, outsideContext, runInContext } from '../context/context';
import { TenancyError } from '../errors';
import type { TenantAuthorizer } from '../inbound/tenant-authorizer';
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
} from './delivery-rules';
import { headersOf, type Stored, storedAtOf } from './job-marks';
import { Readiness, type ReadinessParts } from './readiness';
import { continueTrace } from './trace';

export interface RunnerParts extends ReadinessParts {
  readonly carrier: TenantCarrier;
  readonly authorizer: TenantAuthorizer;
  readonly options: ReadinessParts['options'] & { signing?: object };
}

/** One try of a job, in the terms of its package. */
export interface Attempt {
  readonly job: Stored;
  readonly queueName: string;
  /** What `authorize` sees of the call. */
  readonly type: 'bullmq' | 'bull';
  readonly handler: (...args: never[]) => unknown;
  /** Holds or fails a job whose processor has not started. Resolves to the error to throw. */
  refuse(error: TenancyError): Promise<Error>;
  /** The error to throw for the job to get no further attempt. */
  giveUp(error: TenancyError): Error;
}

export function describeJob({ job, queueName }: Pick<Attempt, 'job' | 'queueName'>): string {
  return describeWork('A job of the queue', queueName, headersOf(job.opts)[TENANT_HEADER]);
}

export class JobRunner {
  options: DeliveryOptions = {};
  /** No tenant can be looked up before this. */
  booted: Promise<void> | undefined;

  readonly #contexts = new WeakMap<object, Context>();
  readonly #running = new WeakSet<object>();
  #readiness: Readiness | undefined;

  constructor(private readonly parts: RunnerParts) {}

  /**
   * The headers that take the current tenant to a job.
   * @param waitMs How long the job waits. A schedule's one signature serves all of its runs.
   */
  headers(queueName: string, waitMs: number): Record<string, string> {
    const { signatureTtlMs = STORED_SIGNATURE_TTL_MS } = this.options;
    const ttlMs = Math.min(Math.max(waitMs, 0) + signatureTtlMs, LONGEST_SIGNATURE_TTL_MS);
    return this.parts.carrier.headers({ audience: queueName, ttlMs, kind: 'message' });
  }

  /** How long a job is held, after this many earlier holds. */
  pauseMs(pauses: number): number {
    return backoff(this.options.retryDelayMs ?? RETRY_DELAY_MS, Math.max(pauses, 0));
  }

  async run<R>(attempt: Attempt, work: () => R): Promise<Awaited<R>> {
    const { job } = attempt;
    // A processor and its worker may both be wrapped.
    if (this.#running.has(job)) return await work();
    this.#running.add(job);
    try {
      // A worker fetches a job in the context of the one before it.
      return await outsideContext(() => this.#runAsTenant(attempt, work));
    } finally {
      this.#running.delete(job);
    }
  }

  /** The context that a job has run in, if its processor has started. */
  contextOf(job: object): Context | undefined {
    return this.#contexts.get(job);
  }

  /** The context for a listener of a job that has not run here. It may hold a refusal. */
  async listenerContext(job: Stored, queueName: string): Promise<Context> {
    await this.booted;
    const context = await this.#receive(job, queueName);
    if (!context.snapshot || context.trusted) return context;
    if (!this.parts.options.signing) return asTenant(context.snapshot, context);
    const refusal = new TenancyError(
      'TENANT_FORBIDDEN',
      `An event of the queue "${queueName}" has no tenant, because its job is not signed. Give the job's producer the signing keys.`,
    );
    return { ...context, snapshot: undefined, refusal };
  }

  async #receive(job: Stored, queueName: string): Promise<Context> {
    const receiver = { audience: queueName, storedAt: storedAtOf(job) };
    return (await this.parts.authorizer.receive(headersOf(job.opts), receiver)).context;
  }

  async #runAsTenant<R>(attempt: Attempt, work: () => R): Promise<Awaited<R>> {
    const { job } = attempt;
    const readiness = (this.#readiness ??= new Readiness(this.parts, this.pauseMs(0)));
    const context = await this.#authorize(attempt, readiness).catch(async (error: unknown) => {
      throw isPassing(error) || isPermanent(error) ? await attempt.refuse(error) : error;
    });
    this.#contexts.set(job, context);
    try {
      return await continueTrace(headersOf(job.opts), () =>
        runInContext(context, () => {
          this.parts.authorizer.onAuthorized?.(context);
          return work();
        }),
      );
    } catch (error) {
      // The processor may have had effects, so only the job's own attempts run it again.
      readiness.failed(context, error);
      if (error instanceof TenancyError) logOutcome(`${describeJob(attempt)} failed`, error);
      throw isPermanent(error) ? attempt.giveUp(error) : error;
    }
  }

  /** The context to run a job in. Throws if the job cannot start. */
  async #authorize(
    { job, queueName, type, handler }: Attempt,
    readiness: Readiness,
  ): Promise<Context> {
    const { authorizer, options } = this.parts;
    const context = await this.#receive(job, queueName);
    if (context.refusal) throw context.refusal;
    const executionContext = new ExecutionContextHost([job], JobRunner as never, handler);
    executionContext.setType(type);
    // With no signing keys, trust the job's tenant: a job has no user, and the app wrote the queue.
    const authorized =
      options.signing || !context.snapshot
        ? await authorizer.authorizeTenant(context, undefined, executionContext)
        : asTenant(context.snapshot, context);
    const obstacle = await readiness.obstacle(authorized);
    if (obstacle) throw obstacle;
    return authorized;
  }
}
