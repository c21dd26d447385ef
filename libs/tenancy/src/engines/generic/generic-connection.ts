// A connection through TypeORM's own driver: a `DataSource` with no entities and one runner.
// Tenants here never share a database, so a binding only enforces read-only. It detects writes by
// their SQL keywords, and on SQLite also sets `query_only`.

import type { Readable } from 'node:stream';
import type { DataSource, QueryRunner } from 'typeorm';
import type { Binding, Connection } from '../connection';
import { SerialConnection } from '../serial-connection';
import { type Dialect } from '../dialect';

export const READ_ONLY_CODE = 'SQLITE_READONLY';

export class GenericConnection extends SerialConnection implements Connection {
  readonly #runner: QueryRunner;
  #queryOnly = false;

  constructor(
    private readonly physical: DataSource,
    private readonly sqlite: boolean,
    dialect: Dialect,
    onLost: () => void,
  ) {
    super(dialect, onLost);
    this.#runner = physical.createQueryRunner();
  }

  bind(binding: Binding): Promise<void> | undefined {
    if (!this.sqlite || binding.readOnly === this.#queryOnly) return undefined;
    this.#queryOnly = binding.readOnly;
    return this.#runner.query(`PRAGMA query_only = ${Number(binding.readOnly)}`) as Promise<void>;
  }

  /** A proxy of the one runner, so that all its users share the state of the transaction. */
  runner(_dataSource: DataSource, binding: Binding): QueryRunner {
    const runner = this.#runner;
    const query = async (
      sql: string,
      parameters?: unknown[],
      structured?: true,
    ): Promise<unknown> => {
      refuseWrite(this.dialect, sql, binding);
      return (await runner.query(sql, parameters, structured as true)) as unknown;
    };
    return new Proxy(runner, {
      get: (target, key): unknown => (key === 'query' ? query : Reflect.get(target, key)),
    });
  }

  async stream(
    sql: string,
    parameters: unknown[] | undefined,
    binding: Binding,
  ): Promise<Readable> {
    refuseWrite(this.dialect, sql, binding);
    return await this.#runner.stream(sql, parameters);
  }

  expose(): Promise<unknown> {
    return this.#runner.connect();
  }

  position(): Promise<string> {
    return this.ping().then(() => '');
  }

  replayAge(): Promise<undefined> {
    return Promise.resolve(undefined);
  }

  async ping(): Promise<unknown> {
    const { dummyTableName } = this.physical.driver;
    return (await this.#runner.query(
      `SELECT 1${dummyTableName ? ` FROM ${dummyTableName}` : ''}`,
    )) as unknown;
  }

  async close(): Promise<void> {
    this.usable = false;
    await this.#runner.release();
    await this.physical.destroy();
  }

  get inTransaction(): boolean {
    return this.#runner.isTransactionActive;
  }

  /**
   * Discards the connection, since no statement resets one on every driver. SQLite only rolls back,
   * because closing would lose an in-memory database.
   */
  protected async reset(): Promise<void> {
    if (!this.sqlite) return this.lost();
    while (this.inTransaction) await this.#runner.rollbackTransaction();
  }
}

function refuseWrite(dialect: Dialect, sql: string, { readOnly }: Binding): void {
  if (!readOnly || !dialect.isWrite(sql) || dialect.controlOf(sql)) return;
  throw Object.assign(new Error('The statement writes'), { code: READ_ONLY_CODE });
}
