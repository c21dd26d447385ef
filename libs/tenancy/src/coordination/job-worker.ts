// One call's part in a run that instances share: it claims tenants, works on them, and waits until
// the whole run is over, so that it can take over from an instance that dies.

import { randomBytes } from 'node:crypto';
import { withDeadline } from '../deadline';
import type { SharedState } from '../tenants/shared-state';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { type Claimant, isLive, isOver, type JobRun, newRun, withClaim } from './job-run';

const POLL_MS = 250;
/** Keys that are read beyond those needed, since other instances take some of them. */
const READ_AHEAD = 100;
/** How long the shared state may be out of reach before the call gives up. */
const OUTAGE_MS = 60_000;

export interface JobPlan {
  /** The job's id in the shared state. */
  readonly job: string;
  readonly concurrency: number;
  readonly windowMs: number;
  readonly leaseMs: number;
  /** The last run in which this process took part. Another call from it means another run. */
  readonly lastRun: string | undefined;
  readonly shutdown: AbortSignal;
  /** It never rejects. */
  readonly work: (key: string) => Promise<void>;
}

export class JobWorker {
  /** The id of the run, once the call has joined or started one. */
  runId: string | undefined;

  readonly #id = randomBytes(8).toString('hex');
  readonly #calledAt = performance.now();
  readonly #started = new Map<string, boolean>();
  readonly #running = new Set<Promise<void>>();
  #tenants: ReturnType<TenantRegistry['every']> | undefined;
  #upcoming: string[] = [];
  #hasSeenAll = false;
  #cursor = '';
  #onEnd = (): void => undefined;

  constructor(
    private readonly registry: TenantRegistry,
    private readonly state: SharedState,
    private readonly plan: JobPlan,
  ) {}

  /** Resolves to whether the run is over. It is not if this process shuts down first. */
  async run(): Promise<boolean> {
    const { shutdown, leaseMs } = this.plan;
    let lastContact = performance.now();
    try {
      for (;;) {
        const oneEnded = new Promise<void>((resolve) => (this.#onEnd = resolve));
        const wasIdle = this.#running.size === 0;
        try {
          const run = await this.#claim();
          lastContact = performance.now();
          if (!run || run.id !== this.runId || isOver(run)) return true;
          if (this.#isShortOfKeys(run)) continue;
        } catch (error) {
          if (performance.now() - lastContact > OUTAGE_MS) throw error;
        }
        if (shutdown.aborted && wasIdle && this.#running.size === 0) return false;
        await withDeadline(oneEnded, Math.min(POLL_MS, leaseMs / 4), () => undefined);
      }
    } finally {
      await Promise.all(this.#running);
    }
  }

  get #capacity(): number {
    return this.plan.shutdown.aborted ? 0 : this.plan.concurrency;
  }

  /** Others have moved the cursor past the keys that this call had read. */
  #isShortOfKeys(run: JobRun): boolean {
    return !run.isAtEnd && (run.claims[this.#id]?.keys.length ?? 0) < this.#capacity;
  }

  async #claim(): Promise<JobRun | undefined> {
    await this.#readAhead();
    const claimant: Claimant = {
      id: this.#id,
      leaseMs: this.plan.leaseMs,
      capacity: this.#capacity,
      started: this.#started,
      upcoming: this.#upcoming,
      hasSeenAll: this.#hasSeenAll,
    };
    const run = await this.state.change<JobRun>('job', this.plan.job, (stored, now) => {
      const current = this.runId ? stored : this.#joinOrStart(stored, now);
      const isOurs = current && current.id === (this.runId ?? current.id);
      return isOurs ? withClaim(current, claimant, now) : stored;
    });
    this.runId ??= run?.id;
    if (!run || run.id !== this.runId) return run;
    this.#cursor = run.cursor;
    const keys = run.claims[this.#id]?.keys ?? [];
    for (const [key, hasEnded] of this.#started)
      if (hasEnded && !keys.includes(key)) this.#started.delete(key);
    for (const key of keys) if (!this.#started.has(key)) this.#start(key);
    return run;
  }

  #joinOrStart(last: JobRun | undefined, now: number): JobRun {
    const { windowMs, lastRun } = this.plan;
    // An outage may have held this call up.
    const calledAt = now - (performance.now() - this.#calledAt);
    const isRecent = last && calledAt - last.startedAt < windowMs && last.id !== lastRun;
    return last && (isRecent || isLive(last, now)) ? last : newRun(this.#id, now);
  }

  async #readAhead(): Promise<void> {
    this.#upcoming = this.#upcoming.filter((key) => key > this.#cursor);
    try {
      while (!this.#hasSeenAll && this.#upcoming.length < this.#capacity + READ_AHEAD) {
        this.#tenants ??= this.registry.every({ status: 'active', byId: true });
        const { done, value } = await this.#tenants.next();
        if (done) this.#hasSeenAll = true;
        else if (value.key > (this.#upcoming.at(-1) ?? this.#cursor))
          this.#upcoming.push(value.key);
      }
    } catch (error) {
      // A stream that has failed says that it is done.
      this.#tenants = undefined;
      throw error;
    }
  }

  #start(key: string): void {
    this.#started.set(key, false);
    const running: Promise<void> = this.plan.work(key).then(() => {
      this.#started.set(key, true);
      this.#running.delete(running);
      this.#onEnd();
    });
    this.#running.add(running);
  }
}
