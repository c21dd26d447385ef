// The end of a move: pause the tenant, copy the last changes, and close the old placement's fence.
// Closing is what commits the move. A pause that gets too long ends before that, and is tried again.
import { setTimeout as sleep } from 'node:timers/promises';
import { withDeadline } from '../deadline';
import type { LiftedConstraint } from '../engines/transfer/transfer-engine';
import { TenancyError } from '../errors';
import { checksumsOfCopy, compare } from './comparing';
import { type Copier, type Round, TooSlow } from './copying';
import type { Numbers } from './numbers';
import { replicasCaughtUp } from './replicas-caught-up';
import type { Route } from './route';
import type { SchemaWatch } from './schema-watch';

const ATTEMPTS = 8;
const BACK_OFF_MS = 250;
const MAX_ROUNDS = 10;
const REPLICA_WAIT_MS = 5_000;
/** The parts of `maxPauseMs` by which the tenant's transactions, the last copy and the fence must be done. */
const [DRAINED_BY, COPIED_BY, CLOSED_BY] = [0.6, 0.8, 0.9];
/** The part of `maxPauseMs` that a comparison of whole tables may take. */
const COMPARING = 0.15;
/** How much longer than `maxPauseMs` the server waits for a mover that has gone silent. */
const GRACE_MS = 2_000;

export interface CutoverTerms {
  readonly id: string;
  readonly maxPauseMs: number;
  readonly signal: AbortSignal;
  /** How long it took to compare whole tables. */
  readonly comparingMs: number;
  readonly lifted: readonly LiftedConstraint[];
  report(step: 'catchingUp' | 'paused'): void;
  readonly watch: SchemaWatch;
}

export class Cutover {
  /** When the last pause began. */
  pausedAt = 0;
  #checksums: string[] | undefined;
  /** The tables differed in a pause, perhaps only for an operator's write that the logs have by now. */
  #mustVerify = false;

  constructor(
    private readonly route: Route,
    private readonly copier: Copier,
    private readonly numbers: Numbers,
    readonly terms: CutoverTerms,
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

  /** The copy's checksums as of the switch. Where the pause had no time for them, it left a snapshot open. */
  async checksums(): Promise<string[]> {
    if (this.#checksums) return this.#checksums;
    return checksumsOfCopy(this.route).finally(() => this.route.target.rollback());
  }

  async #prepare(): Promise<void> {
    const { terms } = this;
    terms.report('catchingUp');
    await terms.watch.requireUnchanged();
    if (!(await this.#oldReplicasCaughtUp(REPLICA_WAIT_MS)))
      throw new TooSlow('a replica of the old placement was behind');
    await this.route.target.schema?.lift(terms.lifted);
    if (this.#mustVerify) await this.copier.verify();
    this.#mustVerify = false;
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const start = performance.now();
      await this.copier.catchUp();
      await this.numbers.catchUp();
      if (performance.now() - start < terms.maxPauseMs / 10) break;
    }
    terms.signal.throwIfAborted();
  }

  async #pause(): Promise<void> {
    const { copier, numbers, terms, route } = this;
    const { source, target, legs } = route;
    const { id, maxPauseMs } = terms;
    this.pausedAt = performance.now();
    const left = (part: number) =>
      Math.max(0, this.pausedAt + maxPauseMs * part - performance.now());
    const tooMuch = (): never => {
      throw new TooSlow('too much had changed');
    };
    const checkTime = () => void (left(COPIED_BY) > 0 || tooMuch());
    /** What runs on the new placement. It goes on if the pause ends early. */
    let running: Promise<unknown> = Promise.resolve();
    const inTime = <T>(work: Promise<T>): Promise<T> => {
      running = work;
      return withDeadline(work, left(COPIED_BY), tooMuch);
    };
    const differs = (error: unknown): never => {
      if (!(error instanceof TenancyError)) throw error;
      this.#mustVerify = true;
      throw new TooSlow('its tables changed during the pause');
    };
    let round: Round | undefined;
    let applied: Promise<void> | undefined;
    try {
      if (!(await source.fence.pause(id, left(DRAINED_BY), maxPauseMs + GRACE_MS)))
        throw new TooSlow("one of the tenant's transactions did not end");
      terms.report('paused');
      if (!(await terms.watch.isAsChecked())) throw new TooSlow('a table had come or gone');
      round = await copier.read(checkTime);
      await inTime((applied = copier.apply(round)));
      await inTime(numbers.pause());
      await inTime(copier.refreshViews());
      await inTime(Promise.resolve(target.schema?.restore(terms.lifted)));

      const hasTime = terms.comparingMs < Math.min(maxPauseMs * COMPARING, left(COPIED_BY) / 2);
      this.#checksums = hasTime ? await inTime(compare(route).catch(differs)) : undefined;
      if (!hasTime) await inTime(target.snapshot(legs.map(({ to }) => to)));
      await source.moves.setCompared(id, hasTime);
      checkTime();
      terms.signal.throwIfAborted();
      if (!(await source.fence.close(id, left(CLOSED_BY))))
        throw new TooSlow('its tables could not all be closed in time');
    } catch (error) {
      if (!(error instanceof TooSlow || source.fence.gaveWay(error))) throw error;
      await source.rollback();
      await applied;
      // It may have read the old placement in the pause that has ended, and so may fail.
      await running.catch(() => undefined);
      await target.rollback();
      if (applied && round) await copier.forget(round.entries);
      throw error instanceof TooSlow ? error : new TooSlow('reading the changes took too long');
    }
    await numbers.finish();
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
}
