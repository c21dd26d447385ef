import { STATUS_CODES } from 'node:http';
import { HttpException } from '@nestjs/common';

const HTTP_STATUS = {
  TENANT_REQUIRED: 400,
  TENANT_INVALID: 400,
  TENANT_FORBIDDEN: 403,
  TENANT_SUSPENDED: 403,
  TENANT_UNKNOWN: 404,
  TENANT_EXISTS: 409,
  TENANT_LOCKED: 500,
  READ_ONLY_VIOLATION: 500,
  DATA_SOURCE_UNKNOWN: 500,
  TRANSACTION_CONFLICT: 500,
  TRANSACTION_CLOSED: 500,
  TRANSACTION_ABORTED: 500,
  OPTIONS_INVALID: 500,
  ISOLATION_UNSAFE: 500,
  POOL_EXHAUSTED: 503,
  DATA_SOURCE_UNAVAILABLE: 503,
} as const;

export type TenancyErrorCode = keyof typeof HTTP_STATUS;

/**
 * Every error of this library. The message may reach an HTTP client, so it never holds a host,
 * a user or a password; what a driver said is in `cause`.
 */
export class TenancyError extends HttpException {
  constructor(
    readonly code: TenancyErrorCode,
    explanation: string,
    options?: { cause?: unknown },
  ) {
    const statusCode = HTTP_STATUS[code];
    const message = `${code}: ${explanation}`;
    super({ statusCode, message, error: STATUS_CODES[statusCode], code }, statusCode, options);
  }
}

export function hasCode(error: unknown, ...codes: TenancyErrorCode[]): error is TenancyError {
  return error instanceof TenancyError && codes.includes(error.code);
}

/** The message of an error and of what caused it, for logs and operators. */
export function describeError(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  // Node reports a refused dual-stack connection as an AggregateError with no message.
  const message = error.message || String((error as NodeJS.ErrnoException).code ?? error.name);
  return error instanceof TenancyError && error.cause
    ? `${message} Cause: ${describeError(error.cause)}`
    : message;
}
