/**
 * Runs `work` for each item of a stream, `concurrency` at a time, and reads no further ahead. After
 * a failure it starts no more, and rejects once the running work has ended.
 */
export async function eachInParallel<T>(
  items: AsyncIterable<T>,
  concurrency: number,
  work: (item: T) => Promise<unknown>,
): Promise<void> {
  const running = new Set<Promise<void>>();
  const failures: unknown[] = [];
  let onEnd = (): void => undefined;
  try {
    for await (const item of items) {
      const task: Promise<void> = work(item)
        .catch((error: unknown) => failures.push(error))
        .then(() => {
          running.delete(task);
          onEnd();
        });
      running.add(task);
      if (running.size >= concurrency) await new Promise<void>((resolve) => (onEnd = resolve));
      if (failures.length > 0) break;
    }
  } finally {
    await Promise.all(running);
  }
  if (failures.length > 0) throw failures[0];
}
