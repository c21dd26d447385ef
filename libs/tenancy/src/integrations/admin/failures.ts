// Keeps the messages of drivers, migrations and seed hooks out of the admin API's responses. They
// may contain anything, so they go only to the log.

import {
  type CallHandler,
  type ExecutionContext,
  InternalServerErrorException,
  Logger,
  NotFoundException,
  type NestInterceptor,
} from '@nestjs/common';
import { catchError, type Observable } from 'rxjs';
import { logFailure, logServerError } from '../../context/error-log';
import { hasCode, SEE_LOG, TenancyError, withoutPasswords } from '../../errors';
import type { Runtime } from '../../module/runtime';
import type { MigrationResult } from '../../provisioning/tenant-migrator';

const logger = new Logger('TenancyAdmin');

export class UnknownOperation extends NotFoundException {
  constructor() {
    super('No operation has this id. Each is kept for seven days.');
  }
}

/** Reports `OPTIONS_INVALID`, as for a malformed URL, as a 400: here the client sent the value. */
export async function asClientError<T>(
  { registry }: Runtime,
  work: Promise<T>,
  field = '',
): Promise<T> {
  try {
    return await work;
  } catch (error) {
    const readOnlyStore = !field && !registry.store.create;
    if (!hasCode(error, 'OPTIONS_INVALID') || readOnlyStore) throw error;
    throw new TenancyError('TENANT_INVALID', error.message.replace('OPTIONS_INVALID: ', field));
  }
}

/** Passes a `TenancyError` on to the client, and replaces any other error with a plain 500. */
export class FailureInterceptor implements NestInterceptor {
  intercept(context: ExecutionContext, next: CallHandler<unknown>): Observable<unknown> {
    return next.handle().pipe(
      catchError((error: unknown) => {
        const what = `${context.getHandler().name}() failed`;
        if (error instanceof TenancyError) {
          logServerError(error, what);
          throw error.disclose();
        }
        if (error instanceof UnknownOperation) throw error;
        logFailure(what, error);
        throw new InternalServerErrorException(`The operation failed. ${SEE_LOG}`);
      }),
    );
  }
}

export interface MigrationReport {
  /** False if any placement failed. */
  ok: boolean;
  results: MigrationResult[];
}

export function reportOf(results: MigrationResult[]): MigrationReport {
  const failed = results.filter(({ status }) => status === 'failed');
  for (const { tenantId, dataSource, error = '' } of failed) {
    const whose = tenantId === null ? '' : ` for the tenant "${tenantId}"`;
    logger.error(`Migrations of "${dataSource}" failed${whose}: ${withoutPasswords(error)}`);
  }
  return {
    ok: failed.length === 0,
    results: results.map((result) =>
      result.error === undefined ? result : { ...result, error: `It failed. ${SEE_LOG}` },
    ),
  };
}
