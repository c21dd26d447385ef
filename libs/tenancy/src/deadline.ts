export const MAX_TIMER_MS = 2 ** 31 - 1;

/**
 * Settles as `work` does or, if that takes more than `ms`, as `late` does. The work is not stopped.
 */
export function withDeadline<T>(work: Promise<T>, ms: number, late: () => T): Promise<T> {
  let timer: NodeJS.Timeout;
  const deadline = new Promise<void>((resolve) => (timer = setTimeout(resolve, ms)));
  return Promise.race([work, deadline.then(late)]).finally(() => clearTimeout(timer));
}

/** The error for a server that is silent. */
export function noAnswer(ms: number): Error {
  return Object.assign(new Error(`No answer in ${ms} ms`), { code: 'ETIMEDOUT' });
}

export function answerWithin<T>(work: Promise<T>, ms: number): Promise<T> {
  return withDeadline(work, ms, () => {
    throw noAnswer(ms);
  });
}
