// Shares an instance's handlers between tenants, round-robin. Few run at once, so that a backlog does
// not fill the app's pools. A slow one gives up its place, so that it holds up no other tenant.

import { named } from './message-format';
import type { OutboxSettings } from './outbox-options';

const MIN_PLACES = 32;
const MAX_RUNNING = 1_000;
const SLOW_MS = 250;
/** With this many tenants in line, claiming more would only keep messages from other instances. */
const MAX_IN_LINE = 200;

/** One run of a message's handlers. */
export interface Job {
  /** It never rejects. */
  readonly done: Promise<void>;
  giveUp(reason: Error): void;
}

/** A tenant that may have messages to start. */
export interface JobSource {
  readonly canStart: boolean;
}

interface Running {
  readonly job: Job;
  readonly since: number;
  isSlow: boolean;
}

export class Workers {
  /** The first is served next, and then goes to the end. */
  readonly #line = new Map<JobSource, () => Job>();
  /** Oldest first. */
  readonly #running = new Set<Running>();
  readonly #places: number;
  #taken = 0;

  constructor(private readonly settings: OutboxSettings) {
    this.#places = Math.max(MIN_PLACES, 2 * settings.concurrency);
  }

  get isBusy(): boolean {
    return this.#line.size >= MAX_IN_LINE;
  }

  /** Whether a handler is running that will probably end soon. */
  get isWorking(): boolean {
    return this.#taken > 0;
  }

  /** How many are running, slow or not. */
  get size(): number {
    return this.#running.size;
  }

  offer(source: JobSource, start: () => Job): void {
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
        running.job.giveUp(named('HandlerTimeout', why));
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
      this.#line.delete(source);
      if (!source.canStart) continue;
      const job = start();
      const running = { job, since: performance.now(), isSlow: false };
      this.#running.add(running);
      this.#taken++;
      void job.done.then(() => {
        this.#end(running);
        this.#fill();
      });
      if (source.canStart) this.#line.set(source, start);
    }
  }

  #end(running: Running): void {
    if (this.#running.delete(running) && !running.isSlow) this.#taken--;
  }
}
