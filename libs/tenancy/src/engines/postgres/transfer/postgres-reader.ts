// The connection of a move or an archive on PostgreSQL. Its settings last for one transaction, as a
// binding does, and fix the text of values, so that every server reads what another wrote.

import type * as pg from 'pg';
import type { Sql } from '../../administration';
import { TableReader } from '../../transfer/table-reader';
import type { Column, Row, TableName } from '../../transfer/tables';
import type { TransferConnection } from '../../transfer/transfer-engine';
import { bindingSettingsOf, bindingStatementsOf } from '../binding';
import { TENANT_SETTING } from '../names';
import { identifier, literal } from '../quoting';

const SETTINGS = {
  DateStyle: 'ISO, MDY',
  IntervalStyle: 'postgres',
  TimeZone: 'UTC',
  bytea_output: 'hex',
  extra_float_digits: '3',
  lc_monetary: 'C',
  jit: 'off',
  statement_timeout: '0',
  idle_in_transaction_session_timeout: '0',
};
const AS_TEXT = { rowMode: 'array', types: { getTypeParser: () => (text: string) => text } };
const BATCH_CHARACTERS = 500_000;
const MAX_BATCH_ROWS = 5_000;

export class PostgresReader extends TableReader {
  readonly client: pg.Client;
  readonly identifier = identifier;
  readonly #settings: string;
  #inTransaction = false;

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
    this.#settings = binding?.commands.map(({ text }) => `${text};`).join('') ?? '';
  }

  /** It takes no parameters. Of several statements, it gives the last one's rows. */
  readonly sql: Sql = async <R>(text: string) => (await this.#send(text)).rows as R[];

  async begin(mode: string): Promise<void> {
    this.#inTransaction = true;
    await this.#send(`BEGIN ISOLATION LEVEL ${mode}; ${this.#settings}`);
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

  async *batches(query: string): AsyncGenerator<Row[]> {
    await this.#send(`DECLARE tenancy NO SCROLL CURSOR FOR ${query}`);
    // A batch grows until it has about `BATCH_CHARACTERS`, however large the rows are.
    for (let size = 8, isFull = true; isFull;) {
      const rows = await this.rows(`FETCH ${size} FROM tenancy`);
      isFull = rows.length === size;
      if (rows.length > 0) yield rows;
      let length = 1;
      for (const row of rows) for (const value of row) length += value?.length ?? 0;
      size = Math.min(Math.ceil((size * BATCH_CHARACTERS) / length), size * 4, MAX_BATCH_ROWS);
    }
    await this.#send('CLOSE tenancy');
  }

  // Each type's own text is what the server sends.
  protected asText(expression: string): string {
    return expression;
  }

  protected hashSum(columns: { expression: string }[]): string {
    const row = `ROW(${columns.map(({ expression }) => expression).join(', ')})::text`;
    return `coalesce(sum(hashtextextended(${row} COLLATE "C", 0)), 0)`;
  }

  #send(statement: string, options: object = {}): Promise<pg.QueryResult> {
    const text = this.#inTransaction ? statement : this.#settings + statement;
    return this.link.connection.enqueue(async () => {
      const results = [await this.client.query({ text, ...options })].flat();
      return results.at(-1) as pg.QueryResult;
    });
  }
}
