// A session with a lease of its own, which it acquires at its first statement and keeps until it is
// released. Every statement holds the lease while it runs. `Recovery` decides whether one that
// has failed is sent again.

import type { Readable } from 'node:stream';
import {
  type QueryRunner,
  QueryRunnerAlreadyReleasedError,
  TransactionNotStartedError,
} from 'typeorm';
import { type Context, currentContext } from '../context/context';
import type { Binding } from '../engines/connection';
import { driverErrorOf } from '../engines/engine';
import { type Dialect } from '../engines/dialect';
import { andThen, type MaybePromise } from '../maybe-promise';
import { replacedTenant } from '../tenants/tenant-snapshot';
import { acquireLease, checkTenant } from './acquire-lease';
import { confirmTenant } from './confirm-tenant';
import { type SessionFailure, translateFailure, withSource } from './failures';
import type { Lease } from './lease';
import { mayHaveRunInPart } from './move-refusals';
import type { PinnedDataSource } from './pinned-data-source';
import { recordWrite } from './read-your-writes';
import {
  type Begun,
  type Failed,
  Recovery,
  type RecoveringSession,
  type Resend,
  type Tries,
} from './recovery';
import { physicalRunner, sendStatement } from './send-statement';
import type { IsolationLevel, Session, Statement } from './session';
import type { SessionMode } from './session-mode';

const FIRST: Tries = {};

export class ConnectionSession implements Session, RecoveringSession {
  readonly mustNotCommit = false;

  #lease: Lease | undefined;
  #acquiring: Promise<void> | undefined;
  #released = false;
  /** The physical runner that began the transaction, and so holds TypeORM's state of it. */
  #transactionRunner: QueryRunner | undefined;
  /** Calls of `begin` that have not finished. */
  #beginning = 0;
  #wroteInTransaction = false;
  #lastSql = '';
  readonly #recovery: Recovery;

  constructor(
    protected readonly pinned: PinnedDataSource,
    protected mode: SessionMode,
    private readonly context: Context | undefined,
  ) {
    this.#recovery = new Recovery(pinned.source, this);
  }

  get readOnly(): boolean {
    return this.mode !== 'readWrite';
  }

  get inTransaction(): boolean {
    if (this.#beginning > 0 || this.#recovery.restart) return true;
    return this.#transactionRunner?.isTransactionActive === true;
  }

  /** 1 in a transaction, and one more for each savepoint. */
  get depth(): number {
    const runner = this.#transactionRunner as { transactionDepth?: number } | undefined;
    return this.#recovery.restart ? 1 : (runner?.transactionDepth ?? 0);
  }

  get lost(): boolean {
    return this.#lease?.connection.usable === false;
  }

  get #dialect(): Dialect {
    return this.pinned.source.engine.dialect;
  }

  get isFixed(): boolean {
    return this.#released || this.#beginning > 0;
  }

  /** @param readOnly A `@ReadOnly()` method has joined this session's transaction. */
  async query(
    runner: QueryRunner,
    statement: Statement,
    readOnly = false,
    tries = FIRST,
  ): Promise<unknown> {
    this.checkNames(statement.sql);
    if (this.mode === 'splitRead' && this.#dialect.takesLocks(statement.sql)) this.moveToPrimary();
    const checked = this.#recovery.restart ?? this.recheckTenant(statement.sql);
    if (checked instanceof Promise) await checked;
    // `#withLease`, written out: it would cost every statement two more promises.
    const retained = this.#retainLease();
    const lease = retained instanceof Promise ? await retained : retained;
    const sent = statement.forLease?.(lease.terms) ?? statement;
    const { sql } = sent;
    const binding = bindingOf(lease, readOnly);
    const begun = this.#recovery.begunOn(lease);
    const hadState = lease.connection.hasState;
    let resend: Resend | undefined;
    try {
      const result = await sendStatement({ pinned: this.pinned, lease, binding, runner }, sent);
      if (!begun?.abandoned) {
        if (begun) begun.seen = true;
        if (binding.wantsPosition && isOwnWrite(this.#dialect, binding, sent)) {
          if (this.inTransaction) this.#wroteInTransaction = true;
          else if (!onlyPrepares(this.#dialect, sql)) await this.#recordWrite(lease);
        }
        return result;
      }
    } catch (error) {
      resend = await this.#recover(
        { error, sql, lease, begun, hadState, tries },
        statement,
        binding,
      );
    } finally {
      lease.release();
      if (this.pinned.queryResultCache && isOwnWrite(this.#dialect, binding, sent))
        this.#noteChange();
    }
    return this.query(runner, statement, readOnly, (await resend?.()) ?? tries);
  }

  async stream(
    runner: QueryRunner,
    statement: Statement,
    readOnly = false,
    tries = FIRST,
  ): Promise<Readable> {
    const { sql, parameters } = statement;
    this.checkNames(sql);
    const checked = this.#recovery.restart ?? this.recheckTenant(sql);
    if (checked instanceof Promise) await checked;
    if (this.mode === 'splitRead' && this.#dialect.takesLocks(sql)) this.moveToPrimary();
    const opened = await this.#withLease((lease) => {
      const binding = bindingOf(lease, readOnly);
      const hadState = lease.connection.hasState;
      this.#recovery.keepTransaction();
      lease.connection.trackState(sql, true);
      const { pinned } = this;
      pinned.logger.logQuery(sql, parameters, physicalRunner({ pinned, lease, binding, runner }));
      return lease.connection.stream(sql, parameters, binding).then(
        (stream) => stream.once('error', (error) => this.#recovery.notice(lease, error)),
        (error: unknown) =>
          this.#recover(
            { error, sql, lease, begun: undefined, hadState, tries },
            statement,
            binding,
          ),
      );
    });
    if (typeof opened !== 'function') return opened;
    return this.stream(runner, statement, readOnly, await opened());
  }

  async connect(_runner: QueryRunner, readOnly = false): Promise<unknown> {
    if (this.#recovery.restart) await this.#recovery.restart;
    this.#recovery.keepTransaction();
    // What is sent on the driver's client is not seen, so it counts as a write, now and at the release.
    if (this.pinned.queryResultCache) this.#noteChange();
    return this.#withLease((lease) =>
      (this.#recovery.exposed = lease).connection.expose(bindingOf(lease, readOnly)),
    );
  }

  async begin(runner: QueryRunner, level?: IsolationLevel): Promise<void> {
    if (this.#recovery.restart) await this.#recovery.restart;
    return this.#begin(runner, level, !this.inTransaction);
  }

  beginAgain({ runner, level }: Begun): Promise<void> {
    return this.#begin(runner, level, true);
  }

  async #begin(
    runner: QueryRunner,
    level: IsolationLevel | undefined,
    isOutermost: boolean,
  ): Promise<void> {
    if (this.mode === 'splitRead') this.moveToPrimary();
    const { engine, options } = this.pinned.source;
    const isSerializable = (level ?? options.isolationLevel) === 'SERIALIZABLE';
    if (isOutermost && isSerializable && engine.serializableNeedsPrimary) this.leaveReplica();
    const start = async (lease: Lease, mayRetry: boolean): Promise<boolean> => {
      try {
        const { binding } = lease.terms;
        this.#transactionRunner ??= physicalRunner({ pinned: this.pinned, lease, binding, runner });
        if (isOutermost) this.#recovery.begun = { runner, level, seen: false };
        else this.#recovery.keepTransaction();
        await this.#transactionRunner.startTransaction(level);
        const { begun, exposed } = this.#recovery;
        if (begun && lease === exposed) begun.progress = lease.connection.progress;
        return true;
      } catch (error) {
        const failure = this.#classify(lease, error);
        this.#recovery.keepTransaction();
        this.#recovery.notice(lease, error);
        // Nothing has happened yet, so the transaction may start again on another connection.
        if (mayRetry && failure === 'needsPrimary' && lease.terms.replica) this.leaveReplica();
        else if (!mayRetry || failure !== 'lost') throw this.#translate(error, failure);
        this.giveUp(lease);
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
        if (this.context?.requestState.changes) this.#noteChange();
        // The write is recorded even if a subscriber threw after the commit.
        if (this.#wroteInTransaction && !physical.isTransactionActive) {
          this.#wroteInTransaction = false;
          await this.#recordWrite(lease);
        }
      }
    });
  }

  async rollback(): Promise<void> {
    const isOver = this.#recovery.restart && (await this.#recovery.restart.catch(() => true));
    if (isOver) this.#recovery.restart = undefined;
    else await this.#endTransaction((physical) => physical.rollbackTransaction());
  }

  pause(): boolean {
    if (this.inTransaction) return false;
    this.giveUp(this.#lease);
    return true;
  }

  release(): Promise<void> {
    this.#released = true;
    if (this.#recovery.exposed && this.pinned.queryResultCache) this.#noteChange();
    this.giveUp(this.#lease);
    return Promise.resolve();
  }

  protected acquire(): MaybePromise<Lease> {
    return acquireLease(this.pinned, {
      mode: this.mode,
      context: this.context,
      failedReplica: this.#recovery.failedReplica,
      needsPrimary: this.#recovery.needsPrimary,
    });
  }

  protected checkNames(sql: string): void {
    this.pinned.source.strayTables?.check(this.pinned.placement, sql);
  }

  /** Says so if a statement failed because its tenant is behind the migrations. */
  protected async explain(error: unknown): Promise<unknown> {
    const { source, snapshot } = this.pinned;
    return snapshot ? withSource(await source.explain(this.pinned, error), source.name) : error;
  }

  /**
   * Checks the tenant again, as a runner may keep its lease for long. A transaction may finish,
   * unless another tenant has the id by now.
   */
  protected recheckTenant(sql = ''): unknown {
    const { pinned, context } = this;
    const { snapshot, source } = pinned;
    const previous = this.#lastSql;
    this.#lastSql = sql;
    if (!this.#lease || !snapshot) return undefined;
    if (snapshot.registry?.sawReplaced(snapshot)) throw replacedTenant(snapshot.key);
    if (this.inTransaction) return undefined;
    return andThen(checkTenant(pinned, context), () => {
      const lease = this.#lease;
      // No statement may come between these two.
      const isPair =
        this.#dialect.isAboutLastStatement(sql) ||
        this.#dialect.controlOf(previous) === 'setTransaction';
      return lease && !isPair ? confirmTenant(source, lease) : undefined;
    });
  }

  /** Gives the session's lease, acquired if need be. The caller must release it. */
  #retainLease(): MaybePromise<Lease> {
    if (this.#lease) return this.#lease.retain();
    if (this.#released) return Promise.reject(new QueryRunnerAlreadyReleasedError());
    if (!this.#acquiring) {
      const acquired = this.acquire();
      if (!(acquired instanceof Promise)) return (this.#lease = acquired).retain();
      this.#acquiring = acquired.then(
        (lease) => {
          if (this.#released) lease.release();
          else this.#lease = lease;
        },
        (error: unknown) => {
          this.#acquiring = undefined;
          throw error;
        },
      );
    }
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
  giveUp(lease: Lease | undefined): void {
    if (!lease || lease !== this.#lease) return;
    this.#lease = this.#acquiring = this.#transactionRunner = this.#recovery.begun = undefined;
    lease.release();
  }

  #endTransaction(end: (physical: QueryRunner, lease: Lease) => Promise<void>): Promise<void> {
    if (this.#recovery.restart) return this.#recovery.restart.then(() => this.#endTransaction(end));
    this.#recovery.keepTransaction();
    const physical = this.#transactionRunner;
    if (!physical) return Promise.reject(new TransactionNotStartedError());
    return this.#withLease((lease) => this.#translating(lease, end(physical, lease)));
  }

  #noteChange(): void {
    // A runner may be used by another request than the one that made it.
    for (const context of new Set([this.context, currentContext()]))
      if (context) context.requestState.changes++;
  }

  #recordWrite(lease: Lease): Promise<void> {
    return recordWrite(this.pinned.source, lease, this.context?.requestState);
  }

  /** Throws a failed statement's error, unless it is to be sent again. */
  async #recover(failed: Failed, statement: Statement, binding: Binding): Promise<Resend> {
    const { error, lease } = failed;
    const outcome = await this.#recovery.decide(failed, this.#classify(lease, error, binding));
    if (typeof outcome === 'function') return outcome;
    const inDoubt =
      outcome === 'paused' || outcome === 'moved'
        ? !this.inTransaction && mayHaveRunInPart(this.pinned.source, statement.sql, error)
        : outcome === 'lost' && this.#mayCommit(binding, statement);
    throw await this.explain(this.#translate(error, outcome, inDoubt));
  }

  leaveReplica(): void {
    this.#recovery.needsPrimary = true;
    if (this.#lease?.terms.replica) this.giveUp(this.#lease);
  }

  moveToPrimary(): void {
    this.mode = 'readWrite';
    if (this.#lease?.terms.binding.readOnly) this.giveUp(this.#lease);
  }

  /** Whether the statement, had it reached the server, could have made a write permanent. */
  #mayCommit(binding: Binding, { sql, structured }: Statement): boolean {
    if (binding.readOnly) return false;
    if (!this.inTransaction) return this.#dialect.mayWrite(sql, !structured);
    const commitsImplicitly = this.pinned.source.engine.commitsImplicitly?.(sql) === true;
    return (
      commitsImplicitly ||
      this.#dialect.hasSeveralStatements(sql) ||
      this.#dialect.controlOf(sql) === 'commit'
    );
  }

  #classify(
    lease: Lease,
    error: unknown,
    binding = lease.terms.binding,
  ): SessionFailure | undefined {
    const failure = this.pinned.source.engine.classify(error);
    if (failure === 'readOnly' && !binding.readOnly && lease.refusedWrite()) return 'failingOver';
    const isLost = !lease.connection.usable && !driverErrorOf(error).isAnswer;
    return failure ?? (isLost ? 'lost' : undefined);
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

function isOwnWrite(
  dialect: Dialect,
  { readOnly }: Binding,
  { sql, structured, isForCache }: Statement,
): boolean {
  return !readOnly && !isForCache && dialect.mayWrite(sql, !structured);
}

/** Whether a statement only sets things up for those that follow, and writes nothing itself. */
function onlyPrepares(dialect: Dialect, sql: string): boolean {
  if (dialect.hasSeveralStatements(sql)) return false;
  const control = dialect.controlOf(sql);
  return control === 'begin' || control === 'savepoint' || dialect.firstWord(sql) === 'set';
}
