// One tenant's part of a relay's work: the topics that have messages due, and the messages that this
// instance has claimed. It claims only what it will soon have handled, and leaves the rest to others.

import type { Queue, StoredMessage } from '../../engines/outbox/rows';

/** How long the messages that are claimed ahead should take to handle. */
const AHEAD_MS = 250;
const MAX_AHEAD = 500;
/** After this many failures the tenant rests, so that they take neither the log nor the processor. */
const FAILURES_BEFORE_REST = 100;
const REST_MS = 1_000;

export class Backlog {
  readonly topics = new Set<string>();
  /** Claimed, and not started. */
  waiting: StoredMessage[] = [];
  running = 0;

  /** How many messages it may have at once. */
  #window: number;
  #handled = 0;
  #measuredAt = performance.now();
  #failures = 0;
  #restsUntil = 0;

  constructor(
    readonly tenant: string,
    private readonly concurrency: number,
  ) {
    this.#window = 2 * concurrency;
  }

  get isEmpty(): boolean {
    return this.topics.size + this.waiting.length + this.running === 0 && !this.#isResting;
  }

  get canStart(): boolean {
    return this.waiting.length > 0 && this.running < this.concurrency;
  }

  /** Counts a message that it has got past, for its rate. */
  countHandled(count = 1): void {
    this.#handled += count;
  }

  countFailure(): void {
    if (++this.#failures % FAILURES_BEFORE_REST === 0) this.#restsUntil = Date.now() + REST_MS;
  }

  /**
   * What to claim now, which takes those topics off its list.
   * @param most How many messages the claim has room for. It gets its least window all the same.
   */
  takeWanted(most: number): (Queue & { count: number })[] {
    const held = this.waiting.length + this.running;
    if (this.topics.size === 0 || held > this.#window / 2 || this.#isResting) return [];
    const now = performance.now();
    const byRate = (this.#handled * AHEAD_MS) / (now - this.#measuredAt || 1);
    const least = 2 * this.concurrency;
    this.#window = Math.max(least, Math.min(byRate, 4 * this.#window, MAX_AHEAD));
    [this.#handled, this.#measuredAt] = [0, now];
    const room = Math.floor(Math.min(this.#window - held, Math.max(most, least - held)));
    const topics = [...this.topics].slice(0, Math.max(room, 0));
    for (const topic of topics) this.topics.delete(topic);
    const count = Math.floor(room / topics.length);
    return topics.map((topic) => ({ tenant: this.tenant, topic, count }));
  }

  get #isResting(): boolean {
    return Date.now() < this.#restsUntil;
  }
}
