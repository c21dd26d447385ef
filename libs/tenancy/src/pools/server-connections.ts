// The connection budget of one server, over all its pools. `open` never exceeds it: at the limit,
// a pool gets room by closing the idle connection that was used least recently.

import { outsideContext } from '../context/context';
import { Cluster } from './cluster';
import { Watchdog } from './watchdog';

/** How long a pool that has connections waits for one of its own before it evicts another pool's. */
export const EVICTION_DELAY_MS = 100;

/** What the budget needs of a pool that has waiters. */
interface WaitingPool {
  readonly waiting: number;
  serveNext(): boolean;
}

/** What it needs of an idle connection. */
interface IdleConnection {
  readonly pool: { evict(connection: IdleConnection): Promise<void> };
}

export class ServerConnections {
  /** Open, opening or still closing. */
  open = 0;
  /** Least recently used first. */
  readonly idle = new Set<IdleConnection>();
  /** Pools that have waiters. The first is served next. */
  readonly waiting = new Set<WaitingPool>();
  readonly cluster = new Cluster();
  readonly watchdog = new Watchdog(this.cluster);
  #retry: NodeJS.Timeout | undefined;

  constructor(
    readonly name: string,
    public budget: number,
  ) {}

  /** Serves one waiter of each pool in turn, until none can be served. */
  dispatch(): void {
    // A pool that is added back goes to the end of the set, and this loop reaches it again.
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

  /** Reserves room for one more connection, and resolves once it is free. Nothing if there is none. */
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
