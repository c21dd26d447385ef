// The connection of a move or an archive on MySQL and MariaDB. Values travel as bytes, so neither
// the connection's character set nor the app's options for the driver change them.

import { setTimeout as sleep } from 'node:timers/promises';
import type * as mysql from 'mysql2';
import { driverErrorOf } from '../../engine';
import { TableReader } from '../../transfer/table-reader';
import type { Column, Row, TableName } from '../../transfer/tables';
import type { TransferConnection } from '../../transfer/transfer-engine';
import { type DdlSql, LOCK_IS_HELD } from '../locking';
import { identifier } from '../quoting';

/** A key of 0 stays 0, and a value that does not fit is an error. */
export const SQL_MODE = 'STRICT_ALL_TABLES,ALLOW_INVALID_DATES,NO_AUTO_VALUE_ON_ZERO';
const AS_TEXT = {
  rowsAsArray: true,
  nestTables: false,
  typeCast: (field: { buffer(): Buffer | null }) => field.buffer()?.toString() ?? null,
};
const NUMBER = /^-?\d{1,400}(?:\.\d{1,400})?(?:e[-+]?\d{1,3})?$/i;
const NEEDS_HEX = /[^ -[\]-~]/;
const BATCH_CHARACTERS = 500_000;
const MAX_BATCH_ROWS = 5_000;
/** How long DDL looks for a moment in which its table is free. */
const FREE_MOMENT_MS = 10_000;

/** The end of a SET that limits each query's time. 0 is no limit. */
export function timeLimit(ms: number): string {
  return `/*!80000 , SESSION max_execution_time = ${ms} */ /*M! , SESSION max_statement_time = ${ms / 1_000} */`;
}

export class MysqlReader extends TableReader {
  readonly identifier = identifier;
  readonly #client: mysql.Connection;
  isMariadb = false;
  ignoresCase = false;
  threadId = 0;

  constructor(readonly link: TransferConnection) {
    super();
    this.#client = link.client as mysql.Connection;
  }

  readonly sql: DdlSql = Object.assign(
    <R>(text: string, values?: unknown[]) =>
      this.#send<R>({ sql: text, values, rowsAsArray: false, nestTables: false }),
    { withoutWaiting: (statement: string) => this.#withoutWaiting(statement) },
  );

  async open(): Promise<this> {
    await this.sql(
      `SET SESSION sql_mode = '${SQL_MODE}', time_zone = '+00:00', autocommit = 1, wait_timeout = 86400, net_write_timeout = 86400, lock_wait_timeout = 30
       /*!80000 , information_schema_stats_expiry = 0 */ ${timeLimit(0)}`,
    );
    await this.sql(`USE ${identifier(this.link.placement.database)}`);
    const [[version, caseSetting, id] = []] = await this.rows(
      'SELECT VERSION(), @@lower_case_table_names, CONNECTION_ID()',
    );
    this.isMariadb = /mariadb/i.test(String(version));
    this.ignoresCase = caseSetting !== '0';
    this.threadId = Number(id);
    return this;
  }

  literal(value: string | null, { form }: Pick<Column, 'form'>): string {
    if (value === null) return 'NULL';
    if (form === 'bytes') {
      if (/[^0-9a-f]/i.test(value)) throw new Error('A binary value is not in hex');
      return `X'${value.length % 2 ? '0' : ''}${value}'`;
    }
    // As a string, a large number would be compared as a float.
    if (form && NUMBER.test(value)) return value;
    if (NEEDS_HEX.test(value)) return `_utf8mb4 X'${Buffer.from(value).toString('hex')}'`;
    return `'${value.replaceAll("'", "''")}'`;
  }

  text(value: string | undefined): string {
    return this.literal(value ?? '', {});
  }

  fullName({ schema, name }: TableName): string {
    return identifier(schema ?? this.link.placement.database, name);
  }

  rows(query: string): Promise<Row[]> {
    return this.#send({ sql: query, ...AS_TEXT });
  }

  async *batches(query: string): AsyncGenerator<Row[]> {
    const stream = this.#client.query({ sql: query, ...AS_TEXT }).stream();
    // A query without a callback is not told of a lost socket.
    const broke = (error?: Error): void =>
      void stream.destroy(error ?? new Error('The connection was lost'));
    this.#client.once('error', broke).once('end', broke);
    try {
      let [batch, length]: [Row[], number] = [[], 0];
      for await (const row of stream as AsyncIterable<Row>) {
        for (const value of row) length += value?.length ?? 0;
        if (batch.push(row) < MAX_BATCH_ROWS && length < BATCH_CHARACTERS) continue;
        yield batch;
        [batch, length] = [[], 0];
      }
      if (batch.length > 0) yield batch;
    } finally {
      this.#client.off('error', broke).off('end', broke);
    }
  }

  protected asText(expression: string, { form }: Pick<Column, 'form'> = {}): string {
    if (form === 'bytes') return `CAST(HEX(CAST(${expression} AS BINARY)) AS BINARY)`;
    // The text of a FLOAT has only six digits.
    const exact = form === 'float' ? `${expression} + 0e0` : expression;
    return `CAST(CONVERT(${exact} USING utf8mb4) AS BINARY)`;
  }

  protected hashSum(columns: { expression: string; column: Column }[]): string {
    // Each value is hashed by itself, since a row may be longer than a string can be.
    const parts = columns.map(({ expression, column }) => {
      const bytes = column.form === 'bytes' ? expression : this.asText(expression, column);
      return `IFNULL(CRC32(${bytes}), 'null')`;
    });
    const hash = `LEFT(SHA2(CONCAT_WS(',', ${parts.join(', ')}), 256), 15)`;
    return `IFNULL(SUM(CAST(CONV(${hash}, 16, 10) AS UNSIGNED)), 0)`;
  }

  /**
   * DDL that waits makes a deadlock with each transaction that has read the table and then writes to
   * it, and the server fails that transaction. Only MariaDB can try a lock without waiting.
   */
  async #withoutWaiting(statement: string): Promise<boolean> {
    if (!this.isMariadb) return false;
    await this.sql('SET @tenancy_wait = @@lock_wait_timeout, lock_wait_timeout = 0');
    try {
      for (
        const end = performance.now() + FREE_MOMENT_MS;
        performance.now() < end;
        await sleep(1)
      ) {
        try {
          await this.sql(statement);
          return true;
        } catch (error) {
          if (!LOCK_IS_HELD.includes(driverErrorOf(error).errno ?? 0)) throw error;
        }
      }
      return false;
    } finally {
      await this.sql('SET lock_wait_timeout = @tenancy_wait');
    }
  }

  #send<R>(query: mysql.QueryOptions): Promise<R[]> {
    return this.link.connection.enqueue(
      () =>
        new Promise((resolve, reject) => {
          this.#client.query(query, (error, rows) =>
            error ? reject(error) : resolve(rows as R[]),
          );
        }),
    );
  }
}
