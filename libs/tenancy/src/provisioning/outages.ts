// Tells a server that is out of reach from one that turns the app away. The boot outlives the first.
// The second will not pass by itself, so it stops a boot that was to change the tables.

import { driverErrorOf } from '../engines/engine';
import { hasCode, TenancyError } from '../errors';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { planOf } from './placement-setup';

/** The codes of Node and mysql2 for a TLS that cannot be agreed, or a certificate that is refused. */
const TLS_CODE = /CERT|SSL|_TLS_|^UNABLE_TO_/;
/** pg gives these no code. */
const PG_MESSAGE = /does not support SSL|^SASL: /;

export function isOutage(error: unknown): boolean {
  const { syscall, code } = (error ?? {}) as NodeJS.ErrnoException;
  return hasCode(error, 'DATA_SOURCE_UNAVAILABLE') || syscall !== undefined || code === 'ETIMEDOUT';
}

export function usesSourceLogin({ source, snapshot }: Pinned): boolean {
  const { url, adminUrl, username, password } = snapshot?.record.dataSources?.[source.name] ?? {};
  return (url ?? adminUrl ?? username ?? password) === undefined;
}

/** Whether the data source's own login kept `migrationsRun` or `synchronize` from a placement. */
export function isRefusedLogin(pinned: Pinned, error: unknown): boolean {
  const { engine } = pinned.source;
  if (!planOf(pinned.source) || !usesSourceLogin(pinned)) return false;
  // Any other error is a statement's, unless the version was being read: that has no wrapper.
  if (!isOutage(error) && 'query' in Object(error)) return false;
  const { code = '', message = '' } = driverErrorOf(error);
  if (TLS_CODE.test(code) || PG_MESSAGE.test(message)) return true;
  return engine.refusedByServer?.(error) === true && engine.classify(error) !== 'noDatabase';
}

export function refusedAtBoot({ name }: NamedDataSource, cause: unknown): TenancyError {
  return new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `The data source "${name}" cannot bring its tables up to date, because it cannot log in. Check the user, password and TLS in url and adminUrl.`,
    { cause },
  );
}
