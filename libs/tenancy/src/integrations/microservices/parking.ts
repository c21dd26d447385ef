// Decides what becomes of an event that was not handled: it is held for another try, or parked,
// which passes it to `onParked`. With no hook it is parked in its broker, and is dropped only if its
// transport can keep nothing.

import { Logger } from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import { TENANT_HEADER } from '../../context/carrier';
import { logFailure } from '../../context/error-log';
import { withDeadline } from '../../deadline';
import { describeError, TenancyError } from '../../errors';
import type { TenantResolution } from '../../inbound/tenant-resolution';
import type { MaybePromise } from '../../maybe-promise';
import type { Runtime } from '../../module/runtime';
import { describeWork, isPassing, logOutcome, RETRY_DELAY_MS } from '../../queues/delivery-rules';
import { Readiness } from '../../queues/readiness';
import { Holds, namedKey } from './holds';
import type { ParkedMessage, TenancyMicroservicesOptions } from './options';
import type { Hold, Keep, Receipt } from './receipt';

const PARK_TIMEOUT_MS = 10_000;
const MAX_IN_MEMORY = 10_000;
const MAX_IN_MEMORY_PER_TENANT = 1_000;

/** One event, as its transport offers it. */
export interface IncomingEvent extends Omit<ParkedMessage, 'error'> {
  /** Resolves its tenant. A refusal is returned in the resolution's context. */
  resolveTenant(): MaybePromise<TenantResolution>;
  /** Runs its handlers, and resolves to why they failed. */
  handle(resolution: TenantResolution): Promise<TenancyError | undefined>;
  receipt(): Receipt | undefined;
  keep(): Keep | undefined;
}

export class Parking {
  readonly #readiness: Readiness;
  readonly #holds: Holds;
  /** The events that wait here because their transport will not bring them again. */
  readonly #inMemory = new Set<Promise<void>>();
  readonly #inMemoryOf = new Map<string, number>();

  constructor(
    private readonly runtime: Runtime,
    private readonly options: TenancyMicroservicesOptions,
    private readonly app: ModuleRef,
  ) {
    const { retryDelayMs = RETRY_DELAY_MS } = options;
    this.#readiness = new Readiness(runtime, retryDelayMs);
    this.#holds = new Holds(runtime.registry, retryDelayMs);
  }

  /** Handles an event. If that fails, it holds or parks it. */
  async deliver(event: IncomingEvent, hasWaited = false): Promise<void> {
    const resolution = await event.resolveTenant();
    // Check before the guards: one that finds no tenant would refuse, and hide the real reason.
    const refusal = await this.#refusalOf(event, resolution);
    const error = refusal ?? (await event.handle(resolution));
    if (!error) return this.#holds.handled(event);
    if (!refusal) this.#readiness.failed(resolution.context, error);

    const receipt = event.receipt();
    if (receipt && this.#isWorthHolding(error)) return receipt.redeliver(this.#hold(event, error));
    // Keep only events whose handlers never started. Others may have had effects, which this
    // transport never repeats.
    if (refusal && !receipt && this.#mayWaitInMemory(event, refusal, hasWaited))
      return this.#keepInMemory(event, refusal);
    return this.#park(event, error);
  }

  /** Parks the events that are still waiting in memory. */
  async close(): Promise<void> {
    this.#holds.close();
    await Promise.all(this.#inMemory);
  }

  async #refusalOf(
    event: IncomingEvent,
    { context }: TenantResolution,
  ): Promise<TenancyError | undefined> {
    if (context.refusal instanceof TenancyError) return context.refusal;
    // Check readiness only if the event can wait. It may not even need the failed data source, so
    // that is no reason to park it.
    const canWait = event.receipt() !== undefined || !this.options.onParked;
    return canWait ? this.#readiness.obstacle(context) : undefined;
  }

  /**
   * Whether to retry. `onParked`, if set, gets the doubtful cases instead: a signature by an
   * unknown key may be forged, and a write with an unknown outcome may be repeated.
   */
  #isWorthHolding(error: TenancyError): boolean {
    const isDoubtful = error.outcomeUnknown || error.fixableBy === 'signingKeys';
    return isPassing(error) && !(isDoubtful && this.options.onParked);
  }

  #mayWaitInMemory(event: IncomingEvent, refusal: TenancyError, hasWaited: boolean): boolean {
    // Signing keys change only with a restart, which would lose the event anyway.
    if (!isPassing(refusal) || refusal.fixableBy === 'signingKeys' || this.#holds.closed)
      return false;
    const isFull =
      this.#inMemory.size >= MAX_IN_MEMORY ||
      (this.#inMemoryOf.get(namedKey(event)) ?? 0) >= MAX_IN_MEMORY_PER_TENANT;
    // Prefer the hook to memory, except for a seed hook's event, whose tenant is nearly active.
    return !isFull && (!this.options.onParked || (this.#isBeingCreated(event) && !hasWaited));
  }

  #isBeingCreated(event: IncomingEvent): boolean {
    return this.runtime.registry.cached(namedKey(event))?.tenant.status === 'provisioning';
  }

  #hold(event: IncomingEvent, error: TenancyError): Hold {
    const fate = `${subjectOf(event)} will be tried again`;
    if (this.#isBeingCreated(event)) new Logger('Tenancy').log(`${fate}: ${describeError(error)}`);
    else logOutcome(fate, error);
    const isStillRefused = async () =>
      isPassing(await this.#refusalOf(event, await event.resolveTenant()));
    return this.#holds.of(event, error, isStillRefused);
  }

  #keepInMemory(event: IncomingEvent, refusal: TenancyError): void {
    const key = namedKey(event);
    const count = (change: number): void => {
      const total = (this.#inMemoryOf.get(key) ?? 0) + change;
      if (total > 0) this.#inMemoryOf.set(key, total);
      else this.#inMemoryOf.delete(key);
    };
    count(1);
    const done = this.#hold(event, refusal)
      .ready()
      .then((due) => {
        count(-1);
        return due ? this.deliver(event, true) : this.#park(event, refusal);
      })
      .catch((error: unknown) => logFailure(`${subjectOf(event)} failed`, error))
      .finally(() => this.#inMemory.delete(done));
    this.#inMemory.add(done);
  }

  async #park(event: IncomingEvent, error: TenancyError): Promise<void> {
    const receipt = event.receipt();
    let outcome: string;
    try {
      outcome = await withDeadline(this.#store(event, error), PARK_TIMEOUT_MS, () => {
        const who = this.options.onParked ? 'onParked' : 'The broker';
        throw new Error(`${who} gave no answer in ${PARK_TIMEOUT_MS} ms`);
      });
    } catch (failure) {
      const fate = receipt ? 'will be tried again' : 'is lost';
      logFailure(`${subjectOf(event)} could not be parked and ${fate}`, failure);
      return receipt?.redeliver(this.#holds.of(event, error, () => Promise.resolve(false)));
    }
    logOutcome(`${subjectOf(event)} was ${outcome}`, error);
    receipt?.discard();
  }

  /** Resolves to what became of the event, for the log. */
  async #store(event: IncomingEvent, error: TenancyError): Promise<string> {
    const { pattern, data, headers, context } = event;
    if (this.options.onParked) {
      await this.options.onParked({ error, pattern, data, headers, context }, this.app);
      return 'parked';
    }
    const keep = event.keep();
    return keep ? `parked in ${await keep(error.code)}` : 'dropped';
  }
}

function subjectOf({ pattern, headers }: IncomingEvent): string {
  return describeWork('A message to', pattern, headers[TENANT_HEADER]);
}
