// The `QueryRunner` that TypeORM and the app get. It extends the driver's own, and so has all its
// DDL methods, but sends every statement through its session and never through the driver's pool.

import { EventEmitter } from 'node:events';
import type { ReadStream } from 'node:fs';
import {
  type Driver,
  type EntityManager,
  QueryRunnerAlreadyReleasedError,
  type QueryRunner,
  type ReplicationMode,
} from 'typeorm';
import { bindToContext, currentContext } from '../context/context';
import { onTenantEnd } from '../context/tenant-end';
import { endsTransaction } from '../engines/transaction-control';
import { DirectSession } from '../sessions/direct-session';
import { JoinedSession } from '../sessions/joined-session';
import type { PinnedDataSource } from '../sessions/pinned-data-source';
import type { IsolationLevel, Session } from '../sessions/session';
import type { ContextRole } from '../sessions/session-mode';
import { deleteAll } from './delete-all';
import { RunnerTransaction } from './runner-transaction';
import { tenantBroadcaster } from './tenant-broadcaster';

export interface RoutedQueryRunner extends QueryRunner {
  readonly pinned: PinnedDataSource;
  readonly session: Session;
  /** The role that it was made under, which the lazy relations of its entities keep. */
  readonly role: ContextRole | undefined;
  /** Its own open transaction. One of `@Transactional` that it has joined is not its own. */
  readonly transaction: RunnerTransaction | undefined;
  /** The library made it for one call, such as `save()`, so no other code is in its transaction. */
  isForOneCall: boolean;
  /** It writes only to the query cache's table, which counts as no write of the request. */
  isForCache: boolean;
}

export type RunnerFactory = (
  pinned: PinnedDataSource,
  session: Session,
  mode?: ReplicationMode,
  role?: ContextRole,
) => RoutedQueryRunner;

type RunnerClass = new (driver: Driver, mode: ReplicationMode) => QueryRunner;

/** Builds the runner class for one driver, and returns a function that makes runners. */
export function runnerFactory(driver: Driver): RunnerFactory {
  const sample = driver.createQueryRunner('master');
  const Broadcaster = tenantBroadcaster(sample.broadcaster.constructor as never);

  class Runner extends (sample.constructor as RunnerClass) implements RoutedQueryRunner {
    readonly #pinned: PinnedDataSource;
    readonly #session: Session;
    readonly #role: ContextRole | undefined;
    isForOneCall = false;
    isForCache = false;
    #transaction: RunnerTransaction | undefined;
    #manager: EntityManager | undefined;
    #unwatch: (() => void) | undefined;

    constructor(
      pinned: PinnedDataSource,
      session: Session,
      mode: ReplicationMode,
      role?: ContextRole,
    ) {
      super(pinned.driver, mode);
      this.#pinned = pinned;
      this.#session = session;
      this.#role = role;
      Object.assign(this, { broadcaster: new Broadcaster(this, pinned) });
    }

    get pinned(): PinnedDataSource {
      return this.#pinned;
    }

    get session(): Session {
      return this.#session;
    }

    get role(): ContextRole | undefined {
      return this.#role;
    }

    get transaction(): RunnerTransaction | undefined {
      return this.#transaction;
    }

    /** Made on first use: a plain read needs none. */
    override get manager(): EntityManager {
      return (this.#manager ??= this.#pinned.createEntityManager(this));
    }

    override set manager(_: EntityManager) {}

    override get isTransactionActive(): boolean {
      return this.#session.inTransaction;
    }

    override set isTransactionActive(_: boolean) {}

    override async connect(): Promise<unknown> {
      if (this.isReleased) return released();
      const client = await this.#session.connect(this);
      if (!this.isReleased) this.#releaseOnLossOf(client);
      return client;
    }

    /**
     * Releases the runner if its client is lost, as TypeORM does. A listener then knows to
     * reconnect.
     */
    #releaseOnLossOf(client: unknown): void {
      if (!(client instanceof EventEmitter)) return;
      const onError = (): void => {
        if (this.#session.lost && !this.#session.inTransaction) void this.release();
      };
      this.#unwatch?.();
      client.on('error', onError);
      this.#unwatch = () => client.off('error', onError);
    }

    override query(sql: string, parameters?: unknown[], structured = false): Promise<never> {
      if (this.isReleased) return released();

      const statement = { sql, parameters, structured, isForCache: this.isForCache };
      const { dialect } = this.#pinned.source.engine;
      // Of several statements, the last that begins or ends a transaction decides.
      const control = structured
        ? undefined
        : dialect.controlsOf(sql).findLast((each) => each === 'begin' || endsTransaction(each));
      if (!control) return this.#session.query(this, statement) as Promise<never>;
      const send = () => this.#session.query(this, statement) as Promise<never>;
      if (control === 'begin') return this.#transaction ? send() : this.#begin(send, true);
      if (this.#transaction) this.#transaction.depth = 1;
      return control === 'commit' ? this.#commit(send) : this.#rollBack(send);
    }

    async #begin<T>(send: () => Promise<T>, isRaw = false): Promise<T> {
      const session = this.#session;
      if (this.#transaction) this.#transaction.depth++;
      else if (!(session instanceof JoinedSession)) {
        const isByHand =
          !this.isForOneCall && !session.readOnly && !(session instanceof DirectSession);
        this.#transaction = new RunnerTransaction(this, this.#pinned, isByHand, isRaw);
      }
      try {
        return await send();
      } catch (error) {
        this.#leave()?.rollBack();
        throw error;
      }
    }

    async #commit<T>(send: () => Promise<T>): Promise<T> {
      const result = await send().catch(async (error: unknown) => {
        const ended = this.isTransactionActive ? undefined : this.#leave();
        ended?.rollBack();
        // It may have committed all the same, as when a subscriber throws afterwards.
        await ended?.runHooks();
        throw error;
      });
      await this.#leave()?.committed();
      return result;
    }

    #rollBack<T>(send: () => Promise<T>): Promise<T> {
      this.#leave()?.rollBack();
      return send();
    }

    /** Leaves a savepoint, or else the transaction, which it then returns. */
    #leave(): RunnerTransaction | undefined {
      const transaction = this.#transaction;
      if (!transaction || --transaction.depth > 0) return undefined;
      this.#transaction = undefined;
      return transaction;
    }

    override async stream(
      sql: string,
      parameters?: unknown[],
      onEnd?: () => void,
      onError?: (error: unknown) => void,
    ): Promise<ReadStream> {
      if (this.isReleased) return released();
      const context = currentContext();
      const statement = { sql, parameters, structured: false };
      const stream = await this.#session.stream(this, statement).catch((error: unknown) => {
        // The builder releases its runner from these callbacks only.
        onError?.(error);
        throw error;
      });
      // The stream's events are bound, since rows arrive from the socket with no context.
      stream.emit = bindToContext(
        context,
        stream.emit.bind(stream) as (...args: unknown[]) => boolean,
      );
      if (onError) stream.once('error', onError);
      // "close", not "end", so that a stream that is left half read frees its connection too.
      stream.once('close', () => (stream.errored && onError ? undefined : onEnd?.()));
      // The stream ends with its tenant. Not in a transaction, which may finish, nor in a seed
      // hook.
      if (!this.#session.inTransaction && !context?.seeding) {
        const end = (reason: Error) => stream.once('error', () => undefined).destroy(reason);
        stream.once('close', onTenantEnd(this.#pinned, end));
      }
      return stream as ReadStream;
    }

    override startTransaction(level?: IsolationLevel): Promise<void> {
      return this.isReleased ? released() : this.#begin(() => this.#session.begin(this, level));
    }

    override commitTransaction(): Promise<void> {
      return this.isReleased ? released() : this.#commit(() => this.#session.commit());
    }

    override rollbackTransaction(): Promise<void> {
      return this.isReleased ? released() : this.#rollBack(() => this.#session.rollback());
    }

    override release(): Promise<void> {
      if (this.isReleased) return Promise.resolve();
      Object.assign(this, { isReleased: true });
      this.#unwatch?.();
      this.#transaction?.rollBack();
      this.#transaction = undefined;
      return this.#session.release();
    }

    /** Uses DELETE where TRUNCATE would ignore the row policies, or commit a joined transaction. */
    override async clearTable(...args: Parameters<QueryRunner['clearTable']>): Promise<void> {
      if (this.#pinned.placement.isolation !== 'row' && !this.#session.mustNotCommit)
        return super.clearTable(...args);
      const [table, { cascade = false } = {}] = args;
      // MySQL has no cascade. TypeORM's own method says so, before it sends anything.
      if (cascade && !this.#pinned.driver.cteCapabilities.writable)
        return super.clearTable(...args);
      await this.query(deleteAll(this.#pinned, table, cascade));
    }
  }

  return (pinned, session, mode = 'master', role) => new Runner(pinned, session, mode, role);
}

function released(): Promise<never> {
  return Promise.reject(new QueryRunnerAlreadyReleasedError());
}
