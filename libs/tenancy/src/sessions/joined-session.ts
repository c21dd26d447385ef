// The session of a runner inside `@Transactional`. It has no lease: its statements go through the
// transaction's session. It can never end that transaction, so its own transactions are savepoints.

import type { Readable } from 'node:stream';
import { type QueryRunner, TransactionNotStartedError } from 'typeorm';
import { currentContext } from '../context/context';
import { endsTransaction } from '../engines/transaction-control';
import { TenancyError } from '../errors';
import type { ConnectionSession } from './connection-session';
import type { PinnedDataSource } from './pinned-data-source';
import type { IsolationLevel, Session, Statement } from './session';
import { Transaction } from './transaction';

export class JoinedSession implements Session {
  readonly inTransaction = true;
  #savepoints = 0;

  constructor(
    private readonly transaction: Transaction,
    private readonly pinned: PinnedDataSource,
    readonly readOnly: boolean,
  ) {}

  get mustNotCommit(): boolean {
    return this.pinned.source.engine.commitsImplicitly !== undefined;
  }

  async query(runner: QueryRunner, statement: Statement): Promise<unknown> {
    const { sql } = statement;
    const { engine } = this.pinned.source;
    // On MySQL, BEGIN commits the transaction that is open.
    const ends = engine.dialect
      .controlsOf(sql)
      .some((each) => each === 'begin' || endsTransaction(each));
    if (ends || engine.commitsImplicitly?.(sql)) {
      throw new TenancyError(
        'TRANSACTION_CONFLICT',
        "A statement would end the transaction of @Transactional() early. Run it under propagation 'none'.",
      );
    }
    const result = await this.#perform((session) =>
      session.query(runner, statement, this.readOnly),
    );
    if (engine.dialect.isWrite(sql)) this.#current().writes++;
    return result;
  }

  stream(runner: QueryRunner, statement: Statement): Promise<Readable> {
    return this.#perform((session) => session.stream(runner, statement, this.readOnly));
  }

  connect(runner: QueryRunner): Promise<unknown> {
    return this.#perform((session) => session.connect(runner, this.readOnly));
  }

  async begin(runner: QueryRunner, level?: IsolationLevel): Promise<void> {
    this.transaction.requireLevel(level);
    await this.#perform((session) => session.begin(runner));
    this.#savepoints++;
  }

  commit(): Promise<void> {
    return this.#endSavepoint((session) => session.commit());
  }

  rollback(): Promise<void> {
    return this.#endSavepoint((session) => session.rollback());
  }

  pause(): boolean {
    return false;
  }

  async release(): Promise<void> {
    while (this.#savepoints > 0 && !this.transaction.closed) await this.rollback();
  }

  async #endSavepoint(end: (session: ConnectionSession) => Promise<void>): Promise<void> {
    if (this.#savepoints === 0) throw new TransactionNotStartedError();
    await this.#perform(end);
    this.#savepoints--;
  }

  /** The caller's savepoint, if it is in one: a statement outside that would wait for its end. */
  #current(): Transaction {
    const ambient = Transaction.in(currentContext());
    return ambient?.isInside(this.transaction) ? ambient : this.transaction;
  }

  #perform<T>(work: (session: ConnectionSession) => Promise<T>): Promise<T> {
    return this.#current().perform(this.pinned, work);
  }
}
