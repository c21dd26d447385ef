// Every error code of the library, and the helpers that keep secrets out of messages and logs. A
// released code never changes its meaning.

import { STATUS_CODES } from 'node:http';
import { HttpException } from '@nestjs/common';

/** Each error code, and the HTTP status that it is answered with. */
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

/** The values of `TenancyError.code`. They are stable across releases. */
export type TenancyErrorCode = keyof typeof HTTP_STATUS;

/**
 * Matches a quoted name, a call or a dotted path, which is how a message names a part of the app.
 */
const NAMES_CODE = /"|\w\(|\w\.\w/;

/** What a client is told of a server error whose message names parts of the app. */
function summaryOf(statusCode: number, outcomeUnknown: boolean): string {
  if (outcomeUnknown) return 'The request may have taken effect. Check before you repeat it.';
  return statusCode === 503
    ? 'The service cannot answer now. Try again shortly.'
    : "The request failed. The server's log has the cause.";
}

/**
 * The class of every error that this library throws. Its message holds no host, user or password;
 * the driver's own error is in `cause`. With a status of 500 or more, the response body names no
 * class, method or data source.
 *
 * @example
 * ```ts
 * if (error instanceof TenancyError && error.code === 'TENANT_SUSPENDED') showPaymentPage();
 * ```
 */
export class TenancyError extends HttpException {
  /** What went wrong. Test this, and not the message. */
  readonly code: TenancyErrorCode;
  /** The write or call that failed was sent, and may have taken effect. If false, it had none. */
  readonly outcomeUnknown: boolean;
  /**
   * What an operator can change to make the same work succeed.
   * @internal
   */
  fixableBy?: 'record' | 'signingKeys';
  /**
   * The data source that was out of reach.
   * @internal
   */
  source?: string;

  constructor(
    code: TenancyErrorCode,
    explanation: string,
    options?: {
      cause?: unknown;
      outcomeUnknown?: boolean;
    },
  ) {
    const statusCode = HTTP_STATUS[code];
    const outcomeUnknown = options?.outcomeUnknown === true;
    const isPrivate = statusCode >= 500 && NAMES_CODE.test(explanation);
    const shown = isPrivate ? summaryOf(statusCode, outcomeUnknown) : explanation;
    const body = {
      statusCode,
      message: `${code}: ${shown}`,
      error: STATUS_CODES[statusCode],
      code,
    };
    super(outcomeUnknown ? { ...body, outcomeUnknown } : body, statusCode, options);
    this.code = code;
    this.message = `${code}: ${explanation}`;
    this.outcomeUnknown = outcomeUnknown;
  }

  /**
   * The message in the response body.
   * @internal
   */
  get clientMessage(): string {
    return (this.getResponse() as { message: string }).message;
  }

  /**
   * Puts the whole message in the response body.
   * @internal
   */
  disclose(): this {
    Object.assign(this.getResponse(), { message: this.message });
    return this;
  }
}

/** Marks an error as caused by a tenant's stored record. */
export function recordFault<E>(error: E): E {
  if (error instanceof TenancyError) error.fixableBy = 'record';
  return error;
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

export const SEE_LOG = "The server's log has the cause.";

/**
 * What the admin API may show of an error. A driver's or a migration's message may hold anything, so
 * of those it shows only the class and the code.
 */
export function shownError(error: unknown): string {
  if (error instanceof TenancyError) return withoutPasswords(error.message);
  const { name, code } = (error instanceof Error ? error : {}) as NodeJS.ErrnoException;
  const kind = [name, code].filter((each) => each && each !== 'Error' && /^\w{1,64}$/.test(each));
  return `It failed${kind.length > 0 ? ` (${kind.join(' ')})` : ''}. ${SEE_LOG}`;
}

/**
 * Hides passwords in text for a log or terminal. An app's migration or seed hook may quote a URL.
 */
export function withoutPasswords(text: string): string {
  return text
    .replace(/(:\/\/[^\s:/@]*):\S*@/g, '$1:***@')
    .replace(/\b(password|pwd)=[^\s&;]+/gi, '$1=***');
}
