// The options of `tenantTable()`, with their validation and defaults.

import { IsBoolean, IsInt, IsNotEmpty, IsOptional, IsString, Max, Min } from 'class-validator';
import { TenancyError } from '../../errors';
import { Fits, isFunction, problemsOf, Rule } from '../validation';

/** Returns the password or URL that a record gives as `secret:<reference>`. */
export type SecretResolver = (reference: string, tenantId: string) => string | Promise<string>;

/** Options of `tenantTable()`. */
export interface TenantTableOptions {
  /** The name of a PostgreSQL or MySQL/MariaDB data source that has no `isolation`. */
  dataSource: string;
  /**
   * Random strings of at least 32 characters. The first encrypts passwords; all of them decrypt.
   * Default: none, so storing a password is refused.
   */
  keys?: readonly string[];
  /** Turns a password or URL given as `secret:<reference>` into its value. Default: none. */
  resolveSecret?: SecretResolver;
  /**
   * On PostgreSQL, keeps a connection on LISTEN to see changes before the next poll. It needs a
   * `poolSize` of at least 3. Default: true.
   */
  listen?: boolean;
  /** How often the change log is polled, in ms. Default: 1000. */
  pollIntervalMs?: number;
  /** The longest wait for a read, a write or `resolveSecret`. Default: 10000. */
  timeoutMs?: number;
  /** The longest wait for a tenant's lock, or for another instance's migration. Default: 60000. */
  lockTimeoutMs?: number;
}

const MIN_KEY_LENGTH = 32;
const MAX_KEYS = 16;
const DAY_MS = 86_400_000;

class TenantTableSchema {
  @IsNotEmpty() @IsString() dataSource?: unknown;
  @IsOptional() @Rule(keysProblem) keys?: unknown;
  @IsOptional() @Fits(isFunction, 'must be a function') resolveSecret?: unknown;
  @IsOptional() @IsBoolean() listen?: unknown;
  @IsOptional() @Max(DAY_MS) @Min(10) @IsInt() pollIntervalMs?: unknown;
  @IsOptional() @Max(DAY_MS) @Min(1) @IsInt() timeoutMs?: unknown;
  @IsOptional() @Max(DAY_MS) @Min(1) @IsInt() lockTimeoutMs?: unknown;
}

export const DEFAULT_TIMEOUTS = Object.freeze({ timeoutMs: 10_000, lockTimeoutMs: 60_000 });

export function checkedOptions(options: TenantTableOptions) {
  const problems = problemsOf(TenantTableSchema, options, 'options');
  if (problems.length > 0) {
    throw new TenancyError('OPTIONS_INVALID', `tenantTable(): ${problems.join('; ')}`);
  }
  return {
    dataSource: options.dataSource,
    keys: options.keys ?? [],
    resolveSecret: options.resolveSecret,
    listen: options.listen ?? true,
    pollIntervalMs: options.pollIntervalMs ?? 1_000,
    timeoutMs: options.timeoutMs ?? DEFAULT_TIMEOUTS.timeoutMs,
    lockTimeoutMs: options.lockTimeoutMs ?? DEFAULT_TIMEOUTS.lockTimeoutMs,
  };
}

function keysProblem(keys: unknown): string | undefined {
  const isKey = (key: unknown) => typeof key === 'string' && key.trim().length >= MIN_KEY_LENGTH;
  return Array.isArray(keys) && keys.length <= MAX_KEYS && keys.every(isKey)
    ? undefined
    : `must be an array of up to ${MAX_KEYS} strings of at least ${MIN_KEY_LENGTH} characters; ` +
        'make one with "openssl rand -base64 32"';
}
