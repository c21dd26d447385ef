// The options of `TenancyOutboxModule`, their defaults, and their check.

import { defined } from '../../defined';
import { Count, Fits, problemsOf, throwIfProblems } from '../../tenants/validation';

/** Options of `TenancyOutboxModule.forRoot()`. Times are in milliseconds. */
export interface TenancyOutboxOptions {
  /** The data sources that have an outbox. Default: all on PostgreSQL, MySQL or MariaDB. */
  dataSources?: readonly string[];
  /** How many of one tenant's messages an instance handles at a time. Default: 4. */
  concurrency?: number;
  /** How often a message is tried before it is parked. Default: 20. */
  maxAttempts?: number;
  /** The first pause before a retry. It doubles, up to 60 times this. Default: 1,000. */
  retryDelayMs?: number;
  /** After this time, a handler that has not finished counts as failed. Default: 300,000. */
  handlerTimeoutMs?: number;
  /** After this time, the messages of an instance that has died go to another. Default: 10,000. */
  claimTimeoutMs?: number;
  /** How often a database is asked for messages; a tenant's own, a tenth as often. Default: 1,000. */
  pollIntervalMs?: number;
  /** How long inbox records, and a removed tenant's messages, are kept. Default: seven days. */
  retentionMs?: number;
}

export type OutboxSettings = Required<Omit<TenancyOutboxOptions, 'dataSources'>> &
  Pick<TenancyOutboxOptions, 'dataSources'>;

const DEFAULTS = {
  concurrency: 4,
  maxAttempts: 20,
  retryDelayMs: 1_000,
  handlerTimeoutMs: 300_000,
  claimTimeoutMs: 10_000,
  pollIntervalMs: 1_000,
  retentionMs: 7 * 86_400_000,
};

const MAX_CONCURRENCY = 250;

const isWhole = (value: unknown, max: number) =>
  Number.isInteger(value) && Number(value) >= 1 && Number(value) <= max;

class OptionsSchema {
  @Fits(
    (names) => Array.isArray(names) && names.every((name) => typeof name === 'string'),
    'must be an array of names',
  )
  dataSources?: unknown;
  @Fits(
    (value) => isWhole(value, MAX_CONCURRENCY),
    `must be a whole number from 1 to ${MAX_CONCURRENCY}`,
  )
  concurrency?: unknown;
  @Count(1) maxAttempts?: unknown;
  @Count(1) retryDelayMs?: unknown;
  @Count(1) handlerTimeoutMs?: unknown;
  @Count(1_000) claimTimeoutMs?: unknown;
  @Count(10) pollIntervalMs?: unknown;
  @Fits((value) => isWhole(value, Number.MAX_SAFE_INTEGER), 'must be a whole number above 0')
  retentionMs?: unknown;
}

export function settingsOf(options: TenancyOutboxOptions): OutboxSettings {
  throwIfProblems(
    'The options of TenancyOutboxModule are wrong',
    problemsOf(OptionsSchema, options, ''),
  );
  const given = Object.entries(defined(options)).filter(([, value]) => value !== null);
  return { ...DEFAULTS, ...Object.fromEntries(given) };
}
