import { outsideContext } from '../context/context';
import type { Pool, PooledConnection } from './pool';

/** A pool that has connections waits this long for one of its own before it takes another's slot. */
export const EVICTION_DELAY_MS = 100;

/** The connections to one server, over all its pools, within one budget. */
export class ServerConnections {
  /** Open, opening or still closing. */
  open = 0;
  /** Least recently used first. */
  readonly idle = new Set<PooledConnection>();
  /** Pools with someone waiting, in the order of their turns. */
  readonly waiting = new Set<Pool>();
  #retry: NodeJS.Timeout | undefined;

  constructor(
    readonly name: string,
    public budget: number,
  ) {}

  /** Serves one waiter of each pool in turn, until none can be served. */
  dispatch(): void {
    // A pool that is added again while the set is iterated comes round again.
    for (const pool of this.waiting) {
      if (!pool.serveNext()) continue;
      this.waiting.delete(pool);
      if (pool.waiting > 0) this.waiting.add(pool);
    }
    if (this.waiting.size === 0 || this.idle.size === 0 || this.#retry) return;
    const retry = (): void => {
      this.#retry = undefined;
      this.dispatch();
    };
    this.#retry = outsideContext(() => setTimeout(retry, EVICTION_DELAY_MS));
  }

  /** Resolves once a slot may be used; nothing if there is none to be had now. */
  takeSlot(mayEvict: boolean): Promise<void> | undefined {
    if (this.open < this.budget) {
      this.open++;
      return Promise.resolve();
    }
    const [oldest] = mayEvict ? this.idle : [];
    return oldest?.pool.evict(oldest);
  }

  freeSlot(): void {
    this.open--;
    this.dispatch();
  }
}
