import type { Failure } from '../engines/engine';
import { TenancyError } from '../errors';
import { currentRoute } from '../context/route';
import type { Intent } from './checkout';
import type { PinnedDataSource } from './routed-data-source';

/** Failures of routing get this library's codes; all others stay TypeORM's own errors. */
export function translateFailure(
  cause: unknown,
  failure: Failure | undefined,
  { source }: PinnedDataSource,
  intent: Intent,
): unknown {
  const { driverError } = (cause ?? {}) as { driverError?: unknown };
  if (driverError instanceof TenancyError) return driverError;
  if (cause instanceof TenancyError) return cause;
  const route = currentRoute();
  const caller = route?.caller ?? 'This call';
  switch (failure) {
    case 'readOnly':
      if (intent.besideTransactionOn !== undefined) {
        return new TenancyError(
          'TRANSACTION_CONFLICT',
          `${caller} wrote to the data source "${source.name}" inside a transaction on "${intent.besideTransactionOn}". Give the write its own with @UseDataSource('${source.name}') and @Transactional({ propagation: 'requiresNew' }), or move it to afterCommit().`,
          { cause },
        );
      }
      return new TenancyError(
        'READ_ONLY_VIOLATION',
        intent.readOnly || route?.readOnly
          ? `${caller} wrote to the data source "${source.name}" while it is read-only. Move the write out of @ReadOnly(), or into a method with @UseDataSource('primary').`
          : `${caller} wrote to the data source "${source.name}", whose server is read-only. Point url at the primary.`,
        { cause },
      );
    case 'aborted':
      return new TenancyError(
        'TRANSACTION_ABORTED',
        `${caller} went on after a statement in its transaction had failed. Let that error through, or run the statement under propagation 'nested'.`,
        { cause },
      );
    case 'lost':
      return new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        `The data source "${source.name}" lost its connection. A write is never sent twice, so check whether it was made before trying again.`,
        { cause },
      );
    default:
      return cause;
  }
}
