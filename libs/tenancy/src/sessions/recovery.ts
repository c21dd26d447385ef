// Decides whether a session's failed statement is sent again on another lease. It is only if it ran
// under a read-only binding or was refused for a move, so no write is ever repeated. A transaction
// starts over with it only while the app has had no answer from that transaction.

import { setTimeout as sleep } from 'node:timers/promises';
import type { QueryRunner } from 'typeorm';
import type { SessionFailure } from './failures';
import type { Lease } from './lease';
import { delayForMove, mayHaveRunInPart, mayMeanMove } from './move-refusals';
import type { SessionSource } from './pinned-data-source';
import type { IsolationLevel } from './session';

/** One start of a transaction. */
export interface Begun {
  readonly runner: QueryRunner;
  readonly level: IsolationLevel | undefined;
  /** The app has had an answer from it. */
  seen: boolean;
  /** It has started over, so what was still on its way is sent again. */
  abandoned?: boolean;
  /** Settles once it is known whether a refusal makes it start over. */
  deciding?: Promise<unknown>;
  /** The connection's `progress` after BEGIN, if the app holds its client. */
  progress?: number;
}

/** What a statement has been through. */
export interface Tries {
  /** It has been sent again for another cause than a move. That happens once. */
  readonly resent?: boolean;
  /** When a move first held it up. */
  readonly heldAt?: number;
}

/** A statement that failed. */
export interface Failed {
  readonly error: unknown;
  readonly sql: string;
  readonly lease: Lease;
  readonly begun: Begun | undefined;
  /** Its connection had state of earlier statements, which another would lack. */
  readonly hadState: boolean;
  readonly tries: Tries;
}

/** To be called once the lease is released. It resolves when the statement may be sent again. */
export type Resend = () => Promise<Tries>;

/** What recovery needs of its session. */
export interface RecoveringSession {
  readonly inTransaction: boolean;
  /** It has been released, or is in the middle of a BEGIN. */
  readonly isFixed: boolean;
  giveUp(lease: Lease): void;
  beginAgain(begun: Begun): Promise<void>;
  moveToPrimary(): void;
}

export class Recovery {
  /** The server of a replica that has just lost the session's connection. */
  failedReplica: string | undefined;
  needsPrimary = false;
  /** A transaction is starting over. If that fails, all but a rollback gets its error. */
  restart: Promise<void> | undefined;
  /** The open transaction, while it may start over. */
  begun: Begun | undefined;
  /** The lease whose client the app has been given. */
  exposed: Lease | undefined;

  constructor(
    private readonly source: SessionSource,
    private readonly session: RecoveringSession,
  ) {}

  /** Keeps the open transaction from starting over. */
  keepTransaction(): void {
    if (this.begun) this.begun.seen = true;
    this.begun = undefined;
  }

  /** The transaction that a statement is sent in. The app may have used it through its client. */
  begunOn({ connection }: Lease): Begun | undefined {
    const { begun } = this;
    if (begun?.progress === undefined) return begun;
    begun.seen ||= begun.progress !== connection.progress;
    begun.progress = undefined;
    return begun;
  }

  /** Gives up the lease if another may do better. Otherwise, resolves to the failure to report. */
  async decide(
    { error, sql, lease, begun, hadState, tries }: Failed,
    failure: SessionFailure | undefined,
  ): Promise<Resend | SessionFailure | undefined> {
    const { source, session } = this;
    const { heldAt = performance.now() } = tries;
    const deciding =
      lease.terms.snapshot && mayMeanMove(source, failure, error)
        ? delayForMove(source, lease.terms, failure, performance.now() - heldAt)
        : undefined;
    if (begun) begun.deciding ??= deciding;
    const delay = deciding && (await deciding);
    // The statement that has aborted the transaction may be about to start it over.
    if (failure === 'aborted' && begun) await begun.deciding;
    if (begun?.abandoned) return () => Promise.resolve(tries);

    const isFree = !session.isFixed && (!session.inTransaction || begun?.seen === false);
    if (isFree && delay !== undefined && !hadState && !mayHaveRunInPart(source, sql, error)) {
      if (lease.terms.replica && failure === 'moved') this.needsPrimary = true;
      return this.#startOver(lease, begun, sleep(delay), { ...tries, heldAt });
    }
    if (isFree && !tries.resent && this.#chooseAnother(lease, failure))
      return this.#startOver(lease, begun, Promise.resolve(), { ...tries, resent: true });
    if (begun) begun.seen = true;
    return delay !== undefined && failure !== 'paused' ? 'moved' : failure;
  }

  /** Has the tenant looked for after a refusal that is not retried, so that the app's next try works. */
  notice({ terms: { snapshot, replica } }: Lease, error: unknown): void {
    const { source } = this;
    if (snapshot && source.engine.classify(error) === 'moved')
      void source.locate(snapshot, replica ? 'moved' : 'closed');
  }

  /** Changes what the next lease is asked for, if a read-only one has failed where another may not. */
  #chooseAnother(
    { terms: { mode, replica } }: Lease,
    failure: SessionFailure | undefined,
  ): boolean {
    if (mode === 'readWrite') return false;
    if (failure === 'readOnly' && mode === 'splitRead') this.session.moveToPrimary();
    else if (failure === 'lost') this.failedReplica = replica?.server;
    else if (failure === 'needsPrimary' && replica) this.needsPrimary = true;
    else return false;
    return true;
  }

  /** Gives up the lease and, after `wait`, begins its transaction anew. Other statements wait too. */
  #startOver(lease: Lease, begun: Begun | undefined, wait: Promise<void>, tries: Tries): Resend {
    // The app's client must not reach the connection's next user.
    if (lease === this.exposed) lease.discard();
    this.session.giveUp(lease);
    if (!begun) return () => wait.then(() => tries);
    begun.abandoned = true;
    const restart = (this.restart = wait
      .then(() => this.session.beginAgain(begun))
      .then(() => (this.restart = undefined)));
    return () => restart.then(() => tries);
  }
}
