import type { Readable } from 'node:stream';
import { type QueryRunner, TransactionNotStartedError } from 'typeorm';
import type { Failure } from '../engines/engine';
import { firstWord, hasSeveralStatements, mayWrite, takesLocks } from '../engines/statements';
import { transactionControlOf } from '../engines/transaction-control';
import type { PinnedDataSource } from '../typeorm/routed-data-source';
import { activeSnapshot, type Checkout, checkOut, type Intent, serverId } from './acquire-lease';
import { translateFailure } from './failures';
import { Loan } from './lease';
import { noteRouting } from './routing-info';
import type { IsolationLevel, Session, Statement } from './session';

/** Whether a statement that is no read only sets the stage for others, and writes nothing itself. */
function onlyPrepares(sql: string): boolean {
  const control = transactionControlOf(sql);
  return control === 'begin' || control === 'savepoint' || firstWord(sql) === 'set';
}

/** Borrows one connection at its first statement, and keeps it until it is released. */
export class ConnectionSession implements Session {
  readonly mustNotCommit = false;
  readonly loan = new Loan(() => checkOut(this.pinned, this.#intent, this.#failedReplica));

  #intent: Intent;
  /** The driver's runner that holds the transaction's state. */
  #control: QueryRunner | undefined;
  #beginning = 0;
  #wroteInTransaction = false;
  #failedReplica: string | undefined;

  constructor(
    private readonly pinned: PinnedDataSource,
    intent: Intent,
  ) {
    this.#intent = intent;
  }

  get readOnly(): boolean {
    return this.#intent.readOnly;
  }

  get inTransaction(): boolean {
    return this.#beginning > 0 || this.#control?.isTransactionActive === true;
  }

  /** 1 in a transaction, and one more for each savepoint. */
  get depth(): number {
    return (this.#control as { transactionDepth?: number } | undefined)?.transactionDepth ?? 0;
  }

  get lost(): boolean {
    return this.loan.held?.pooled.connection.usable === false;
  }

  async query(runner: QueryRunner, statement: Statement, isRetry = false): Promise<unknown> {
    const { sql, parameters, structured } = statement;
    if (this.#intent.optional && takesLocks(sql)) this.#moveToPrimary();
    const tenant = this.#recheck();
    if (tenant instanceof Promise) await tenant;
    // Not through `use`, to spare every statement two promises.
    const entered = this.loan.enter();
    const held = entered instanceof Promise ? await entered : entered;
    try {
      const readOnly = this.#narrows(statement);
      held.pooled.connection.trackState(sql, !structured);
      const physical = this.#physical(held, runner, readOnly);
      const result: unknown = await physical.query(sql, parameters, structured as true);
      if (held.binding.wantsPosition && !readOnly && mayWrite(sql, !structured)) {
        if (this.inTransaction) this.#wroteInTransaction = true;
        else if (!onlyPrepares(sql)) await this.#recordWrite(held);
      }
      return result;
    } catch (error) {
      const failure = this.#classify(held, error);
      if (isRetry || !this.#moveAfter(held, failure)) {
        const inDoubt = failure === 'lost' && this.#mayCommit(held, statement);
        throw translateFailure(error, failure, this.pinned, this.#intent, inDoubt);
      }
    } finally {
      this.loan.leave(held);
    }
    return this.query(runner, statement, true);
  }

  async stream(runner: QueryRunner, statement: Statement): Promise<Readable> {
    const { sql, parameters } = statement;
    const tenant = this.#recheck();
    if (tenant instanceof Promise) await tenant;
    if (this.#intent.optional && takesLocks(sql)) this.#moveToPrimary();
    return this.loan.use((held) => {
      const { connection } = held.pooled;
      const binding = this.#narrows(statement) ? { ...held.binding, readOnly: true } : held.binding;
      connection.trackState(sql, true);
      this.pinned.logger.logQuery(sql, parameters, this.#physical(held, runner, false));
      const opened = connection.stream(sql, parameters, binding);
      return this.#translated(held, opened, this.#mayCommit(held, statement));
    });
  }

  connect(_runner: QueryRunner, readOnly = false): Promise<unknown> {
    return this.loan.use(({ pooled, binding }) =>
      pooled.connection.expose(readOnly ? { ...binding, readOnly } : binding),
    );
  }

  async begin(runner: QueryRunner, level?: IsolationLevel): Promise<void> {
    if (this.#intent.optional) this.#moveToPrimary();
    const start = async (held: Checkout, mayRetry: boolean): Promise<boolean> => {
      try {
        await (this.#control ??= this.#physical(held, runner, false)).startTransaction(level);
        return true;
      } catch (error) {
        const failure = this.#classify(held, error);
        if (!mayRetry || failure !== 'lost')
          throw translateFailure(error, failure, this.pinned, this.#intent);
        // Nothing has happened yet, so any transaction may start again on another connection.
        this.#giveBack(held);
        return false;
      }
    };
    const isFirst = !this.inTransaction;
    const tenant = this.#recheck();
    // At once, as in TypeORM: a parallel save() must not start a second transaction.
    this.#beginning++;
    try {
      if (tenant instanceof Promise) await tenant;
      if (!(await this.loan.use((held) => start(held, isFirst))))
        await this.loan.use((held) => start(held, false));
    } finally {
      this.#beginning--;
    }
  }

  commit(): Promise<void> {
    return this.#end(async (control, held) => {
      // Releasing a savepoint commits nothing, and a dead connection sends nothing.
      const mayCommit = this.depth <= 1 && !held.binding.readOnly && !this.lost;
      try {
        await this.#translated(held, control.commitTransaction(), mayCommit);
      } finally {
        // Also when a subscriber threw after the commit.
        if (this.#wroteInTransaction && !control.isTransactionActive) {
          this.#wroteInTransaction = false;
          await this.#recordWrite(held);
        }
      }
    });
  }

  rollback(): Promise<void> {
    return this.#end((control) => control.rollbackTransaction());
  }

  pause(): boolean {
    if (this.inTransaction) return false;
    this.#giveBack(this.loan.held);
    return true;
  }

  release(): Promise<void> {
    this.#control = undefined;
    this.loan.end();
    return Promise.resolve();
  }

  #end(work: (control: QueryRunner, held: Checkout) => Promise<void>): Promise<void> {
    const control = this.#control;
    if (!control) return Promise.reject(new TransactionNotStartedError());
    return this.loan.use((held) => this.#translated(held, work(control, held)));
  }

  /** A checkout checks the tenant, but a runner may keep its connection for long after that. */
  #recheck(): unknown {
    return this.loan.held && !this.inTransaction && activeSnapshot(this.pinned, this.#intent);
  }

  /** A read-only statement on a session that may write: an inner @ReadOnly in a transaction. */
  #narrows({ readOnly }: Statement): boolean {
    return readOnly && !this.#intent.readOnly && this.#intent.optional === undefined;
  }

  #giveBack(held: Checkout | undefined): void {
    if (held !== this.loan.held) return;
    this.#control = undefined;
    this.loan.giveBack();
  }

  #physical(
    { pooled, binding, replica }: Checkout,
    runner: QueryRunner,
    readOnly: boolean,
  ): QueryRunner {
    const physical = pooled.connection.runner(
      this.pinned,
      readOnly ? { ...binding, readOnly } : binding,
    );
    // Subscribers get the runner that the app knows.
    Object.assign(physical, { broadcaster: runner.broadcaster, data: runner.data });
    noteRouting(physical, this.pinned, replica ? 'replica' : 'primary');
    return physical;
  }

  #classify({ pooled }: Checkout, error: unknown): Failure | undefined {
    return (
      this.pinned.source.engine.classify(error) ?? (pooled.connection.usable ? undefined : 'lost')
    );
  }

  /** Whether the statement, had it reached the server, could have made a write permanent. */
  #mayCommit({ binding }: Checkout, { sql, structured, readOnly }: Statement): boolean {
    if (binding.readOnly || readOnly) return false;
    if (!this.inTransaction) return mayWrite(sql, !structured);
    const commitsImplicitly = this.pinned.source.engine.commitsImplicitly?.(sql) === true;
    return commitsImplicitly || hasSeveralStatements(sql) || transactionControlOf(sql) === 'commit';
  }

  #translated<T>(held: Checkout, work: Promise<T>, mayCommit = false): Promise<T> {
    return work.catch((error: unknown) => {
      const failure = this.#classify(held, error);
      throw translateFailure(error, failure, this.pinned, this.#intent, mayCommit);
    });
  }

  /** Only what the database itself held to be read-only is ever sent twice. */
  #moveAfter(held: Checkout, failure: Failure | undefined): boolean {
    if (!held.binding.readOnly || this.inTransaction || this.loan.ended) return false;
    if (failure === 'readOnly' && this.#intent.optional !== undefined) this.#moveToPrimary();
    else if (failure === 'lost') this.#failedReplica = held.replica?.server;
    else if (failure === 'notReplayed' && held.replica)
      this.#intent = { ...this.#intent, replica: false };
    else return false;
    this.#giveBack(held);
    return true;
  }

  #moveToPrimary(): void {
    this.#intent = { ...this.#intent, readOnly: false, replica: false, optional: false };
    if (this.loan.held?.binding.readOnly) this.#giveBack(this.loan.held);
  }

  async #recordWrite({ pooled, placement }: Checkout): Promise<void> {
    const { source } = this.pinned;
    // The write stands, whatever becomes of this. Unknown sends later reads to the primary.
    let position = await pooled.connection.position('primary').catch(() => '');
    const server = serverId(placement.primary);
    const requestState = this.#intent.context?.requestState;
    // Parallel writes may report out of order.
    const known = requestState?.positions?.get(server)?.position;
    if (known && source.engine.hasReplayed?.(known, position)) position = known;
    requestState?.wrote(server, { position, expiresAt: Date.now() + source.positionLifetimeMs });
  }
}
