import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Logger } from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import { withDeadline } from '../../deadline';
import { describeError } from '../../errors';
import type { Admission } from '../../inbound/admission';
import { isPassing, RETRY_DELAY_MS } from '../delivery-rules';
import type { ParkedMessage, TenancyMicroservicesOptions } from './options';
import type { Receipt } from './receipts';

const HOOK_TIMEOUT_MS = 10_000;
/** Well within the 30 minutes that RabbitMQ lets a consumer keep a message. */
const MAX_HOLD_MS = 300_000;

/** Decides what becomes of an event that was not handled: another try, or the dead-letter hook. */
export class Parking {
  readonly #logger = new Logger('Tenancy');
  readonly #closing = new AbortController();

  constructor(
    private readonly admission: Admission,
    private readonly options: TenancyMicroservicesOptions,
    private readonly app: ModuleRef,
  ) {
    // One listener for each message that is held, which the broker's prefetch bounds.
    setMaxListeners(0, this.#closing.signal);
  }

  async settle(message: ParkedMessage, receipt: Receipt | undefined): Promise<void> {
    const subject = `A message to ${JSON.stringify(message.pattern)}`;
    const reason = describeError(message.error);
    const retry = () => receipt?.redeliver(message.error, () => this.#hold(message));
    if (receipt && isPassing(message.error)) {
      this.#logger.warn(`${subject} will be tried again: ${reason}`);
      return retry();
    }
    try {
      const parked = Promise.resolve(this.options.onParked?.(message, this.app));
      await withDeadline(parked, HOOK_TIMEOUT_MS, () => {
        throw new Error(`onParked gave no answer in ${HOOK_TIMEOUT_MS} ms`);
      });
    } catch (error) {
      const fate = receipt ? 'will be tried again' : 'is lost';
      this.#logger.error(`${subject} could not be parked and ${fate}: ${describeError(error)}`);
      return retry();
    }
    this.#logger.warn(`${subject} was ${this.options.onParked ? 'parked' : 'dropped'}: ${reason}`);
    receipt?.discard();
  }

  close(): void {
    this.#closing.abort();
  }

  /** Asks the registry, not the broker: a redelivery counts against limits in both brokers. */
  async #hold({ headers, pattern }: ParkedMessage): Promise<void> {
    const { signal } = this.#closing;
    const deadline = Date.now() + MAX_HOLD_MS;
    const delay = Math.min(this.options.retryDelayMs ?? RETRY_DELAY_MS, MAX_HOLD_MS);
    do await sleep(delay, undefined, { signal, ref: false }).catch(() => undefined);
    while (
      !signal.aborted &&
      Date.now() < deadline &&
      isPassing((await this.admission.receive(headers, pattern)).route.refusal)
    );
  }
}
