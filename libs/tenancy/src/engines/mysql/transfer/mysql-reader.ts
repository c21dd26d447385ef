// The connection of a move or an archive on MySQL and MariaDB. Values travel as bytes, so neither
// the connection's character set nor the app's options for the driver change them. No function
// touches a long value, since one whose result is over `max_allowed_packet` gives NULL.
import { setTimeout as sleep } from 'node:timers/promises';
import type * as mysql from 'mysql2';
import type { CatalogReader } from '../../administration';
import { digest } from '../../digest';
import { driverErrorOf } from '../../engine';
import { type Lengths, TableReader } from '../../transfer/table-reader';
import {
  type Batch,
  BATCH_BYTES,
  weightOf,
  type Column,
  LARGE_BYTES,
  type Row,
  type TableName,
  type Value,
} from '../../transfer/tables';
import type { TransferConnection } from '../../transfer/transfer-engine';
import { type DdlSql, LOCK_IS_HELD } from '../locking';
import { identifier } from '../quoting';
import { type Spelling, spellingOf } from '../spelling';

/** A key of 0 stays 0, and a value that does not fit is an error. */
export const SQL_MODE = 'STRICT_ALL_TABLES,ALLOW_INVALID_DATES,NO_AUTO_VALUE_ON_ZERO';
/** The alias of a column whose bytes become hex in this process. */
const TO_HEX = 'tenancy_hex';
const AS_VALUES = { rowsAsArray: true, nestTables: false, typeCast: valueOf };
const AS_TEXT = { ...AS_VALUES, typeCast: (field: Field) => valueOf(field)?.toString() ?? null };
/** The character sets that the server converts to UTF-8 and back with no loss. */
const LOSSLESS = /^(?:utf|ucs2|latin1)/;
const NUMBER = /^-?\d{1,400}(?:\.\d{1,400})?(?:e[-+]?\d{1,3})?$/i;
const NEEDS_HEX = /[^ -[\]-~]/;
const DDL_WAIT_SECONDS = 600;
/** How long DDL looks for a moment in which its table is free. */
const FREE_MOMENT_MS = 10_000;

interface Field {
  name: string;
  buffer(): Buffer | null;
}

function valueOf(field: Field): Value {
  const bytes = field.buffer();
  if (bytes === null) return null;
  if (field.name !== TO_HEX) return bytes.length > LARGE_BYTES ? bytes : bytes.toString();
  if (2 * bytes.length <= LARGE_BYTES) return bytes.toString('hex').toUpperCase();
  const hex = Buffer.allocUnsafe(2 * bytes.length);
  for (let at = 0; at < bytes.length; at += LARGE_BYTES)
    hex.write(bytes.toString('hex', at, at + LARGE_BYTES).toUpperCase(), 2 * at, 'latin1');
  return hex;
}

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
  /** The server's `max_allowed_packet`, which limits a statement and a value. */
  packetBytes = 0;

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
      `SET SESSION sql_mode = '${SQL_MODE}', time_zone = '+00:00', character_set_results = utf8mb4, autocommit = 1, wait_timeout = 86400, net_write_timeout = 86400, lock_wait_timeout = 30
       /*M! , max_error_count = 65535 */       /*!80000 , information_schema_stats_expiry = 0 */ ${timeLimit(0)}`,
    );
    await this.sql(`USE ${identifier(this.link.placement.database)}`);
    const [[version, caseSetting, id, packet] = []] = await this.rows(
      'SELECT VERSION(), @@lower_case_table_names, CONNECTION_ID(), @@max_allowed_packet',
    );
    this.isMariadb = /mariadb/i.test(String(version));
    this.ignoresCase = caseSetting !== '0';
    this.threadId = Number(id);
    this.packetBytes = Number(packet);
    return this;
  }

  get catalog(): CatalogReader {
    return { ...this.link, sql: this.sql, ignoresCase: this.ignoresCase };
  }

  get spelling(): Spelling {
    return spellingOf(this.catalog);
  }

  /**
   * Runs `work` while no other move changes or reads this database's triggers, or renames its tables.
   * MariaDB lets a reader see such a change half done.
   */
  async alone<T>(work: () => Promise<T>): Promise<T> {
    const lock = `'tenancy_ddl_${digest(this.link.placement.database?.toLowerCase())}'`;
    if ((await this.rows(`SELECT GET_LOCK(${lock}, ${DDL_WAIT_SECONDS})`))[0]?.[0] !== '1')
      throw new Error(`Another move changed the triggers for ${DDL_WAIT_SECONDS} s. Try again`);
    try {
      return await work();
    } finally {
      if (this.link.connection.usable) await this.sql(`DO RELEASE_LOCK(${lock})`);
    }
  }

  knowsLength({ form, charset }: Column): boolean {
    return form === 'bytes' || charset?.startsWith('utf8') === true;
  }

  literal(value: string | null, { form }: Pick<Column, 'form'>): string {
    if (value === null) return 'NULL';
    if (form === 'bytes') {
      if (/[^0-9a-f]/i.test(value)) throw new Error('A binary value is not in hex');
      return `X'${value.length % 2 ? '0' : ''}${value}'`;
    }
    // As a string, a large number would be compared as a float.
    if ((form === 'number' || form === 'float') && NUMBER.test(value))
      return value === '-0' ? '-0e0' : value;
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

  protected async *batches(query: string): AsyncGenerator<Batch> {
    // With more, the stream would hold that many rows, however large.
    const stream = this.#client.query({ sql: query, ...AS_VALUES }).stream({ highWaterMark: 1 });
    // A query without a callback is not told of a lost socket.
    const broke = (error?: Error): void =>
      void stream.destroy(error ?? new Error('The connection was lost'));
    this.#client.once('error', broke).once('end', broke);
    try {
      let [batch, length]: [Value[][], number] = [[], 0];
      for await (const row of stream as AsyncIterable<Value[]>) {
        length += weightOf(row);
        batch.push(row);
        if (length < BATCH_BYTES) continue;
        yield batch;
        [batch, length] = [[], 0];
      }
      if (batch.length > 0) yield batch;
    } finally {
      this.#client.off('error', broke).off('end', broke);
    }
  }

  protected asText(expression: string, { form, isLong }: Partial<Column> = {}): string {
    if (isLong) return form === 'bytes' ? `${expression} AS ${TO_HEX}` : expression;
    if (form === 'bytes') return `CAST(${expression} AS BINARY) AS ${TO_HEX}`;
    // The text of a FLOAT has only six digits.
    const exact = form === 'float' ? `${expression} + 0e0` : expression;
    return `CAST(CONVERT(${exact} USING utf8mb4) AS BINARY)`;
  }

  protected hashSum(columns: readonly Column[]): string {
    // Each value is hashed by itself, since a row may be longer than a string can be.
    const parts = columns.map((column) => {
      const value = this.stored(column);
      const exact = { float: `${value} + 0e0`, enum: `CONCAT(${value}, ${value} + 0 = 0)` };
      return `IFNULL(CRC32(${exact[column.form as keyof typeof exact] ?? value}), 'null')`;
    });
    const hash = `LEFT(SHA2(CONCAT_WS(',', ${['0', ...parts].join(', ')}), 256), 15)`;
    return `IFNULL(SUM(CAST(CONV(${hash}, 16, 10) AS UNSIGNED)), 0)`;
  }

  protected lengthsOf(value: string, { form, charset }: Column): Lengths {
    const stored = `LENGTH(${value})`;
    const back = `CONVERT(CONVERT(${value} USING utf8mb4) USING ${charset})`;
    return {
      stored,
      text: form === 'bytes' ? `2 * ${stored}` : stored,
      isLossy:
        charset && !LOSSLESS.test(charset) ? `NOT CRC32(${value}) <=> CRC32(${back})` : undefined,
    };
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
