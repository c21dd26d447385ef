// Runs the tenant table's SQL on its data source. Every wait has a time limit, and a database
// failure becomes a `DATA_SOURCE_UNAVAILABLE` without the statement's parameters.

import pLimit from 'p-limit';
import type { DataSource, QueryRunner } from 'typeorm';
import { describeError, TenancyError } from '../../errors';
import { poolSizeOf } from '../../pool-size';
import { dialectOf, type TableDialect } from './table-dialect';
import { withTimeLimit } from './time-limit';

export type Query = <Row = unknown>(sql: string, parameters?: unknown[]) => Promise<Row[]>;

const SUBJECT = "The tenant table's database";

export class RegistryDatabase {
  readonly dialect: TableDialect;
  readonly #dataSource: DataSource;
  readonly #timeoutMs: number;
  /** Writes run one at a time. They all lock the same row, so more would only fill the pool. */
  readonly #oneWrite = pLimit(1);

  constructor(dataSource: DataSource, timeoutMs: number) {
    this.dialect = dialectOf(dataSource.options.type);
    this.#dataSource = dataSource;
    this.#timeoutMs = timeoutMs;
  }

  get poolSize(): number {
    return poolSizeOf(this.#dataSource.options);
  }

  readonly query: Query = (sql, parameters) => this.queryOn(this.#dataSource)(sql, parameters);

  queryOn(target: { query(sql: string, parameters?: unknown[]): Promise<unknown> }): Query {
    return <Row>(sql: string, parameters?: unknown[]) =>
      this.bounded(() => target.query(this.dialect.placeholders(sql), parameters)) as Promise<
        Row[]
      >;
  }

  /** A runner that holds a connection. The caller releases it. */
  async connect(): Promise<QueryRunner> {
    // The mark keeps the outbox from taking its transaction for one that the app began by hand.
    const runner = Object.assign(this.#dataSource.createQueryRunner(), { isForOneCall: true });
    await this.bounded(async (signal) => {
      try {
        await runner.connect();
        signal.throwIfAborted();
      } catch (error) {
        await runner.release();
        throw error;
      }
    });
    return runner;
  }

  /** What `work` throws comes out unchanged. Work that outlives the deadline is rolled back. */
  transaction<T>(work: (query: Query) => Promise<T>): Promise<T> {
    let committing = false;
    const done = withTimeLimit(this.#timeoutMs, SUBJECT, (signal) =>
      this.#oneWrite(async () => {
        signal.throwIfAborted();
        const runner = await this.connect();
        try {
          await this.begin(runner);
          const result = await work(this.queryOn(runner));
          signal.throwIfAborted();
          committing = true;
          await this.bounded(() => runner.commitTransaction());
          return result;
        } finally {
          await this.release(runner);
        }
      }),
    );
    return done.catch((cause: unknown) => {
      if (!committing) throw cause;
      throw new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        `${SUBJECT} did not confirm a change. Check whether it was made before trying again.`,
        { cause, outcomeUnknown: true },
      );
    });
  }

  begin(runner: QueryRunner): Promise<void> {
    // Under a stricter default, PostgreSQL would fail a writer that had to wait for another.
    const level = this.dialect.isPostgres ? 'READ COMMITTED' : undefined;
    return this.bounded(() => runner.startTransaction(level));
  }

  /** Rolls back, runs `cleanup` and then releases the runner. Never rejects. */
  async release(runner: QueryRunner, cleanup?: string): Promise<void> {
    await this.bounded(async () => {
      try {
        if (runner.isTransactionActive) await runner.rollbackTransaction();
        if (cleanup) await runner.query(cleanup);
      } finally {
        await runner.release();
      }
    }).catch(() => undefined);
  }

  bounded<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return withTimeLimit(this.#timeoutMs, SUBJECT, async (signal) => {
      try {
        return await work(signal);
      } catch (error) {
        // The original carries the statement's parameters, which include a tenant's settings.
        const { code } = error as NodeJS.ErrnoException;
        const cause = Object.assign(new Error(describeError(error)), { code });
        throw new TenancyError(
          'DATA_SOURCE_UNAVAILABLE',
          `${SUBJECT} failed. Check that it is up, and that its user may use the tenancy_ tables.`,
          { cause },
        );
      }
    });
  }
}
