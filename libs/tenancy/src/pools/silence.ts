// How long one connection has waited for its server, and whether that wait may go on. A statement
// may be silent for hours while the server says that it is working on it. Time is counted in the
// watchdog's ticks, so a blocked event loop is not mistaken for a silent server.

import type { Connection } from '../engines/connection';
import { SUSPECT_AFTER_MS } from './cluster';

export const TICK_MS = 250;
/** How often the server is asked about a statement that is silent. */
const ASK_EVERY_MS = 5_000;
/** How long a statement goes on once it is in doubt. */
const GRACE_MS = 5_000;
/** The same, for one that the server should have cancelled by now. */
const OVERDUE_GRACE_MS = 1_000;

/** What the server said of a statement. `unknown`: it is up, but a pooler hides the backend. */
export type Verdict = 'working' | 'notWorking' | 'unknown';

export class Silence {
  ms = 0;
  #progress: number;
  /** The value of `ms` when the server last accounted for the wait. */
  #accountedAt = 0;
  /** From the start of a probe until one accounts for the wait. */
  #doubt: { since: number; confirmed: boolean } | undefined;

  /** @param timeoutMs The data source's `statementTimeoutMs`. */
  constructor(
    private readonly connection: Connection,
    private readonly timeoutMs = Infinity,
  ) {
    this.#progress = connection.progress;
  }

  /** Counts one tick. Returns whether the server was heard since the last. */
  tick(): boolean {
    const { progress, awaitsAnswer, usable } = this.connection;
    const heard = progress !== this.#progress;
    this.#progress = progress;
    if (awaitsAnswer && !heard) this.ms += TICK_MS;
    else [this.ms, this.#accountedAt, this.#doubt] = [0, 0, undefined];
    return heard && usable;
  }

  /** @param urgent The whole cluster is silent, and a write may be waiting for a new primary. */
  needsProbe(urgent: boolean): boolean {
    if (this.#doubt) return true;
    if (urgent && this.#accountedAt === 0 && this.ms >= SUSPECT_AFTER_MS) return true;
    const isNewlyOverdue = this.#overdue && this.#accountedAt <= this.timeoutMs;
    return isNewlyOverdue || this.ms - this.#accountedAt >= ASK_EVERY_MS;
  }

  /** Puts the wait in doubt, as a probe starts. Returns the function that takes its verdict. */
  ask(): (verdict: Verdict) => void {
    const doubt = (this.#doubt ??= { since: this.ms, confirmed: false });
    return (verdict) => {
      if (this.#doubt !== doubt) return;
      if (verdict === 'notWorking' || (verdict === 'unknown' && this.#overdue))
        doubt.confirmed = true;
      else [this.#accountedAt, this.#doubt] = [this.ms, undefined];
    };
  }

  /** @param quietMs How long all of the cluster's connections have been silent. */
  isTooLong(quietMs: number): boolean {
    if (!this.#doubt) return false;
    const doubtedMs = this.ms - this.#doubt.since;
    if (this.#overdue) return doubtedMs >= OVERDUE_GRACE_MS;
    // A server that answers others may only be too busy to answer the probe.
    return doubtedMs >= GRACE_MS && (this.#doubt.confirmed || quietMs >= GRACE_MS);
  }

  get #overdue(): boolean {
    return this.ms > this.timeoutMs;
  }
}
