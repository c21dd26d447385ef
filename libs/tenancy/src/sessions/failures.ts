// Turns a driver's error into a `TenancyError` where the cause is the routing: a write under a
// read-only binding, an aborted transaction, a move, or a lost connection. Any other error stays
// TypeORM's.

import { type Context, currentContext } from '../context/context';
import type { Failure } from '../engines/engine';
import { hasCode, TenancyError } from '../errors';
import type { SessionMode } from './session-mode';

/** Marks an error with the data source that was out of reach. Held jobs wait for that one. */
export function withSource<E>(error: E, source: string): E {
  if (hasCode(error, 'DATA_SOURCE_UNAVAILABLE', 'POOL_EXHAUSTED')) error.source ??= source;
  return error;
}

/** `failingOver`: a server that used to take writes, or stands in its place, refused one. */
export type SessionFailure = Failure | 'failingOver';

/** The session in which a statement failed. */
interface FailedIn {
  readonly source: string;
  readonly mode: SessionMode;
  readonly context: Context | undefined;
}

/** @param mayHaveCommitted The failed statement could have made a write permanent. */
export function translateFailure(
  cause: unknown,
  failure: SessionFailure | undefined,
  { source, mode, context: openedIn }: FailedIn,
  mayHaveCommitted: boolean,
): unknown {
  const { driverError } = (cause ?? {}) as { driverError?: unknown };
  if (driverError instanceof TenancyError) return driverError;
  if (cause instanceof TenancyError) return cause;
  const context = currentContext();
  const caller = context?.caller ?? 'This call';
  switch (failure) {
    case 'readOnly':
      if (mode === 'besideTransaction') {
        return new TenancyError(
          'TRANSACTION_CONFLICT',
          `${caller} wrote to the data source "${source}" inside a transaction on "${openedIn?.transactionScope?.joinable?.source}". Give the write its own with @UseDataSource('${source}') and @Transactional({ propagation: 'requiresNew' }), or move it to afterCommit().`,
          { cause },
        );
      }
      return new TenancyError(
        'READ_ONLY_VIOLATION',
        mode !== 'readWrite' || context?.readOnly
          ? `${caller} wrote to the data source "${source}" while it is read-only. Move the write out of @ReadOnly(), or into a method with @UseDataSource('primary').`
          : `${caller} wrote to the data source "${source}", whose server is read-only. Point url at the primary.`,
        { cause },
      );
    case 'failingOver': {
      const error = new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        `The data source "${source}" has no server that takes writes, as during a failover. The statement changed nothing. Try again shortly.`,
        { cause },
      );
      return withSource(error, source);
    }
    case 'paused':
    case 'moved': {
      const effect = mayHaveCommitted
        ? 'The text may have committed a part of its work, so check before trying again'
        : 'The statement changed nothing. Try again, in a new transaction or query runner';
      const error = new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        failure === 'paused'
          ? `The data source "${source}" has paused the tenant for a move. ${effect}.`
          : `The tenant has moved from, or was dropped in, this placement of the data source "${source}". ${effect}. If that fails too, its record names the old placement.`,
        { cause, outcomeUnknown: mayHaveCommitted },
      );
      return withSource(error, source);
    }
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
        `The data source "${source}" lost its connection. ${advice}.`,
        { cause, outcomeUnknown: mayHaveCommitted },
      );
      return withSource(error, source);
    }
    default:
      return cause;
  }
}
