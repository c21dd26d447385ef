// Remembers which server has been taking a cluster's writes. From that it tells when a primary is
// missing, and which connections a failover has left on the old one. It opens none itself.

import type { ServerStatus, ServerView } from '../engines/server-view';
import type { Target } from './cluster';

/** How long a primary is searched for, after the last sign that one is missing. */
const SEARCH_MS = 60_000;
/** An address that changes its server this often, this quickly, is balancing between peers. */
const BALANCING = { changes: 4, withinMs: 5_000 };

export class PrimaryTracker {
  /** By pool, since a pooler may send each database to another server. */
  readonly #primaries = new WeakMap<Target, string>();
  #last: string | undefined;
  #search: { target: Target; until: number } | undefined;
  #lastReplaced: string | undefined;
  #changedAt: number[] = [];
  #isBalanced = false;

  /** The pool for which a primary is being searched. */
  get searching(): Target | undefined {
    if (this.#search && performance.now() > this.#search.until) this.#search = undefined;
    return this.#search?.target;
  }

  startSearch(target: Target): void {
    this.#search = { target, until: performance.now() + SEARCH_MS };
  }

  stopSearch(): void {
    this.#search = undefined;
  }

  /** The id of the server that last took a pool's writes, as far as `via` lets that be known. */
  primaryFor(target: Target, via: ServerView): string | undefined {
    return this.#primaries.get(target) ?? (via.backend === undefined ? undefined : this.#last);
  }

  /** Notes where a new connection leads. Returns whether that may be a new primary. */
  reached(target: Target, server: ServerView): boolean {
    const known = this.primaryFor(target, server) ?? server.id;
    if (known === server.id && server.writable) this.#note(target, server.id);
    else if (known !== server.id && !server.writable && target.settings.role === 'primary')
      this.startSearch(target);
    return known !== server.id && server.writable;
  }

  /** Notes a server that takes writes. Returns a test for the server that it has replaced. */
  found(target: Target, via: ServerView, status: ServerStatus): (other: ServerView) => boolean {
    const before = this.primaryFor(target, via);
    this.#note(target, status.id);
    this.stopSearch();
    if (before === undefined || before === status.id) return () => false;
    // MySQL does not say that two servers replicate to each other.
    if (!status.system && before !== this.#lastReplaced) this.#countChange();
    this.#lastReplaced = before;
    // Of PostgreSQL's peers, only a standby has the same system.
    const isPeer = ({ system }: ServerView) =>
      this.#isBalanced || (status.hasPeers && !(system && system === status.system));
    return (other) => other.id === before && !isPeer(other);
  }

  #note(target: Target, id: string): void {
    this.#primaries.set(target, id);
    this.#last = id;
  }

  #countChange(): void {
    const now = performance.now();
    this.#changedAt = [...this.#changedAt.filter((at) => now - at < BALANCING.withinMs), now];
    this.#isBalanced ||= this.#changedAt.length >= BALANCING.changes;
  }
}
