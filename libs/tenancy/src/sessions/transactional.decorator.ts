// `@Transactional`: decides by its propagation whether a method starts, joins or leaves a
// transaction.

import { type Context, withoutTransaction } from '../context/context';
import { callInContext } from '../context/lazy-results';
import { contextDecorator, type RouteDecorator } from '../context/method-wrapper';
import { TenancyError } from '../errors';
import { isThenable } from '../maybe-promise';
import { withRetries } from './retries';
import type { IsolationLevel } from './session';
import { Transaction } from './transaction';

const MAX_RETRIES = 100;

/** The values of `Propagation`. */
const PROPAGATIONS = ['required', 'requiresNew', 'nested', 'mandatory', 'none'] as const;

/**
 * What a method does about its caller's transaction. `required` joins it, or starts one.
 * `requiresNew` always starts another. `nested` makes a savepoint. `mandatory` joins it, or throws.
 * `none` runs outside it.
 */
export type Propagation = (typeof PROPAGATIONS)[number];

/** The options of `@Transactional()`. */
export interface TransactionalOptions {
  /** What to do if the caller has a transaction. Default: `required`. */
  propagation?: Propagation;
  /** Default: the data source's `isolationLevel`, or else the database's. */
  isolationLevel?: IsolationLevel;
  /**
   * How often to run the method again after a deadlock or a serialization failure, up to 100. It
   * applies where the method starts the transaction, not where it joins one. Default: 0.
   */
  retries?: number;
}

/** Runs `work` in its caller's transaction. If it fails after a write, that can only roll back. */
function join(transaction: Transaction, context: Context, work: () => unknown): unknown {
  const writesBefore = transaction.writes;
  const markRollbackOnly = (cause: unknown): never => {
    if (transaction.writes > writesBefore) transaction.rollbackOnly ??= { cause };
    throw cause;
  };
  const result = callInContext(context, work);
  return isThenable(result) ? result.then(undefined, markRollbackOnly) : result;
}

function propagate(
  { propagation, isolationLevel, retries = 0 }: TransactionalOptions,
  context: Context,
  work: () => unknown,
): unknown {
  const outer = Transaction.in(context);
  if (propagation === 'none') return callInContext(withoutTransaction(context), work);
  if (propagation === 'mandatory' && outer?.source !== context.source) {
    throw new TenancyError(
      'TRANSACTION_CONFLICT',
      `${context.caller} has propagation 'mandatory', but no transaction is open on the data source "${context.source}". Call it from a @Transactional() method.`,
    );
  }
  if (!outer || propagation === 'requiresNew')
    return withRetries(context, isolationLevel, retries, work);

  // On another data source the method may only read, since a write could not roll back with this.
  if (outer.source !== context.source) return callInContext(context, work);
  if (propagation === 'nested') return outer.nested(isolationLevel, context).around(context, work);
  outer.requireLevel(isolationLevel, context.caller);
  return join(outer, context, work);
}

/**
 * Runs the method in a transaction on the current data source. Injected repositories join it. It
 * commits when the method's result is complete, and rolls back if the method throws.
 *
 * @example
 * ```ts
 * @Transactional()
 * async placeOrder(item: string) {
 *   await this.stock.decrement({ item }, 'count', 1);
 *   return this.orders.save({ item });
 * }
 * ```
 */
export function Transactional(options: TransactionalOptions = {}): RouteDecorator {
  const { propagation = 'required', retries = 0 } = options;
  if (!Number.isInteger(retries) || retries < 0 || retries > MAX_RETRIES) {
    throw new TenancyError(
      'OPTIONS_INVALID',
      `@Transactional(): retries must be a whole number from 0 to ${MAX_RETRIES}.`,
    );
  }
  if (!PROPAGATIONS.includes(propagation)) {
    throw new TenancyError(
      'OPTIONS_INVALID',
      `@Transactional(): propagation must be one of: ${PROPAGATIONS.join(', ')}.`,
    );
  }
  return contextDecorator({
    transaction: {
      joins: propagation !== 'requiresNew' && propagation !== 'none',
      around: (context, work) => propagate(options, context, work),
    },
  });
}
