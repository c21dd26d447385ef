// Decides whether a replica follows the current primary, as opposed to an earlier one or none. A
// position alone cannot tell: after a promotion, two histories go on from the same point.

import type { Engine } from '../engines/engine';
import type { HistoryProof, ServerStatus } from '../engines/server-view';

/** A server at one check. */
export interface Observed extends ServerStatus {
  /** Empty if unknown. */
  readonly position: string;
  /** The timeline that `position` is on, if the server follows the primary. */
  readonly followed: number | undefined;
}

/** Further questions, for the rare check that needs them. */
export interface Questions {
  primaryPosition(): Promise<string>;
  writeProof(): Promise<HistoryProof | undefined>;
  hasProof(proof: HistoryProof): Promise<boolean | undefined>;
}

const OTHER_HISTORY = 'it does not follow the current primary';
const PROMOTED = 'it takes writes of its own, and replays none';

/** What is known of one replica under one primary. A new primary gets a new one. */
export class Following {
  /** The primary's first position. A replica that has replayed a later one follows it. */
  #start: string | undefined;
  #hasAdvanced = false;
  #proof: HistoryProof | undefined;
  /** The replica's id, when it was seen to have the proof. */
  #provenFor: string | undefined;
  #wasReadOnly = false;

  /** @param afterPromotion This process has seen another primary before. */
  constructor(
    private readonly engine: Engine,
    private readonly questions: Questions,
    private readonly afterPromotion: boolean,
  ) {}

  /** Records a position of the primary, and later that the replica has replayed it. */
  sampled(position: string, replayed: boolean): void {
    this.#start ??= position;
    this.#hasAdvanced ||= replayed && position !== this.#start;
  }

  /** Why the replica must not serve, if so. `primary` is the last one that answered. */
  async problemWith(replica: Observed, primary: Observed | undefined): Promise<string | undefined> {
    const isPeer = replica.hasPeers && replica.replaying === undefined;
    if (replica.id === primary?.id || isPeer) return undefined;
    // MySQL does not say whether it replays, but a promotion turns read_only off.
    const wasPromoted = this.#wasReadOnly && replica.writable && !replica.replaying;
    this.#wasReadOnly ||= !replica.writable;
    if (replica.replaying === false || wasPromoted) return PROMOTED;
    if (!primary) return undefined;
    if (replica.system && primary.system && replica.system !== primary.system) return OTHER_HISTORY;
    const follows =
      primary.timeline && replica.timeline !== primary.timeline
        ? await this.#isOnTimeline(replica, primary.timeline)
        : await this.#isWithin(replica, primary);
    return follows ? undefined : OTHER_HISTORY;
  }

  /** A replica tells of its new timeline only minutes later, so it is asked for a proof instead. */
  async #isOnTimeline({ id, timeline = 1 }: Observed, wanted: number): Promise<boolean> {
    if (timeline > wanted) return false;
    if (wanted === 1 || this.#provenFor === id) return true;
    this.#proof ??= await this.questions.writeProof();
    if (this.#proof && (await this.questions.hasProof(this.#proof))) this.#provenFor = id;
    return this.#provenFor === id;
  }

  /** Until a replica is seen to advance, it may have nothing that the primary lacks. */
  async #isWithin(replica: Observed, primary: Observed): Promise<boolean> {
    if (this.#hasAdvanced || !replica.position || !primary.position) return true;
    const has = (one: string, other: string) => this.engine.hasReplayed?.(one, other) === true;
    // Without timelines, one that is behind may be waiting for the old primary.
    if (this.afterPromotion && !primary.timeline && !has(replica.position, primary.position))
      return false;
    if (has(primary.position, replica.position)) return true;
    const latest = await this.questions.primaryPosition();
    return !latest || has(latest, replica.position);
  }
}
