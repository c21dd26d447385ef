// Runs the handlers of one message, as its tenant and in its trace, and says what becomes of it.

import { randomInt } from 'node:crypto';
import { inspect, types } from 'node:util';
import { asTenant, newContext, outsideContext, runInContext } from '../../context/context';
import { logFailure } from '../../context/error-log';
import type { Failure } from '../../engines/outbox/message-table';
import { CLAIM_EXPIRED, type StoredMessage } from '../../engines/outbox/rows';
import { recordUnknownWrite } from '../../sessions/read-your-writes';
import { backoff, isPassing } from '../../queues/delivery-rules';
import { SOURCE, TENANT } from '../opentelemetry/attributes';
import { activeTrace, inConsumerSpan } from '../../queues/trace';
import { finished } from './finished';
import { describeMessage, headersOf, named, partsOf, storedError } from './message-format';
import type { Handler } from './on-outbox.decorator';
import type { OutboxDatabase } from './outbox-database';
import type { OutboxSettings } from './outbox-options';
import type { Recipient, Recipients } from './recipients';

/** `released`: no handler has run, and the message waits for its tenant. */
export type Outcome = 'delivered' | 'released' | Failure;

/** A crash ends the claims of messages that had no part in it, so a few never park one. */
const MIN_ATTEMPTS_AFTER_CRASH = 5;
/** After a crash, the pause is from one to this many times as long as after a failure. */
const JITTER = 8;

export class Delivery {
  constructor(
    readonly handlers: ReadonlyMap<string, readonly Handler[]>,
    private readonly recipients: Recipients,
    private readonly settings: OutboxSettings,
  ) {}

  /** It never rejects. */
  async run(database: OutboxDatabase, message: StoredMessage): Promise<Outcome> {
    if (message.error === CLAIM_EXPIRED && message.attempts > 1) return this.#crashed(message);
    // The tenant is looked up again, since the message may have waited here.
    const found = this.recipients.of(database, message.tenant);
    const recipient = found instanceof Promise ? await found : found;
    if (!recipient) return 'released';
    try {
      const payload =
        message.payload ?? (await database.use('pooled', (t) => t.messages.payloadOf(message)));
      if (payload === undefined) return 'released';
      // Each message gets a store of its own, for the values that the app keeps in nestjs-cls.
      await outsideContext(() => this.#handle(database, message, payload, recipient));
      return 'delivered';
    } catch (error) {
      return this.failed(message, error);
    }
  }

  /** Logs a failed attempt. An outage is tried again for as long as it lasts. */
  failed(message: StoredMessage, error: unknown): Failure {
    const { maxAttempts, retryDelayMs } = this.settings;
    const attempts = message.attempts + 1;
    const isParked = attempts >= maxAttempts && !isPassing(error);
    const retryInMs = isParked ? undefined : backoff(retryDelayMs, attempts - 1);
    return logged(message, error, { attempts, retryInMs });
  }

  /** Each message gets a pause of its own, so that one that crashes instances soon runs alone. */
  #crashed(message: StoredMessage): Failure {
    const { maxAttempts, retryDelayMs } = this.settings;
    const { attempts } = message;
    const isParked = attempts >= Math.max(maxAttempts, MIN_ATTEMPTS_AFTER_CRASH);
    const firstMs = retryDelayMs * randomInt(1, JITTER + 1);
    const retryInMs = isParked ? undefined : backoff(firstMs, attempts - 2);
    const error = named('ClaimExpired', 'An instance has died while it had the message');
    return logged(message, error, { attempts, retryInMs });
  }

  #handle(
    { source, placement }: OutboxDatabase,
    stored: StoredMessage,
    payload: string,
    { snapshot }: Recipient,
  ): Promise<void> {
    const headers = headersOf(stored);
    const message = describeMessage(stored, headers);
    const blank = newContext();
    const { requestState } = blank;
    requestState.isDelivery = true;
    // A tenant that was only named gains no trust by passing through the outbox.
    const context =
      snapshot && !headers.untrusted ? asTenant(snapshot, blank) : { ...blank, snapshot };
    // A replica may lack the transaction that added the message.
    if (placement.replicas.length > 0) recordUnknownWrite(source, placement.primary, requestState);
    const callAll = () =>
      runInContext(context, () => this.#callAll(stored.topic, payload, message));
    const { trace } = headers;
    if (!trace) return callAll();
    const attributes = { [TENANT]: snapshot?.tenant.id, [SOURCE]: source.name };
    return inConsumerSpan(trace, `process ${message.topic}`, attributes, () => {
      requestState.trace = activeTrace() ?? trace;
      return callAll();
    });
  }

  /** One handler's failure does not keep the next from running. */
  async #callAll(topic: string, payload: string, message: Parameters<Handler>[1]): Promise<void> {
    const errors: unknown[] = [];
    for (const handler of this.handlers.get(topic) ?? []) {
      try {
        const rest = finished(await handler(JSON.parse(payload), message));
        if (rest) await rest;
      } catch (error) {
        // A Nest client reports a remote failure as a plain object.
        const isError = error instanceof Error || types.isNativeError(error);
        errors.push(isError ? error : new Error(inspect(error, { breakLength: Infinity })));
      }
    }
    if (errors.length > 0) throw errors[0];
  }
}

function logged(
  { id, topic, tenant }: StoredMessage,
  error: unknown,
  next: Omit<Failure, 'error'>,
): Failure {
  const fate = next.retryInMs === undefined ? 'is parked' : 'will be tried again';
  const what = `The outbox message ${id} on "${topic}" ${fate} after attempt ${next.attempts}`;
  logFailure(what, error, partsOf(tenant).key || undefined);
  return { ...next, error: storedError(error) };
}
