// The end of a move: pause the tenant, copy the last changes, and close the old placement's fence.
// Closing is what commits the move. A pause that gets too long ends before that, and is tried again.

import { setTimeout as sleep } from 'node:timers/promises';
import { withDeadline } from '../deadline';
import { TenancyError } from '../errors';
import { type Copier, type Round, TooSlow } from './copying';
import { replicasCaughtUp } from './replicas-caught-up';
import type { Route } from './route';

const ATTEMPTS = 8;
const BACK_OFF_MS = 250;
const MAX_ROUNDS = 10;
const REPLICA_WAIT_MS = 5_000;
/** The parts of `maxPauseMs` by which the tenant's transactions, and the last copy, must have ended. */
const [DRAINED_BY, COPIED_BY] = [0.6, 0.8];
/** How much longer than `maxPauseMs` the server waits for a mover that has gone silent. */
const GRACE_MS = 2_000;

export interface CutoverTerms {
  readonly id: string;
  readonly maxPauseMs: number;
  readonly signal: AbortSignal;
  report(step: 'catchingUp' | 'paused'): void;
  /** Throws if the move may not go on. */
  check(): Promise<void>;
}

export class Cutover {
  /** When the last pause began. */
  pausedAt = 0;

  constructor(
    private readonly route: Route,
    private readonly copier: Copier,
    private readonly terms: CutoverTerms,
  ) {}

  /** Resolves once the fence is closed. */
  async run(): Promise<void> {
    const { terms, route } = this;
    let reason = '';
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      await sleep(attempt * BACK_OFF_MS, undefined, { signal: terms.signal });
      try {
        await this.#prepare();
        return await this.#pause();
      } catch (error) {
        if (!(error instanceof TooSlow)) throw error;
        reason = error.message;
      }
    }
    const { source, placement } = route.source.pinned;
    throw new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      `The move of the tenant "${placement.tenantId}" in the data source "${source.name}" gave up after ${ATTEMPTS} tries to pause it for at most ${terms.maxPauseMs} ms. At the last, ${reason}. The tenant stays where it is. Try at a quieter time, or raise maxPauseMs.`,
    );
  }

  async #prepare(): Promise<void> {
    const { terms } = this;
    terms.report('catchingUp');
    await terms.check();
    if (!(await this.#oldReplicasCaughtUp(REPLICA_WAIT_MS)))
      throw new TooSlow('a replica of the old placement was behind');
    await this.#advanceSequences('both');
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const start = performance.now();
      await this.copier.catchUp();
      if (performance.now() - start < terms.maxPauseMs / 10) break;
    }
    terms.signal.throwIfAborted();
  }

  async #pause(): Promise<void> {
    const { copier, terms } = this;
    const { source, target } = this.route;
    const { id, maxPauseMs } = terms;
    this.pausedAt = performance.now();
    const left = (part: number) =>
      Math.max(0, this.pausedAt + maxPauseMs * part - performance.now());
    const tooMuch = (): never => {
      throw new TooSlow('too much had changed');
    };
    let round: Round | undefined;
    let applied: Promise<void> | undefined;
    try {
      if (!(await source.fence.pause(id, left(DRAINED_BY), maxPauseMs + GRACE_MS)))
        throw new TooSlow("one of the tenant's transactions did not end");
      terms.report('paused');
      const checkTime = () => void (left(COPIED_BY) > 0 || tooMuch());
      round = await copier.read(checkTime);
      if (target.sequences.isQuick) await this.#advanceSequences('counters');
      applied = copier.apply(round);
      await withDeadline(applied, left(COPIED_BY), tooMuch);
      checkTime();
      terms.signal.throwIfAborted();
      if (!(await source.fence.close(id, left(1)))) throw new TooSlow('a table stayed locked');
    } catch (error) {
      if (!(error instanceof TooSlow || source.fence.gaveWay(error))) throw error;
      await source.rollback();
      await applied;
      if (applied && round) await copier.forget(round.entries);
      throw error instanceof TooSlow ? error : new TooSlow('reading the changes took too long');
    }
    await this.#oldReplicasCaughtUp(left(1));
  }

  /**
   * An instance that has not heard of the move learns of it from the fence on its replica. On the
   * same server, a consistency token does that too.
   */
  async #oldReplicasCaughtUp(ms: number): Promise<boolean> {
    const { source, target } = this.route;
    const staysOnServer =
      source.pinned.placement.primary.server === target.pinned.placement.primary.server;
    return staysOnServer || replicasCaughtUp(source.pinned, { ms });
  }

  async #advanceSequences(by: 'counters' | 'both'): Promise<void> {
    const { source, target, legs } = this.route;
    const values = await source.sequences.read(
      legs.map(({ from }) => from),
      by,
    );
    await target.sequences.advance(
      legs.map(({ to }) => to),
      values,
    );
  }
}
