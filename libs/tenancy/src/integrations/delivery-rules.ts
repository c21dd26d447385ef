import { MAX_TIMER_MS } from '../deadline';
import { hasCode, TenancyError } from '../errors';

const DAY_MS = 86_400_000;
/** A consumer may be days behind, and Kafka keeps a message for seven by default. */
export const STORED_SIGNATURE_TTL_MS = 30 * DAY_MS;
export const LONGEST_SIGNATURE_TTL_MS = 36_500 * DAY_MS;
export const RETRY_DELAY_MS = 5_000;

/** The same message or job may succeed later. */
export function isPassing(error: unknown): boolean {
  return hasCode(error, 'DATA_SOURCE_UNAVAILABLE', 'POOL_EXHAUSTED', 'TENANT_SUSPENDED');
}

/** No retry can give the message or job a tenant. */
export function isPermanent(error: unknown): boolean {
  return hasCode(error, 'TENANT_REQUIRED', 'TENANT_INVALID', 'TENANT_UNKNOWN', 'TENANT_FORBIDDEN');
}

export interface DeliveryOptions {
  /** How long a signature holds. Default: 30 days where messages are stored, else 60,000. */
  signatureTtlMs?: number;
  /** The pause before another try, after a passing failure. Default: 5,000. */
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
