// `afterCommit` and `afterRollback`. A hook runs as the tenant that registered it, outside the
// transaction. The outcome is final by then, so a hook's failure is logged and changes nothing.

import { bindToContext, currentContext, withoutTransaction } from './context';
import { logFailure } from './error-log';

function register(on: 'commit' | 'rollback', hook: () => unknown): void {
  const run = async (): Promise<void> => {
    try {
      await hook();
    } catch (error) {
      logFailure(`A hook after ${on} failed`, error);
    }
  };
  const context = currentContext();
  if (context?.transactionScope)
    context.transactionScope.addHook(on, bindToContext(withoutTransaction(context), run));
  else if (on === 'commit') void run();
}

/**
 * Runs `hook` as the current tenant once the transaction has committed. With no transaction open,
 * it runs now.
 *
 * @example
 * ```ts
 * const order = await orders.save({ item: 'anvil' });
 * afterCommit(() => mailer.confirm(order));
 * ```
 */
export function afterCommit(hook: () => unknown): void {
  register('commit', hook);
}

/** Runs `hook` as the current tenant if the transaction rolls back. With none open, it never runs. */
export function afterRollback(hook: () => unknown): void {
  register('rollback', hook);
}
