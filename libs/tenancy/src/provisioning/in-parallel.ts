import pLimit from 'p-limit';

/**
 * Maps `items`, `concurrency` at a time. The first runs alone: it may install shared extensions.
 */
export async function inParallel<T, R>(
  items: readonly T[],
  concurrency: number,
  work: (item: T) => Promise<R>,
): Promise<R[]> {
  if (items.length === 0) return [];
  const limit = pLimit(concurrency);
  const first = await work(items[0] as T);
  const rest = await Promise.allSettled(items.slice(1).map((item) => limit(work, item)));
  return [
    first,
    ...rest.map((outcome) => {
      if (outcome.status === 'rejected') throw outcome.reason;
      return outcome.value;
    }),
  ];
}
