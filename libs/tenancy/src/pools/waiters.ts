// The statements that wait for one pool's connections. Tenants are served round-robin, so that one
// tenant's queue does not delay the others.

import type { Claimant } from './affinity';

const MAX_PER_TENANT = 50_000;

export interface Waiter<T> extends Claimant {
  readonly since: number;
  readonly timer: NodeJS.Timeout;
  resolve(granted: T | Promise<T>): void;
  reject(error: Error): void;
}

export class Waiters<T> {
  size = 0;
  /** Each tenant's waiters. The first tenant is served next, and then goes to the end. */
  readonly #queues = new Map<string, Set<Waiter<T>>>();

  /**
   * @param exhausted Makes the error for a statement that gets no connection.
   * @param onEmpty Called when the last waiter has left.
   */
  constructor(
    private readonly timeoutMs: number,
    private readonly exhausted: (how: string) => Error,
    private readonly onEmpty: () => void,
  ) {}

  /** Each tenant's queue, in the order of their turns. None is empty. */
  get queues(): Iterable<Set<Waiter<T>>> {
    return this.#queues.values();
  }

  add({ tenantKey, schema }: Claimant): Promise<T> {
    const queue = this.#queues.get(tenantKey) ?? new Set();
    if (queue.size >= MAX_PER_TENANT) throw this.exhausted(`for ${queue.size} waiting statements`);
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        this.#remove(waiter);
        reject(this.exhausted(`within ${this.timeoutMs} ms`));
      }, this.timeoutMs);
      const waiter: Waiter<T> = { tenantKey, schema, since: Date.now(), timer, resolve, reject };
      this.#queues.set(tenantKey, queue.add(waiter));
      this.size++;
    });
  }

  serve(waiter: Waiter<T>, granted: T | Promise<T>): void {
    this.#remove(waiter);
    const queue = this.#queues.get(waiter.tenantKey);
    if (queue && this.#queues.delete(waiter.tenantKey)) this.#queues.set(waiter.tenantKey, queue);
    waiter.resolve(granted);
  }

  rejectAll(reason: Error): void {
    for (const queue of this.#queues.values()) {
      for (const waiter of queue) {
        this.#remove(waiter);
        waiter.reject(reason);
      }
    }
  }

  #remove(waiter: Waiter<T>): void {
    clearTimeout(waiter.timer);
    const queue = this.#queues.get(waiter.tenantKey);
    queue?.delete(waiter);
    if (queue?.size === 0) this.#queues.delete(waiter.tenantKey);
    if (--this.size === 0) this.onEmpty();
  }
}
