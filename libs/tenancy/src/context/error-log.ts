// Logs failures with their tenant. Each error is logged once, and no password is.

import { Logger } from '@nestjs/common';
import { describeError, TenancyError, withoutPasswords } from '../errors';
import { currentContext } from './context';

const LOGGED = Symbol('tenancy.logged');

const logger = new Logger('Tenancy');

type Logged = TenancyError & { [LOGGED]?: true };

/** A stack's frames, without its first lines. Those repeat the message, with any password in it. */
function framesOf(error: unknown): string | undefined {
  return (error as Partial<Error> | undefined)?.stack?.match(/^\s+at .*$/gm)?.join('\n');
}

export function markLogged(error: TenancyError): TenancyError {
  return Object.defineProperty(error, LOGGED, { value: true });
}

export function isServerError(error: unknown): error is TenancyError {
  return error instanceof TenancyError && error.getStatus() >= 500;
}

/**
 * Logs a failure with its tenant and stack.
 * @param what The start of the line, such as "A job failed".
 */
export function logFailure(
  what: string,
  error: unknown,
  tenantId = currentContext()?.snapshot?.tenant.id,
): void {
  if (error instanceof TenancyError) markLogged(error);
  const whose = tenantId === undefined ? '' : ` for "${tenantId}"`;
  logger.error(`${what}${whose}: ${withoutPasswords(describeError(error))}`, framesOf(error));
}

/**
 * Logs an error of the library with a status of 500 or more, which Nest does not do. Returns
 * whether this call logged it, and not an earlier one.
 */
export function logServerError(
  error: unknown,
  what = 'A request failed',
  tenantId?: string,
): boolean {
  const isNew = isServerError(error) && !(error as Logged)[LOGGED];
  if (isNew) logFailure(what, error, tenantId);
  return isNew;
}

/** Logs a server error, and returns one whose `message` is fit for a client. */
export function forClient(error: unknown, tenantId?: string): unknown {
  if (!isServerError(error)) return error;
  logServerError(error, undefined, tenantId);
  const { code, outcomeUnknown, clientMessage } = error;
  if (clientMessage === error.message) return error;
  const explanation = clientMessage.slice(`${code}: `.length);
  const summary = new TenancyError(code, explanation, { cause: error, outcomeUnknown });
  return markLogged(summary);
}
