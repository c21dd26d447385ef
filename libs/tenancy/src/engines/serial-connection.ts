// The base of every engine's connection. It sends one statement at a time, and tracks the state
// that statements may leave in the database session. That state is reset before another tenant gets
// the connection.

import type { Duplex, Readable } from 'node:stream';
import { QueryRunnerAlreadyReleasedError } from 'typeorm';
import { withDeadline } from '../deadline';
import { TenancyError } from '../errors';
import type { Binding } from './connection';
import { SessionState } from './session-state';
import { type Dialect } from './dialect';

const STREAM_WAIT_MS = 10_000;

/** A driver's socket. A custom stream has neither count. */
export type DriverSocket = Duplex & {
  bytesRead?: number;
  _handle?: { writeQueueSize?: number } | null;
};

export abstract class SerialConnection {
  usable = true;
  hasState = false;
  /** A statement has left state, such as a lock, that may block others. It is reset at release. */
  protected dirty = false;
  /** What a routine may have left unseen. It is reset when the tenant changes. */
  protected readonly state: SessionState;
  #tenant: Pick<Binding, 'tenantKey' | 'creation'> = { tenantKey: '' };
  #releases = 0;
  #pending = 0;
  #finished = 0;
  #streams = 0;
  #openStream: Readable | undefined;
  #tail: Promise<unknown> = Promise.resolve();

  constructor(
    protected readonly dialect: Dialect,
    private readonly onLost: () => void,
  ) {
    this.state = new SessionState(dialect);
  }

  get awaitsAnswer(): boolean {
    const stream = this.#openStream;
    // A stream waits for the server only while it has a reader and no rows for it.
    if (stream) return stream.readableFlowing !== null && stream.readableLength === 0;
    return this.#pending > 0;
  }

  get progress(): number {
    const { bytesRead = 0, _handle } = this.socket ?? {};
    // The queue shrinks while a large statement is sent.
    return this.#finished + bytesRead - (_handle?.writeQueueSize ?? 0);
  }

  destroy(reason: Error): void {
    this.usable = false;
    this.socket?.destroy(reason);
  }

  trackState(sql: string, raw: boolean): void {
    this.state.note(sql, raw);
    this.hasState ||= this.dialect.leavesState(sql);
    this.dirty ||= this.hasState;
  }

  clean(): Promise<void> | undefined {
    this.#releases++;
    this.hasState = false;
    if (this.idle && !this.dirty && !this.inTransaction) return undefined;
    return this.enqueue(async () => {
      await this.reset();
      this.dirty = false;
      this.state.clear();
      this.state.forgetViews();
    });
  }

  protected get idle(): boolean {
    return this.#pending === 0;
  }

  protected get socket(): DriverSocket | undefined {
    return undefined;
  }

  abstract get inTransaction(): boolean;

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

  /** Records the tenant of a new lease. Returns whether another has sent statements since the last reset. */
  protected changeTenant(binding: Binding): boolean {
    const { tenantKey, creation } = this.#tenant;
    this.#tenant = binding;
    return (
      (tenantKey !== binding.tenantKey || creation !== binding.creation) && !this.state.isFresh
    );
  }

  enqueue<T>(work: () => Promise<T>): Promise<T> {
    const previous = this.#tail;
    const behindStream = this.#streams > 0;
    const first = this.#pending++ === 0;
    const turn = behindStream ? withDeadline(previous, STREAM_WAIT_MS, streamIsOpen) : previous;
    const result = first ? work() : turn.then(work);
    const done = (): void => {
      this.#pending--;
      this.#finished++;
    };
    const settled = result.then(done, done);
    this.#tail = behindStream ? Promise.all([previous, settled]) : settled;
    return result;
  }

  /**
   * Like `enqueue`, but resolves when `work` hands over a stream. The queue waits until `work`
   * ends.
   */
  protected enqueueStream(
    work: (handOver: (stream: Readable) => void) => Promise<void>,
  ): Promise<Readable> {
    return new Promise((resolve, reject) => {
      const handOver = (stream: Readable): void => {
        const ended = (): void =>
          void (this.#openStream === stream && (this.#openStream = undefined));
        resolve((this.#openStream = stream.once('close', ended)));
      };
      const turn = this.enqueue(() => work(handOver).finally(() => (this.#openStream = undefined)));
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
