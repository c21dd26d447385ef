// The rules that jobs and microservice messages share: which failures are retried, how long
// to wait, and how long a signature lasts.

import { Logger } from '@nestjs/common';
import { logServerError } from '../context/error-log';
import { MAX_TIMER_MS } from '../deadline';
import { describeError, hasCode, TenancyError, withoutPasswords } from '../errors';

const DAY_MS = 86_400_000;
/** A consumer may be days behind, and Kafka keeps a message for seven by default. */
export const STORED_SIGNATURE_TTL_MS = 30 * DAY_MS;
export const LONGEST_SIGNATURE_TTL_MS = 36_500 * DAY_MS;
export const RETRY_DELAY_MS = 5_000;
/** The longest pause is this many first pauses: five minutes, by default. */
const MAX_BACKOFF_FACTOR = 60;

/** Whether a failure is transient: a retry may succeed, by itself or once an operator has acted. */
export function isPassing(error: unknown): error is TenancyError {
  if (error instanceof TenancyError && error.fixableBy) return true;
  return hasCode(error, 'DATA_SOURCE_UNAVAILABLE', 'POOL_EXHAUSTED', 'TENANT_SUSPENDED');
}

/** Whether the tenant was refused in a way that no retry can change. */
export function isPermanent(error: unknown): error is TenancyError {
  const refused = [
    'TENANT_REQUIRED',
    'TENANT_INVALID',
    'TENANT_UNKNOWN',
    'TENANT_FORBIDDEN',
  ] as const;
  return hasCode(error, ...refused) && !error.fixableBy;
}

/** The pause before another try: `firstMs`, doubled for each earlier pause. */
export function backoff(firstMs: number, pauses: number): number {
  return Math.min(Math.ceil(firstMs * Math.min(2 ** pauses, MAX_BACKOFF_FACTOR)), MAX_TIMER_MS);
}

/** Names a message or job for the log. Its headers are unchecked, so the id is cut and escaped. */
export function describeWork(what: string, destination: string, tenantId: unknown): string {
  const whose = typeof tenantId === 'string' ? ` for ${JSON.stringify(tenantId.slice(0, 64))}` : '';
  return `${what} ${JSON.stringify(destination)}${whose}`;
}

/**
 * Logs what becomes of a message or job. A new server error gets its stack; others are warnings.
 */
export function logOutcome(fate: string, error: TenancyError): void {
  if (!logServerError(error, fate))
    new Logger('Tenancy').warn(`${fate}: ${withoutPasswords(describeError(error))}`);
}

/** Options for signing and retrying jobs and messages. */
export interface DeliveryOptions {
  /**
   * How long a signature is valid, in ms. Default: 30 days for BullMQ, Kafka, RabbitMQ and MQTT,
   * which store messages, and 60,000 for other transports.
   */
  signatureTtlMs?: number;
  /** The first pause before a retry, in ms. It doubles, up to 60 times this. Default: 5,000. */
  retryDelayMs?: number;
}

export function checkDeliveryOptions(owner: string, options: object, hooks: string[] = []): void {
  const limits = new Map([
    ['signatureTtlMs', LONGEST_SIGNATURE_TTL_MS],
    ['retryDelayMs', MAX_TIMER_MS],
  ]);
  const refuse = (problem: string) => new TenancyError('OPTIONS_INVALID', `${owner}: ${problem}`);
  for (const [name, value] of Object.entries(options) as [string, unknown][]) {
    const limit = limits.get(name);
    if (!limit && !hooks.includes(name)) {
      throw refuse(`${name} is no option. Use ${[...hooks, ...limits.keys()].join(', ')}.`);
    }
    if (value === undefined) continue;
    if (!limit && typeof value !== 'function') throw refuse(`${name} must be a function.`);
    if (limit && !(typeof value === 'number' && value >= 1 && value <= limit)) {
      throw refuse(`${name} must be a number of milliseconds from 1 to ${limit}.`);
    }
  }
}
