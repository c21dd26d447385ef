import { LRUCache } from 'lru-cache';
import type { Instance } from './address-book';

const MAX_ENTRIES = 10_000;

/** Orders instances round-robin, and remembers which have failed. */
export class Rotation {
  readonly #turns = new LRUCache<string, number>({ max: MAX_ENTRIES });
  readonly #failed: LRUCache<string, true>;

  constructor(skipMs: number) {
    this.#failed = new LRUCache({ max: MAX_ENTRIES, ttl: skipMs });
  }

  /** Origins in the order to try them. Those that failed come last, since they may be back. */
  order(group: string, instances: readonly Instance[]): string[] {
    const turn = this.#turns.get(group) ?? 0;
    this.#turns.set(group, turn + 1);
    const ranked = instances.toSorted((a, b) => a.priority - b.priority);
    const live = ranked.filter(({ origin }) => !this.#failed.has(origin));
    const best = live.filter(({ priority }) => priority === live[0]?.priority);
    const rotated = best.slice(turn % (best.length || 1));
    return [...new Set([...rotated, ...live, ...ranked].map(({ origin }) => origin))];
  }

  /** Marks an instance as failed. Returns false if it already was. */
  failed(origin: string): boolean {
    const isNews = !this.#failed.has(origin);
    this.#failed.set(origin, true);
    return isNews;
  }

  answered(origin: string): void {
    this.#failed.delete(origin);
  }
}
