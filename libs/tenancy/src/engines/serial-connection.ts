// The base of every engine's connection. It sends one statement at a time, and tracks the state
// that statements may leave in the database session. That state is reset before another tenant gets
// the connection.

import { QueryRunnerAlreadyReleasedError } from 'typeorm';
import { withDeadline } from '../deadline';
import { TenancyError } from '../errors';
import type { Binding } from './connection';
import { leavesState } from './statements';

const STREAM_WAIT_MS = 10_000;

export abstract class SerialConnection {
  usable = true;
  /** A statement has left state, such as a lock, that may block others. It is reset at release. */
  protected dirty = false;
  /** Raw SQL ran, and a function in it may have left state. It is reset when the tenant changes. */
  #rawSqlRan = false;
  #tenantKey = '';
  #releases = 0;
  #pending = 0;
  #streams = 0;
  #tail: Promise<unknown> = Promise.resolve();

  constructor(private readonly onLost: () => void) {}

  trackState(sql: string, raw: boolean): void {
    this.#rawSqlRan ||= raw;
    this.dirty ||= leavesState(sql);
  }

  clean(): Promise<void> | undefined {
    this.#releases++;
    if (this.idle && !this.dirty && !this.inTransaction) return undefined;
    return this.enqueue(async () => {
      await this.reset();
      this.dirty = this.#rawSqlRan = false;
    });
  }

  protected get idle(): boolean {
    return this.#pending === 0;
  }

  protected abstract get inTransaction(): boolean;

  /** Rolls back, and drops all state of the database session. */
  protected abstract reset(): Promise<void>;

  /** Makes `send` fail after the next release, when the connection may be another tenant's. */
  protected untilReleased<A extends unknown[], R>(
    send: (...args: A) => R,
  ): (...args: A) => R | Promise<never> {
    const releases = this.#releases;
    return (...args) =>
      releases === this.#releases
        ? send(...args)
        : Promise.reject(new QueryRunnerAlreadyReleasedError());
  }

  protected lost(): void {
    if (!this.usable) return;
    this.usable = false;
    this.onLost();
  }

  /** Records the tenant of a new lease. Returns whether the connection must be reset first. */
  protected changeTenant({ tenantKey }: Binding): boolean {
    const mustReset = this.#rawSqlRan && tenantKey !== this.#tenantKey;
    if (mustReset) this.#rawSqlRan = false;
    this.#tenantKey = tenantKey;
    return mustReset;
  }

  protected enqueue<T>(work: () => Promise<T>): Promise<T> {
    const previous = this.#tail;
    const behindStream = this.#streams > 0;
    const first = this.#pending++ === 0;
    const turn = behindStream ? withDeadline(previous, STREAM_WAIT_MS, streamIsOpen) : previous;
    const result = first ? work() : turn.then(work);
    const done = (): void => void this.#pending--;
    const settled = result.then(done, done);
    this.#tail = behindStream ? Promise.all([previous, settled]) : settled;
    return result;
  }

  /**
   * Like `enqueue`, but resolves when `work` hands over a stream. The queue waits until `work`
   * ends.
   */
  protected enqueueStream<S>(work: (handOver: (stream: S) => void) => Promise<void>): Promise<S> {
    return new Promise((resolve, reject) => {
      const turn = this.enqueue(() => work(resolve));
      this.#streams++;
      turn.catch(reject).finally(() => this.#streams--);
    });
  }
}

function streamIsOpen(): never {
  throw new TenancyError(
    'TRANSACTION_CONFLICT',
    `A statement waited ${STREAM_WAIT_MS} ms behind an open stream on the same connection. Read the stream to its end first, or open it outside the transaction.`,
  );
}
