// The transaction of `@Transactional`, or a savepoint in one. It takes a lease at its first
// statement. It has one tenant and one data source, and reports success only if the database
// committed.

import { from, isObservable, lastValueFrom, mergeAll, toArray } from 'rxjs';
import type { QueryRunner } from 'typeorm';
import { type Context, runInContext } from '../context/context';
import { callInContext, isGenerator } from '../context/lazy-results';
import {
  type JoinableTransaction,
  outcomeOfFailedCommit,
  type TransactionOutcome,
  TransactionScope,
} from '../context/transaction-scope';
import { withDeadline } from '../deadline';
import { TenancyError } from '../errors';
import { isThenable } from '../maybe-promise';
import { isSameTenant, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { ConnectionSession } from './connection-session';
import type { PinnedDataSource, SessionSource } from './pinned-data-source';
import type { IsolationLevel } from './session';
import { modeFor } from './session-mode';

const SAVEPOINT_WAIT_MS = 60_000;

/** What a transaction shares with its savepoints. */
interface Shared {
  readonly context: Context;
  readonly level: IsolationLevel | undefined;
  snapshot: TenantSnapshot | undefined;
  /**
   * What the context's name stood for at first. Another app in this process may have a namesake.
   */
  source?: SessionSource;
  session?: ConnectionSession;
  runner?: QueryRunner;
  /** Whether the app has been told of a failed statement. */
  sawFailure?: boolean;
  /** A statement, or the commit, met a deadlock or a serialization failure. */
  sawConflict?: boolean;
}

export class Transaction implements JoinableTransaction {
  /** Statements so far that may have written. */
  writes = 0;
  /** Why it can no longer commit. */
  rollbackOnly: { cause: unknown } | undefined;

  readonly #scope: TransactionScope;
  readonly #running = new Set<Promise<unknown>>();
  #begun: Promise<ConnectionSession> | undefined;
  #depth = 0;
  #ended = false;
  #outcome: TransactionOutcome | undefined;
  /**
   * Resolves when the open savepoint ends. Other work waits, or its rollback would undo that too.
   */
  #savepoint: Promise<void> | undefined;
  #freeParent: (() => void) | undefined;

  private constructor(
    private readonly shared: Shared,
    private readonly parent?: Transaction,
  ) {
    this.#scope = new TransactionScope(this, parent && parent.#scope);
  }

  static start(context: Context, level: IsolationLevel | undefined): Transaction {
    return new Transaction({ context, level, snapshot: context.snapshot });
  }

  /** The transaction that injected repositories join in `context`. */
  static in(context: Context | undefined): Transaction | undefined {
    return context?.transactionScope?.joinable as Transaction | undefined;
  }

  get readOnly(): boolean {
    return this.shared.context.readOnly;
  }

  get source(): string {
    return this.shared.context.source;
  }

  get closed(): boolean {
    return this.#ended || this.parent?.closed === true;
  }

  /** Whether it met a deadlock or a serialization failure, and is known to have rolled back. */
  get lostToAnother(): boolean {
    return this.shared.sawConflict === true && this.#outcome === 'rollback';
  }

  isInside(other: Transaction): boolean {
    return this === other || this.parent?.isInside(other) === true;
  }

  /**
   * Whether a pinned data source's statements belong in it. Throws if they are another tenant's.
   */
  covers({ source, snapshot }: PinnedDataSource): boolean {
    this.requireOpen();
    if (snapshot) this.requireTenant(snapshot);
    return source === (this.shared.source ??= source.resolve(this.source, this.shared.context));
  }

  requireTenant(snapshot: TenantSnapshot): void {
    const own = (this.shared.snapshot ??= snapshot);
    if (isSameTenant(own, snapshot)) return;
    throw conflict(
      `Work for the tenant "${snapshot.key}" ran inside a transaction of "${own.key}"`,
    );
  }

  requireLevel(level: IsolationLevel | undefined, caller = 'This call'): void {
    if (level === undefined || level === this.shared.level) return;
    throw conflict(
      `${caller} asked for ${level} inside a transaction that has another isolation level`,
    );
  }

  requireOpen(): void {
    if (!this.closed) return;
    throw new TenancyError(
      'TRANSACTION_CLOSED',
      `Work that ${this.shared.context.caller ?? 'a transaction'} started went on after its transaction had ended. Await it there, move it to afterCommit(), or mark it @Transactional({ propagation: 'none' }).`,
    );
  }

  nested(level: IsolationLevel | undefined, { caller }: Context): Transaction {
    this.requireLevel(level, caller);
    return new Transaction(this.shared, this);
  }

  /** Runs a statement in this transaction, beginning it if that is the first. */
  async perform<T>(
    pinned: PinnedDataSource,
    work: (session: ConnectionSession) => Promise<T>,
  ): Promise<T> {
    this.requireOpen();
    while (this.#savepoint) await this.#awaitSavepoint();
    const running = this.#begin(pinned).then(work);
    this.#running.add(running);
    try {
      return await running;
    } catch (error) {
      this.#noteFailure(error);
      throw error;
    } finally {
      this.#running.delete(running);
    }
  }

  /**
   * Runs `work` in this transaction, and ends that once its value, promise or stream is complete.
   */
  around(context: Context, work: () => unknown): unknown {
    const inside = { ...context, transactionScope: this.#scope };
    const end = (outcome: 'commit' | 'rollback') => runInContext(context, () => this.#end(outcome));
    const fail = (error: unknown): Promise<never> =>
      end('rollback').then(() => {
        throw error;
      });
    const settle = (value: unknown): unknown => {
      if (isGenerator(value))
        return Symbol.asyncIterator in value
          ? iterate(value, end)
          : end('commit').then(() => value);
      if (!isObservable(value)) return end('commit').then(() => value);
      // The values are held back until the commit, so that none reports a success too early.
      const values = lastValueFrom(value.pipe(toArray())).then(settle, fail) as Promise<unknown[]>;
      values.catch(() => undefined);
      return from(values).pipe(mergeAll());
    };
    let result: unknown;
    try {
      result = callInContext(inside, work);
    } catch (error) {
      void end('rollback');
      throw error;
    }
    if (isThenable(result)) return Promise.resolve(result).then(settle, fail);
    if (isObservable(result) || isGenerator(result) || this.#begun) return settle(result);
    // A synchronous method that ran no statement stays synchronous.
    void end('commit').catch(() => undefined);
    return result;
  }

  #noteFailure(error: unknown): void {
    this.shared.sawFailure = true;
    this.shared.sawConflict ||= this.shared.source?.engine.isConflict?.(error);
  }

  async #awaitSavepoint(): Promise<void> {
    await withDeadline(this.#savepoint ?? Promise.resolve(), SAVEPOINT_WAIT_MS, () => {
      throw conflict(
        `A statement waited ${SAVEPOINT_WAIT_MS} ms for a nested transaction beside it`,
      );
    });
    this.requireOpen();
  }

  #begin(pinned: PinnedDataSource): Promise<ConnectionSession> {
    return (this.#begun ??= (
      this.parent ? this.#enter(this.parent, pinned) : this.#connect(pinned)
    ).then(async (session) => {
      await session.begin(
        this.shared.runner as QueryRunner,
        this.parent ? undefined : this.shared.level,
      );
      this.#depth = session.depth;
      return session;
    }));
  }

  #connect(pinned: PinnedDataSource): Promise<ConnectionSession> {
    const { context } = this.shared;
    const session = new ConnectionSession(pinned, modeFor(context), context);
    Object.assign(this.shared, { session, runner: pinned.runnerFor(session) });
    return Promise.resolve(session);
  }

  async #enter(parent: Transaction, pinned: PinnedDataSource): Promise<ConnectionSession> {
    while (parent.#savepoint) await parent.#awaitSavepoint();
    parent.#savepoint = new Promise((resolve) => {
      this.#freeParent = () => resolve((parent.#savepoint = undefined));
    });
    await Promise.allSettled(parent.#running);
    parent.requireOpen();
    return parent.#begin(pinned);
  }

  async #end(wanted: 'commit' | 'rollback'): Promise<void> {
    if (this.#ended) return;
    this.#ended = true;
    let outcome: TransactionOutcome = 'rollback';
    try {
      if (this.#running.size > 0) await Promise.allSettled(this.#running);
      if (wanted === 'commit') {
        await this.#commit();
        outcome = 'commit';
      }
    } catch (error) {
      this.#noteFailure(error);
      outcome = outcomeOfFailedCommit(error);
      // A subscriber may have thrown after the database committed.
      if (outcome === 'rollback' && this.#depth > (this.shared.session?.depth ?? 0))
        outcome = 'commit';
      throw error;
    } finally {
      if (!this.parent?.closed) await this.#rollBackTo(this.#depth - 1);
      this.#freeParent?.();
      if (!this.parent) await this.shared.session?.release();
      await this.#scope.end((this.#outcome = outcome));
    }
  }

  async #commit(): Promise<void> {
    this.parent?.requireOpen();
    const session = await this.#begun?.catch(
      (cause: unknown) => void (this.rollbackOnly ??= { cause }),
    );
    await this.#rollBackTo(this.#depth);
    if (!this.rollbackOnly && session?.lost && !this.shared.sawFailure) {
      const cause = new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        `The transaction of ${this.shared.context.caller} lost its connection before COMMIT, and nothing was saved. Try again.`,
      );
      this.rollbackOnly = { cause };
      throw cause;
    }
    if (this.rollbackOnly || session?.lost) {
      throw new TenancyError(
        'TRANSACTION_ABORTED',
        `The transaction of ${this.shared.context.caller} was rolled back, because a part of it had failed. Let that error through, or run the part under propagation 'nested'.`,
        this.rollbackOnly,
      );
    }
    await session?.commit();
    if (this.parent) this.parent.writes += this.writes;
  }

  /**
   * Rolls back all that is deeper than `depth`, also savepoints that un-awaited work has left open.
   */
  async #rollBackTo(depth: number): Promise<void> {
    const { session } = this.shared;
    if (!session || this.#depth === 0) return;
    try {
      while (session.depth > depth) await session.rollback();
    } catch (cause) {
      // The caller gets the first error, not this one; the pool resets or drops the connection.
      this.rollbackOnly ??= { cause };
      if (this.parent) this.parent.rollbackOnly ??= { cause };
    }
  }
}

async function* iterate(
  steps: AsyncGenerator,
  end: (outcome: 'commit' | 'rollback') => Promise<void>,
): AsyncGenerator {
  try {
    return (yield* steps) as unknown;
  } catch (error) {
    await end('rollback');
    throw error;
  } finally {
    await end('commit');
  }
}

function conflict(what: string): TenancyError {
  return new TenancyError(
    'TRANSACTION_CONFLICT',
    `${what}. Give it a transaction of its own with @Transactional({ propagation: 'requiresNew' }).`,
  );
}
