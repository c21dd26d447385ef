import { currentContext } from '../context/context';
import type { Failure } from '../engines/engine';
import { hasCode, TenancyError } from '../errors';
import type { PinnedDataSource } from '../typeorm/routed-data-source';
import type { Intent } from './acquire-lease';

/** Notes on an error which source could not be reached, for those who wait for it to come back. */
export function withSource<E>(error: E, source: string): E {
  if (hasCode(error, 'DATA_SOURCE_UNAVAILABLE', 'POOL_EXHAUSTED')) error.source ??= source;
  return error;
}

/**
 * Failures of routing get this library's codes; all others stay TypeORM's own errors.
 * @param mayHaveCommitted The failed statement could make a write permanent.
 */
export function translateFailure(
  cause: unknown,
  failure: Failure | undefined,
  { source }: PinnedDataSource,
  intent: Intent,
  mayHaveCommitted = false,
): unknown {
  const { driverError } = (cause ?? {}) as { driverError?: unknown };
  if (driverError instanceof TenancyError) return driverError;
  if (cause instanceof TenancyError) return cause;
  const context = currentContext();
  const caller = context?.caller ?? 'This call';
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
        intent.readOnly || context?.readOnly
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
    case 'lost': {
      const advice = mayHaveCommitted
        ? 'A write is never sent twice, so check whether it was made before trying again'
        : 'The statement changed nothing, and an open transaction was rolled back. Try again';
      const error = new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        `The data source "${source.name}" lost its connection. ${advice}.`,
        { cause, outcomeUnknown: mayHaveCommitted },
      );
      return withSource(error, source.name);
    }
    default:
      return cause;
  }
}
