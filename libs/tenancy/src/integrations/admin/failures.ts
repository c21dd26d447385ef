// Keeps the messages of drivers, migrations and seed hooks out of the admin API's responses. They
// may contain anything, so they go only to the log.

import {
  type CallHandler,
  type ExecutionContext,
  InternalServerErrorException,
  Logger,
  type NestInterceptor,
} from '@nestjs/common';
import { catchError, type Observable } from 'rxjs';
import { logFailure, logServerError } from '../../context/error-log';
import { TenancyError, withoutPasswords } from '../../errors';
import type { MigrationResult } from '../../provisioning/tenant-migrator';

export const SEE_LOG = "The server's log has the cause.";

const logger = new Logger('TenancyAdmin');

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
