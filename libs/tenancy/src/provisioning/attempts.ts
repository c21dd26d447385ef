// Runs work that must succeed once. Callers share a running attempt, and a failed one is tried
// again only after a pause that grows.

import { outsideContext } from '../context/context';

const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 5_000;

interface Attempt {
  outcome: Promise<void>;
  failures: number;
  retryAt: number;
}

const SUCCEEDED: Attempt = { outcome: Promise.resolve(), failures: 0, retryAt: Infinity };

export class Attempts {
  readonly #byKey = new Map<string, Attempt>();

  run(key: string, work: () => Promise<unknown>): Promise<void> {
    const last = this.#byKey.get(key);
    if (last && Date.now() < last.retryAt) return last.outcome;
    const failures = last?.failures ?? 0;
    const outcome = outsideContext(work).then(
      () => {
        if (this.#byKey.get(key) === attempt) this.succeeded(key);
      },
      (error: unknown) => {
        attempt.failures++;
        attempt.retryAt = Date.now() + Math.min(FIRST_RETRY_MS * 2 ** failures, LAST_RETRY_MS);
        throw error;
      },
    );
    const attempt: Attempt = { outcome, failures, retryAt: Infinity };
    this.#byKey.set(key, attempt);
    return outcome;
  }

  /** Whether the work has been tried. */
  has(key: string): boolean {
    return this.#byKey.has(key);
  }

  succeeded(key: string): void {
    this.#byKey.set(key, SUCCEEDED);
  }

  forget(key: string): void {
    this.#byKey.delete(key);
  }
}
