// The connection of a move or an archive on PostgreSQL. Its settings last for one transaction, as a
// binding does, and fix the text of values, so that every server reads what another wrote.

import { Readable } from 'node:stream';
import type * as pg from 'pg';
import type { Sql } from '../../administration';
import { loadDriver } from '../../load-driver';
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
import { bindingSettingsOf, bindingStatementsOf } from '../binding';
import { TENANT_SETTING } from '../names';
import { identifier, literal } from '../quoting';
import { submit } from './submit';

const TEXT_SETTINGS = {
  DateStyle: 'ISO, MDY',
  IntervalStyle: 'postgres',
  TimeZone: 'UTC',
  bytea_output: 'hex',
  extra_float_digits: '3',
  lc_monetary: 'C',
};
const SETTINGS = {
  ...TEXT_SETTINGS,
  jit: 'off',
  statement_timeout: '0',
  idle_in_transaction_session_timeout: '0',
};
const AS_TEXT = { rowMode: 'array', types: { getTypeParser: () => (text: string) => text } };
const AS_VALUES = {
  rowMode: 'array',
  types: {
    getTypeParser: () => (text: string) => (text.length > LARGE_BYTES ? Buffer.from(text) : text),
  },
};
const TEXT = /^(?:text|character varying)$/;

/** The statements that refresh a materialized view as the database would: in its time zone, for one. */
export function refreshing(view: string): string[] {
  const set = (to: (value: string) => string) =>
    `SELECT ${Object.entries(TEXT_SETTINGS)
      .map(([name, value]) => `set_config('${name}', ${to(value)}, true)`)
      .join()}`;
  return [set(() => 'NULL'), `REFRESH MATERIALIZED VIEW ${view}`, set(literal)];
}

export class PostgresReader extends TableReader {
  readonly client: pg.Client;
  readonly identifier = identifier;
  readonly #commands: string[];
  readonly #settings: string;
  #inTransaction = false;
  /** Citus keeps some of the placement's tables on a worker. */
  hasWorkers = false;

  constructor(readonly link: TransferConnection) {
    super();
    const { placement } = link;
    this.client = link.client as pg.Client;
    const settings = {
      ...bindingSettingsOf(placement, { admin: true }),
      // The app's own policies may ask for it.
      [TENANT_SETTING]: placement.tenantId ?? '',
      ...SETTINGS,
    };
    const binding = bindingStatementsOf({ settings, readOnly: false, tenantKey: '' });
    this.#commands = binding?.commands.map(({ text }) => `${text};`) ?? [];
    this.#settings = this.#commands.join('');
  }

  /** It takes no parameters. Of several statements, it gives the last one's rows. */
  readonly sql: Sql = async <R>(text: string) => (await this.#send(text)).rows as R[];

  /** @param first Statements that follow at once, each with its semicolon. */
  async begin(mode: string, first: readonly string[] = []): Promise<void> {
    this.#inTransaction = true;
    const [begin, rest] = [`BEGIN ISOLATION LEVEL ${mode};`, [...this.#commands, ...first]];
    // Citus gives its workers the whole text that a SET or DDL is in, so there each goes alone.
    const texts = this.hasWorkers
      ? [begin, "SET LOCAL citus.propagate_set_commands = 'local'", ...rest]
      : [begin + rest.join('')];
    for (const text of texts) await this.#send(text);
  }

  /** Runs an INSERT, an UPDATE or a DELETE, and resolves to the number of its rows. */
  async change(text: string, values?: unknown[]): Promise<number> {
    return (await this.#send(text, { values })).rowCount ?? 0;
  }

  async end(how: 'COMMIT' | 'ROLLBACK'): Promise<void> {
    if (!this.#inTransaction) return;
    const ended = this.#send(how);
    this.#inTransaction = false;
    if ((await ended).command !== how) throw new Error('The transaction was rolled back');
  }

  literal(value: string | null, { type }: Column): string {
    return value === null ? 'NULL' : `${literal(value)}${type && `::${type}`}`;
  }

  fullName({ schema = this.link.placement.schema, name }: TableName): string {
    return identifier(schema ?? this.link.placement.schema, name);
  }

  async rows(query: string): Promise<Row[]> {
    return (await this.#send(query, AS_TEXT)).rows as Row[];
  }

  knowsLength({ type }: Column): boolean {
    return type === 'bytea' || TEXT.test(type);
  }

  /** The socket is paused while a batch waits, so the size of later rows does not matter. */
  protected async *batches(text: string): AsyncGenerator<Batch> {
    const socket = this.client.connection.stream;
    const batches = new Readable({
      objectMode: true,
      highWaterMark: 1,
      read: () => socket.resume(),
    });
    let [batch, bytes]: [Value[][], number] = [[], 0];
    const config = { text: this.#inTransaction ? text : this.#settings + text, ...AS_VALUES };
    const query = new (loadDriver('pg').Query)(config as pg.QueryConfig);
    query.on('row', (row: Value[]) => {
      if (batches.destroyed) return;
      batch.push(row);
      bytes += weightOf(row);
      if (bytes < BATCH_BYTES) return;
      if (!batches.push(batch)) socket.pause();
      [batch, bytes] = [[], 0];
    });
    query.on('error', (error) => batches.destroy(error));
    query.on('end', () => {
      if (batch.length > 0) batches.push(batch);
      batches.push(null);
    });
    submit(this.client, 'SELECT FROM', query);
    try {
      yield* batches as AsyncIterable<Batch>;
    } finally {
      socket.resume();
    }
  }

  // Each type's own text is what the server sends.
  protected asText(expression: string): string {
    return expression;
  }

  protected hashSum(columns: readonly Column[]): string {
    const values = columns.map((column) => {
      const value = this.stored(column);
      return column.send ? `${column.send}(${value})` : `textsend(${value}::text)`;
    });
    // The hash of a record is linear in its fields, so it is hashed again before the sum.
    const row = `hash_record_extended(ROW(${["''::bytea", ...values].join(', ')}), 0)`;
    return `coalesce(sum(hashtextextended(${row}::text COLLATE "C", 0)), 0)`;
  }

  protected lengthsOf(value: string, { type }: Column): Lengths {
    const text = TEXT.test(type) ? value : `concat(${value})`;
    const length =
      type === 'bytea'
        ? `2 + 2 * octet_length(${value})::bigint`
        : `CASE getdatabaseencoding() WHEN 'UTF8' THEN octet_length(${text}) ELSE octet_length(convert_to(${text}, 'UTF8')) END::bigint`;
    return { text: length, stored: '0' };
  }

  async #send(statement: string, options: object = {}): Promise<pg.QueryResult> {
    if (this.hasWorkers && !this.#inTransaction) {
      await this.begin('READ COMMITTED');
      return this.#send(statement, options).then(
        (result) => this.end('COMMIT').then(() => result),
        (error: unknown) => this.end('ROLLBACK').then(() => Promise.reject(error as Error)),
      );
    }
    const text = this.#inTransaction ? statement : this.#settings + statement;
    return this.link.connection.enqueue(async () => {
      const results = [await this.client.query({ text, ...options })].flat();
      return results.at(-1) as pg.QueryResult;
    });
  }
}
