// A session with a lease of its own, which it acquires at its first statement and keeps until it is
// released. Every statement holds the lease while it runs. A statement is sent a second time only
// if it ran under a read-only binding, so no write is ever repeated.

import type { Readable } from 'node:stream';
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
import type { PinnedDataSource } from './pinned-data-source';
import { recordWrite } from './read-your-writes';
import { recordRouting, type RoutingInfo } from './routing-info';
import type { IsolationLevel, Session, Statement } from './session';
import type { SessionMode } from './session-mode';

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
  /** How a transaction on a replica was begun, and how many statements it has been given. */
  #onReplica: { runner: QueryRunner; level?: IsolationLevel; statements: number } | undefined;

  constructor(
    protected readonly pinned: PinnedDataSource,
    protected mode: SessionMode,
    private readonly context: Context | undefined,
  ) {}

  get readOnly(): boolean {
    return this.mode !== 'readWrite';
  }

  get inTransaction(): boolean {
    return this.#beginning > 0 || this.#transactionRunner?.isTransactionActive === true;
  }

  /** 1 in a transaction, and one more for each savepoint. */
  get depth(): number {
    const runner = this.#transactionRunner as { transactionDepth?: number } | undefined;
    return runner?.transactionDepth ?? 0;
  }

  get lost(): boolean {
    return this.#lease?.connection.usable === false;
  }

  /** @param readOnly A `@ReadOnly()` method has joined this session's transaction. */
  async query(
    runner: QueryRunner,
    statement: Statement,
    readOnly = false,
    isRetry = false,
  ): Promise<unknown> {
    const { sql, parameters, structured } = statement;
    if (this.mode === 'splitRead' && takesLocks(sql)) this.#moveToPrimary();
    const checked = this.recheckTenant();
    if (checked instanceof Promise) await checked;
    // `#withLease`, written out: it would cost every statement two more promises.
    const retained = this.#retainLease();
    const lease = retained instanceof Promise ? await retained : retained;
    const binding = bindingOf(lease, readOnly);
    try {
      this.#track(lease, sql, !structured);
      const physical = this.#physicalRunner(lease, binding, runner);
      const result: unknown = await physical.query(sql, parameters, structured as true);
      if (binding.wantsPosition && !binding.readOnly && mayWrite(sql, !structured)) {
        if (this.inTransaction) this.#wroteInTransaction = true;
        else if (!onlyPrepares(sql)) await this.#recordWrite(lease);
      }
      return result;
    } catch (error) {
      const failure = this.#classify(lease, error, binding);
      if (isRetry || !(await this.#prepareRetry(lease, failure))) {
        const inDoubt = failure === 'lost' && this.#mayCommit(binding, statement);
        throw await this.explain(this.#translate(error, failure, inDoubt));
      }
    } finally {
      lease.release();
    }
    return this.query(runner, statement, readOnly, true);
  }

  async stream(runner: QueryRunner, statement: Statement, readOnly = false): Promise<Readable> {
    const { sql, parameters } = statement;
    const checked = this.recheckTenant();
    if (checked instanceof Promise) await checked;
    if (this.mode === 'splitRead' && takesLocks(sql)) this.#moveToPrimary();
    return this.#withLease((lease) => {
      const binding = bindingOf(lease, readOnly);
      this.#track(lease, sql, true);
      this.pinned.logger.logQuery(sql, parameters, this.#physicalRunner(lease, binding, runner));
      const opened = lease.connection.stream(sql, parameters, binding);
      return this.#translating(lease, opened, this.#mayCommit(binding, statement));
    });
  }

  connect(_runner: QueryRunner, readOnly = false): Promise<unknown> {
    this.#onReplica = undefined;
    return this.#withLease((lease) => lease.connection.expose(bindingOf(lease, readOnly)));
  }

  async begin(runner: QueryRunner, level?: IsolationLevel): Promise<void> {
    if (this.mode === 'splitRead') this.#moveToPrimary();
    const isOutermost = !this.inTransaction;
    const { engine, options } = this.pinned.source;
    const isSerializable = (level ?? options.isolationLevel) === 'SERIALIZABLE';
    if (isOutermost && isSerializable && engine.serializableNeedsPrimary) this.#leaveReplica();
    const start = async (lease: Lease, mayRetry: boolean): Promise<boolean> => {
      try {
        this.#transactionRunner ??= this.#physicalRunner(lease, lease.terms.binding, runner);
        await this.#transactionRunner.startTransaction(level);
        if (isOutermost) this.#onReplica = lease.terms.replica && { runner, level, statements: 0 };
        return true;
      } catch (error) {
        const failure = this.#classify(lease, error);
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

  rollback(): Promise<void> {
    return this.#endTransaction((physical) => physical.rollbackTransaction());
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
    this.#lease = this.#acquiring = this.#transactionRunner = undefined;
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
    const physical = this.#transactionRunner;
    if (!physical) return Promise.reject(new TransactionNotStartedError());
    return this.#withLease((lease) => this.#translating(lease, end(physical, lease)));
  }

  #recordWrite(lease: Lease): Promise<void> {
    return recordWrite(this.pinned.source, lease, this.context?.requestState);
  }

  /** Gives up a read-only lease if another may do better. Returns whether to send again. */
  async #prepareRetry(lease: Lease, failure: SessionFailure | undefined): Promise<boolean> {
    const { mode, replica } = lease.terms;
    // A transaction may move only while it has seen nothing.
    const begun = this.inTransaction ? this.#onReplica : undefined;
    const isFixed = this.inTransaction && (begun?.statements !== 1 || this.depth > 1);
    if (mode === 'readWrite' || isFixed || this.#released) return false;
    if (failure === 'readOnly' && mode === 'splitRead') this.#moveToPrimary();
    else if (failure === 'lost') this.#failedReplica = replica?.server;
    else if (failure === 'needsPrimary' && replica) this.#needsPrimary = true;
    else return false;
    this.#giveUp(lease);
    if (begun) await this.begin(begun.runner, begun.level);
    return true;
  }

  #track({ connection }: Lease, sql: string, raw: boolean): void {
    if (this.#onReplica) this.#onReplica.statements++;
    connection.trackState(sql, raw);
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
