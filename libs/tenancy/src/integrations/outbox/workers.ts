// Shares an instance's handlers between tenants, round-robin. Few run at once, so that a backlog does
// not fill the app's pools. A slow one gives up its place, so that it holds up no other tenant.

import { named } from './message-format';
import type { OutboxSettings } from './outbox-options';

const MIN_PLACES = 32;
const MAX_RUNNING = 1_000;
const SLOW_MS = 250;
/** With this many tenants in line, claiming more would only keep messages from other instances. */
const MAX_IN_LINE = 200;
/** Handlers that never wait would otherwise keep requests, and the next claim, from the event loop. */
const STARTS_PER_TURN = 200;

export type GiveUp = (reason: Error) => void;
/** Starts a message's handlers. It calls `onEnd` when they have ended, and never before it returns. */
type Start = (onEnd: () => void) => GiveUp;

/** A tenant that may have messages to start. */
export interface JobSource {
  readonly canStart: boolean;
}

interface Running {
  readonly giveUp: GiveUp;
  readonly since: number;
  isSlow: boolean;
}

export class Workers {
  /** The first is served next, and then goes to the end. */
  readonly #line = new Map<JobSource, Start>();
  /** Oldest first. */
  readonly #running = new Set<Running>();
  readonly #places: number;
  #taken = 0;
  #starts = 0;

  constructor(private readonly settings: OutboxSettings) {
    this.#places = Math.max(MIN_PLACES, 2 * settings.concurrency);
  }

  get isBusy(): boolean {
    return this.#line.size >= MAX_IN_LINE;
  }

  /** Whether a handler is running that will probably end soon. */
  get isWorking(): boolean {
    return this.#taken > 0 || this.#starts === STARTS_PER_TURN;
  }

  /** How many are running, slow or not. */
  get size(): number {
    return this.#running.size;
  }

  offer(source: JobSource, start: Start): void {
    if (source.canStart) this.#line.set(source, start);
    this.#fill();
  }

  /** Looks for handlers that are slow, or over their time. This saves a timer for each. */
  tick(): void {
    const { handlerTimeoutMs } = this.settings;
    const now = performance.now();
    for (const running of this.#running) {
      if (now - running.since >= handlerTimeoutMs) {
        this.#end(running);
        const why = `The handler did not finish in ${handlerTimeoutMs} ms`;
        running.giveUp(named('HandlerTimeout', why));
      } else if (now - running.since >= SLOW_MS && !running.isSlow) {
        running.isSlow = true;
        this.#taken--;
      }
    }
    this.#fill();
  }

  #fill(): void {
    // A tenant that is put back goes to the end of the map, and this loop reaches it again.
    for (const [source, start] of this.#line) {
      if (this.#taken >= this.#places || this.#running.size >= MAX_RUNNING) return;
      if (this.#starts === STARTS_PER_TURN) return;
      this.#line.delete(source);
      if (!source.canStart) continue;
      if (++this.#starts === STARTS_PER_TURN) setImmediate(() => this.#resume());
      const onEnd = (): void => {
        this.#end(running);
        this.#fill();
      };
      const running = { giveUp: start(onEnd), since: performance.now(), isSlow: false };
      this.#running.add(running);
      this.#taken++;
      if (source.canStart) this.#line.set(source, start);
    }
  }

  #resume(): void {
    this.#starts = 0;
    this.#fill();
  }

  #end(running: Running): void {
    if (this.#running.delete(running) && !running.isSlow) this.#taken--;
  }
}
