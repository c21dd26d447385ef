// `@Transactional({ retries })`: runs a method again, in a new transaction, after its transaction
// lost to another. Only one that is known to have rolled back is repeated.

import { setTimeout as sleep } from 'node:timers/promises';
import { catchError, from, isObservable, mergeMap, of } from 'rxjs';
import type { Context } from '../context/context';
import { isThenable } from '../maybe-promise';
import type { IsolationLevel } from './session';
import { Transaction } from './transaction';

const FIRST_PAUSE_MS = 20;
const LONGEST_PAUSE_MS = 1_000;

/** It doubles with each attempt. Half of it is random, so that rivals do not meet again. */
function pauseMs(attempt: number): number {
  return (Math.min(FIRST_PAUSE_MS * 2 ** attempt, LONGEST_PAUSE_MS) * (1 + Math.random())) / 2;
}

export function withRetries(
  context: Context,
  level: IsolationLevel | undefined,
  retries: number,
  work: () => unknown,
  attempt = 0,
): unknown {
  const transaction = Transaction.start(context, level);
  const result = transaction.around(context, work);
  if (attempt >= retries) return result;

  const again = async (error: unknown): Promise<unknown> => {
    if (!transaction.lostToAnother) throw error;
    await sleep(pauseMs(attempt));
    return withRetries(context, level, retries, work, attempt + 1);
  };
  const asStream = (next: unknown) => (isObservable(next) ? next : of(next));
  // A generator is not run again, since its caller already has some of its values.
  const watch = (value: unknown): unknown =>
    isObservable(value)
      ? value.pipe(catchError((error) => from(again(error)).pipe(mergeMap(asStream))))
      : value;
  return isThenable(result) ? result.then(watch, again) : watch(result);
}
