// A session with a lease of its own, which it acquires at its first statement and keeps until it is
// released. Every statement holds the lease while it runs. A statement is sent a second time only
// if it ran under a read-only binding or was refused for a move, so no write is ever repeated.

import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  type QueryRunner,
  QueryRunnerAlreadyReleasedError,
  TransactionNotStartedError,
} from 'typeorm';
import { type Context, currentContext } from '../context/context';
import type { Binding } from '../engines/connection';
import { firstWord, hasSeveralStatements, mayWrite, takesLocks } from '../engines/statements';
import { transactionControlOf } from '../engines/transaction-control';
import type { MaybePromise } from '../maybe-promise';
import { acquireLease, checkTenant } from './acquire-lease';
import { type SessionFailure, translateFailure, withSource } from './failures';
import type { Lease } from './lease';
import { commitsInParts, delayForMove, mayMeanMove } from './moves';
import type { PinnedDataSource } from './pinned-data-source';
import { recordWrite } from './read-your-writes';
import { recordRouting, type RoutingInfo } from './routing-info';
import type { IsolationLevel, Session, Statement } from './session';
import type { SessionMode } from './session-mode';

/** How a transaction was begun. It may start over on another lease while it has seen nothing. */
interface Begun {
  readonly runner: QueryRunner;
  readonly level: IsolationLevel | undefined;
  /** The app has had an answer from it. */
  seen: boolean;
  /** It has started over, so what was still on its way is sent again. */
  abandoned?: boolean;
  /** Settles once it is known whether a refusal makes it start over. */
  deciding?: Promise<unknown>;
  /** The connection's `progress` after BEGIN, until the first statement. */
  progress?: number;
}

/** What a statement has been through. */
interface Tries {
  /** It has been sent again for another cause than a move. That happens once. */
  readonly resent?: boolean;
  /** When a move first held it up. */
  readonly heldAt?: number;
}

/** A statement that failed. */
interface Failed {
  readonly error: unknown;
  readonly statement: Statement;
  readonly binding: Binding;
  /** Its connection had state of earlier statements, which another would lack. */
  readonly hadState: boolean;
}

const FIRST: Tries = {};

export class ConnectionSession implements Session {
  readonly mustNotCommit = false;

  #lease: Lease | undefined;
  #acquiring: Promise<void> | undefined;
  #released = false;
  #failedReplica: string | undefined;
  #needsPrimary = false;
  /** The physical runner that began the transaction, and so holds TypeORM's state of it. */
  #transactionRunner: QueryRunner | undefined;
  /** Calls of `begin` that have not finished. */
  #beginning = 0;
  #wroteInTransaction = false;
  #begun: Begun | undefined;
  /** A transaction is starting over. If that fails, all but a rollback gets its error. */
  #restart: Promise<void> | undefined;
  /** The lease whose client the app has been given. */
  #exposed: Lease | undefined;

  constructor(
    protected readonly pinned: PinnedDataSource,
    protected mode: SessionMode,
    private readonly context: Context | undefined,
  ) {}

  get readOnly(): boolean {
    return this.mode !== 'readWrite';
  }

  get inTransaction(): boolean {
    if (this.#beginning > 0 || this.#restart) return true;
    return this.#transactionRunner?.isTransactionActive === true;
  }

  /** 1 in a transaction, and one more for each savepoint. */
  get depth(): number {
    const runner = this.#transactionRunner as { transactionDepth?: number } | undefined;
    return this.#restart ? 1 : (runner?.transactionDepth ?? 0);
  }

  get lost(): boolean {
    return this.#lease?.connection.usable === false;
  }

  /** @param readOnly A `@ReadOnly()` method has joined this session's transaction. */
  async query(
    runner: QueryRunner,
    statement: Statement,
    readOnly = false,
    tries = FIRST,
  ): Promise<unknown> {
    const { sql, parameters, structured } = statement;
    if (this.mode === 'splitRead' && takesLocks(sql)) this.#moveToPrimary();
    const checked = this.#restart ?? this.recheckTenant();
    if (checked instanceof Promise) await checked;
    // `#withLease`, written out: it would cost every statement two more promises.
    const retained = this.#retainLease();
    const lease = retained instanceof Promise ? await retained : retained;
    const binding = bindingOf(lease, readOnly);
    const begun = this.#begunOn(lease);
    const hadState = lease.connection.hasState;
    let next: (() => MaybePromise<Tries>) | undefined;
    try {
      lease.connection.trackState(sql, !structured);
      const physical = this.#physicalRunner(lease, binding, runner);
      const result: unknown = await physical.query(sql, parameters, structured as true);
      if (!begun?.abandoned) {
        if (begun) begun.seen = true;
        if (binding.wantsPosition && !binding.readOnly && mayWrite(sql, !structured)) {
          if (this.inTransaction) this.#wroteInTransaction = true;
          else if (!onlyPrepares(sql)) await this.#recordWrite(lease);
        }
        return result;
      }
    } catch (error) {
      next = await this.#recover(lease, begun, { error, statement, binding, hadState }, tries);
    } finally {
      lease.release();
    }
    return this.query(runner, statement, readOnly, (await next?.()) ?? tries);
  }

  async stream(
    runner: QueryRunner,
    statement: Statement,
    readOnly = false,
    tries = FIRST,
  ): Promise<Readable> {
    const { sql, parameters } = statement;
    const checked = this.#restart ?? this.recheckTenant();
    if (checked instanceof Promise) await checked;
    if (this.mode === 'splitRead' && takesLocks(sql)) this.#moveToPrimary();
    const opened = await this.#withLease((lease) => {
      const binding = bindingOf(lease, readOnly);
      const hadState = lease.connection.hasState;
      this.#settle();
      lease.connection.trackState(sql, true);
      this.pinned.logger.logQuery(sql, parameters, this.#physicalRunner(lease, binding, runner));
      return lease.connection.stream(sql, parameters, binding).then(
        (stream) => stream.once('error', (error) => this.#notice(lease, error)),
        (error: unknown) =>
          this.#recover(lease, undefined, { error, statement, binding, hadState }, tries),
      );
    });
    if (typeof opened !== 'function') return opened;
    return this.stream(runner, statement, readOnly, await opened());
  }

  async connect(_runner: QueryRunner, readOnly = false): Promise<unknown> {
    if (this.#restart) await this.#restart;
    this.#settle();
    return this.#withLease((lease) =>
      (this.#exposed = lease).connection.expose(bindingOf(lease, readOnly)),
    );
  }

  async begin(runner: QueryRunner, level?: IsolationLevel): Promise<void> {
    if (this.#restart) await this.#restart;
    return this.#begin(runner, level, !this.inTransaction);
  }

  async #begin(
    runner: QueryRunner,
    level: IsolationLevel | undefined,
    isOutermost: boolean,
  ): Promise<void> {
    if (this.mode === 'splitRead') this.#moveToPrimary();
    const { engine, options } = this.pinned.source;
    const isSerializable = (level ?? options.isolationLevel) === 'SERIALIZABLE';
    if (isOutermost && isSerializable && engine.serializableNeedsPrimary) this.#leaveReplica();
    const start = async (lease: Lease, mayRetry: boolean): Promise<boolean> => {
      try {
        this.#transactionRunner ??= this.#physicalRunner(lease, lease.terms.binding, runner);
        if (isOutermost) this.#begun = { runner, level, seen: false };
        else this.#settle();
        await this.#transactionRunner.startTransaction(level);
        if (this.#begun && lease === this.#exposed)
          this.#begun.progress = lease.connection.progress;
        return true;
      } catch (error) {
        const failure = this.#classify(lease, error);
        this.#settle();
        this.#notice(lease, error);
        // Nothing has happened yet, so the transaction may start again on another connection.
        if (mayRetry && failure === 'needsPrimary' && lease.terms.replica) this.#leaveReplica();
        else if (!mayRetry || failure !== 'lost') throw this.#translate(error, failure);
        this.#giveUp(lease);
        return false;
      }
    };
    const checked = this.recheckTenant();
    // Counted before any wait, as in TypeORM: a parallel save() must not start a second transaction.
    this.#beginning++;
    try {
      if (checked instanceof Promise) await checked;
      if (!(await this.#withLease((lease) => start(lease, isOutermost))))
        await this.#withLease((lease) => start(lease, false));
    } finally {
      this.#beginning--;
    }
  }

  commit(): Promise<void> {
    return this.#endTransaction(async (physical, lease) => {
      // Releasing a savepoint commits nothing, and a dead connection sends nothing.
      const mayCommit = this.depth <= 1 && !lease.terms.binding.readOnly && !this.lost;
      try {
        await this.#translating(lease, physical.commitTransaction(), mayCommit);
      } finally {
        // The write is recorded even if a subscriber threw after the commit.
        if (this.#wroteInTransaction && !physical.isTransactionActive) {
          this.#wroteInTransaction = false;
          await this.#recordWrite(lease);
        }
      }
    });
  }

  async rollback(): Promise<void> {
    const isOver = this.#restart && (await this.#restart.catch(() => true));
    if (isOver) this.#restart = undefined;
    else await this.#endTransaction((physical) => physical.rollbackTransaction());
  }

  pause(): boolean {
    if (this.inTransaction) return false;
    this.#giveUp(this.#lease);
    return true;
  }

  release(): Promise<void> {
    this.#released = true;
    this.#giveUp(this.#lease);
    return Promise.resolve();
  }

  protected acquire(): Promise<Lease> {
    return acquireLease(this.pinned, {
      mode: this.mode,
      context: this.context,
      failedReplica: this.#failedReplica,
      needsPrimary: this.#needsPrimary,
    });
  }

  /** Says so if a statement failed because its tenant is behind the migrations. */
  protected async explain(error: unknown): Promise<unknown> {
    const { source, snapshot } = this.pinned;
    return snapshot ? withSource(await source.explain(this.pinned, error), source.name) : error;
  }

  /** Checks the tenant again, as a runner may keep its lease for long. A transaction may finish. */
  protected recheckTenant(): unknown {
    return this.#lease && !this.inTransaction && checkTenant(this.pinned, this.context);
  }

  /** Gives the session's lease, acquired if need be. The caller must release it. */
  #retainLease(): MaybePromise<Lease> {
    if (this.#lease) return this.#lease.retain();
    if (this.#released) return Promise.reject(new QueryRunnerAlreadyReleasedError());
    this.#acquiring ??= this.acquire().then(
      (lease) => {
        if (this.#released) lease.release();
        else this.#lease = lease;
      },
      (error: unknown) => {
        this.#acquiring = undefined;
        throw error;
      },
    );
    return this.#acquiring.then(() => this.#retainLease());
  }

  async #withLease<T>(work: (lease: Lease) => Promise<T>): Promise<T> {
    const retained = this.#retainLease();
    const lease = retained instanceof Promise ? await retained : retained;
    try {
      return await work(lease);
    } finally {
      lease.release();
    }
  }

  /** Ends the session's own hold on `lease`. Its next statement acquires another. */
  #giveUp(lease: Lease | undefined): void {
    if (!lease || lease !== this.#lease) return;
    this.#lease = this.#acquiring = this.#transactionRunner = this.#begun = undefined;
    lease.release();
  }

  /** The driver's own runner on the leased connection. It logs, and calls the subscribers. */
  #physicalRunner(
    { connection, terms }: Lease,
    binding: Binding,
    runner: QueryRunner,
  ): QueryRunner {
    const { source, snapshot } = this.pinned;
    const physical = connection.runner(this.pinned, binding);
    Object.assign(physical, { broadcaster: runner.broadcaster, data: runner.data });
    const routing: RoutingInfo = {
      // A shared data source has no tenant of its own.
      tenantId: (snapshot ?? currentContext()?.snapshot)?.tenant.id,
      source: source.name,
      role: terms.replica ? 'replica' : 'primary',
    };
    recordRouting(physical, routing);
    source.reportRouting(routing);
    return physical;
  }

  #endTransaction(end: (physical: QueryRunner, lease: Lease) => Promise<void>): Promise<void> {
    if (this.#restart) return this.#restart.then(() => this.#endTransaction(end));
    this.#settle();
    const physical = this.#transactionRunner;
    if (!physical) return Promise.reject(new TransactionNotStartedError());
    return this.#withLease((lease) => this.#translating(lease, end(physical, lease)));
  }

  #recordWrite(lease: Lease): Promise<void> {
    return recordWrite(this.pinned.source, lease, this.context?.requestState);
  }

  /** Keeps the open transaction from starting over. */
  #settle(): void {
    if (this.#begun) this.#begun.seen = true;
    this.#begun = undefined;
  }

  /** The open transaction's start. The app may have used it through the client that it holds. */
  #begunOn({ connection }: Lease): Begun | undefined {
    const begun = this.#begun;
    if (begun?.progress === undefined) return begun;
    begun.seen ||= begun.progress !== connection.progress;
    begun.progress = undefined;
    return begun;
  }

  /**
   * Throws a failed statement's error, unless another lease may do better. It then gives this one up,
   * and resolves to what the caller must wait for once it has released it.
   */
  async #recover(
    lease: Lease,
    begun: Begun | undefined,
    { error, statement, binding, hadState }: Failed,
    tries: Tries,
  ): Promise<() => MaybePromise<Tries>> {
    const { source } = this.pinned;
    const failure = this.#classify(lease, error, binding);
    // A transaction may start over only while it has seen nothing.
    const isFree = () => !this.#released && (!this.inTransaction || begun?.seen === false);
    const isMove = mayMeanMove(source, failure, error);
    const { heldAt = performance.now() } = tries;
    const deciding = isMove
      ? delayForMove(source, lease.terms, failure, performance.now() - heldAt)
      : undefined;
    if (begun) begun.deciding ??= deciding;
    const delay = deciding && (await deciding);
    // The statement that has aborted the transaction may be about to start it over.
    if (failure === 'aborted' && begun) await begun.deciding;
    if (begun?.abandoned) return () => tries;
    const isWhole = !hadState && !commitsInParts(statement.sql);
    if (delay !== undefined && isWhole && isFree()) {
      if (lease.terms.replica && failure === 'moved') this.#needsPrimary = true;
      const waited = this.#startOver(lease, begun, sleep(delay));
      return () => waited.then(() => ({ ...tries, heldAt }));
    }
    if (!tries.resent && isFree() && this.#chooseAnother(lease, failure)) {
      const waited = this.#startOver(lease, begun, Promise.resolve());
      return () => waited.then(() => ({ ...tries, resent: true }));
    }
    if (begun) begun.seen = true;
    const isRefusal = failure === 'paused' || failure === 'moved' || delay !== undefined;
    const inDoubt = isRefusal
      ? !this.inTransaction && commitsInParts(statement.sql)
      : failure === 'lost' && this.#mayCommit(binding, statement);
    const cause = isRefusal && failure !== 'paused' ? 'moved' : failure;
    throw await this.explain(this.#translate(error, cause, inDoubt));
  }

  /** Changes what the next lease is asked for, if a read-only one has failed where another may not. */
  #chooseAnother(
    { terms: { mode, replica } }: Lease,
    failure: SessionFailure | undefined,
  ): boolean {
    if (mode === 'readWrite') return false;
    if (failure === 'readOnly' && mode === 'splitRead') this.mode = 'readWrite';
    else if (failure === 'lost') this.#failedReplica = replica?.server;
    else if (failure === 'needsPrimary' && replica) this.#needsPrimary = true;
    else return false;
    return true;
  }

  /** Gives up the lease and, after `wait`, begins its transaction anew. Other statements wait too. */
  #startOver(lease: Lease, begun: Begun | undefined, wait: Promise<void>): Promise<void> {
    // The app's client must not reach the connection's next user.
    if (lease === this.#exposed) lease.discard();
    this.#giveUp(lease);
    if (!begun) return wait;
    begun.abandoned = true;
    return (this.#restart = wait
      .then(() => this.#begin(begun.runner, begun.level, true))
      .then(() => (this.#restart = undefined)));
  }

  /** Has the tenant looked for after a refusal that cannot be retried, so that the app's next try works. */
  #notice({ terms: { snapshot } }: Lease, error: unknown): void {
    const { source } = this.pinned;
    if (snapshot && source.engine.classify(error) === 'moved')
      void source.locate(snapshot, 'moved');
  }

  #leaveReplica(): void {
    this.#needsPrimary = true;
    if (this.#lease?.terms.replica) this.#giveUp(this.#lease);
  }

  #moveToPrimary(): void {
    this.mode = 'readWrite';
    if (this.#lease?.terms.binding.readOnly) this.#giveUp(this.#lease);
  }

  /** Whether the statement, had it reached the server, could have made a write permanent. */
  #mayCommit(binding: Binding, { sql, structured }: Statement): boolean {
    if (binding.readOnly) return false;
    if (!this.inTransaction) return mayWrite(sql, !structured);
    const commitsImplicitly = this.pinned.source.engine.commitsImplicitly?.(sql) === true;
    return commitsImplicitly || hasSeveralStatements(sql) || transactionControlOf(sql) === 'commit';
  }

  #classify(
    lease: Lease,
    error: unknown,
    binding = lease.terms.binding,
  ): SessionFailure | undefined {
    const failure = this.pinned.source.engine.classify(error);
    if (failure === 'readOnly' && !binding.readOnly && lease.refusedWrite()) return 'failingOver';
    return failure ?? (lease.connection.usable ? undefined : 'lost');
  }

  #translate(
    error: unknown,
    failure: SessionFailure | undefined,
    mayHaveCommitted = false,
  ): unknown {
    const { mode, context } = this;
    const session = { source: this.pinned.source.name, mode, context };
    return translateFailure(error, failure, session, mayHaveCommitted);
  }

  #translating<T>(lease: Lease, work: Promise<T>, mayCommit = false): Promise<T> {
    return work.catch((error: unknown) => {
      throw this.#translate(error, this.#classify(lease, error), mayCommit);
    });
  }
}

/** The lease's binding, or a read-only copy of it for one statement. */
function bindingOf({ terms: { binding } }: Lease, readOnly: boolean): Binding {
  return readOnly && !binding.readOnly ? { ...binding, readOnly } : binding;
}

/** Whether a statement only sets things up for those that follow, and writes nothing itself. */
function onlyPrepares(sql: string): boolean {
  const control = transactionControlOf(sql);
  return control === 'begin' || control === 'savepoint' || firstWord(sql) === 'set';
}
