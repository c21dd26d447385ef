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

/** The same message or job may succeed later, by itself or once an operator has acted. */
export function isPassing(error: unknown): error is TenancyError {
  if (error instanceof TenancyError && error.fixableBy) return true;
  return hasCode(error, 'DATA_SOURCE_UNAVAILABLE', 'POOL_EXHAUSTED', 'TENANT_SUSPENDED');
}

/** No retry can give the message or job a tenant. */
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

/** Logs what becomes of a message or job: with the stack for a new server error, else as a warning. */
export function logOutcome(fate: string, error: TenancyError): void {
  if (!logServerError(error, fate))
    new Logger('Tenancy').warn(`${fate}: ${withoutPasswords(describeError(error))}`);
}

export interface DeliveryOptions {
  /** How long a signature holds. Default: 30 days where messages are stored, else 60,000. */
  signatureTtlMs?: number;
  /** The first pause before another try. It doubles, up to 60 times this. Default: 5,000. */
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
