// The tenant table's time limit. It has its own error class, so that a loop over tenants can tell
// an outage from one bad row.

import { withDeadline } from '../../deadline';
import { TenancyError } from '../../errors';

export class TimeLimitError extends TenancyError {
  constructor(subject: string, ms: number) {
    super(
      'DATA_SOURCE_UNAVAILABLE',
      `${subject} did not answer within ${ms} ms. Check that it is up, or raise timeoutMs.`,
    );
  }
}

/** Stops waiting after `ms`. `work` goes on, and should check `signal` before it takes effect. */
export function withTimeLimit<T>(
  ms: number,
  subject: string,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const controller = new AbortController();
  return withDeadline(work(controller.signal), ms, () => {
    const error = new TimeLimitError(subject, ms);
    controller.abort(error);
    throw error;
  });
}
