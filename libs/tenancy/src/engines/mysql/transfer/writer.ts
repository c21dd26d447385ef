// Writes copied rows on MySQL and MariaDB. A `write` transaction has foreign keys off, so changed
// rows are simply removed and inserted again. A large value goes ahead of its row, in pieces.
import { TenancyError } from '../../../errors';
import {
  type Batches,
  type Column,
  nameOf,
  type Row,
  type Table,
  type Value,
} from '../../transfer/tables';
import type { Origin, Writer } from '../../transfer/transfer-engine';
import { identifier } from '../quoting';
import { decimalsIn } from './json-decimals';
import { type MysqlReader, SQL_MODE } from './mysql-reader';

/** As hex, it is still well below the smallest default of `max_allowed_packet`. */
const STATEMENT_CHARACTERS = 500_000;
/** In a row that is larger than a statement, a value of this size goes ahead. */
const SMALL_CHARACTERS = 1_000;
const MAX_PIECE_BYTES = 8 * 1024 * 1024;

const variableOf = (index: number) => `@tenancy_value_${index}`;

/** Pieces of UTF-8 that each have whole characters. */
function* piecesOf(text: Buffer, size: number): Generator<Buffer> {
  for (let start = 0, end: number; start < text.length; start = end) {
    for (end = start + size; end > start + size - 3 && (text[end] ?? 0) >> 6 === 0b10;) end--;
    yield text.subarray(start, end);
  }
}

export class MysqlWriter implements Writer {
  constructor(private readonly reader: MysqlReader) {}

  async remove(table: Table, keys?: readonly Row[]): Promise<void> {
    const filter = keys && { columns: table.key, values: keys };
    await this.reader.sql(`DELETE t ${this.reader.from(table, filter)}`);
  }

  async add(table: Table, rows: Batches, onRows?: (count: number) => void): Promise<void> {
    const { reader } = this;
    const { columns } = table;
    const start = `INSERT INTO ${reader.fullName(table)} (${columns.map(({ name }) => identifier(name)).join(', ')}) VALUES `;
    const enums = columns.flatMap(({ form }, at) => (form === 'enum' ? at : []));
    let text = '';
    const send = async () => {
      if (text) await reader.sql(start + text);
      text = '';
    };
    for await (const batch of rows) {
      for (const row of batch) {
        let size = 0;
        for (const value of row) size += value?.length ?? 0;
        const isLarge = size > STATEMENT_CHARACTERS / 2;
        // Outside strict mode, an ENUM stores a wrong value as an empty one, which is not on its list.
        const isLax = enums.some((at) => row[at] === '');
        if (isLarge || isLax) await send();
        const values = isLarge
          ? await this.#sendAhead(table, row)
          : columns.map((column, at) => this.#literal(row[at] ?? null, column));
        text += `${text && ','}(${values.join()})`;
        if (isLax)
          await reader.sql(
            `SET SESSION sql_mode = '${SQL_MODE.replace('STRICT_ALL_TABLES,', '')}'`,
          );
        if (isLarge || isLax || text.length > STATEMENT_CHARACTERS) await send();
        if (isLax) await reader.sql(`SET SESSION sql_mode = '${SQL_MODE}'`);
      }
      await send();
      onRows?.(batch.length);
    }
  }

  copy(table: Table, from: Origin, _alone: boolean, onRows: (count: number) => void) {
    return this.add(table, from.session.reader.read(from.table, from), onRows);
  }

  flush(): Promise<void> {
    return Promise.resolve();
  }

  /** @param given An expression that has the value already. */
  #literal(value: Value, column: Column, given?: string): string {
    const { reader } = this;
    const plain = given ?? reader.literal(value?.toString() ?? null, column);
    const decimals = column.form === 'json' && value ? decimalsIn(value.toString()) : [];
    if (decimals.length === 0) return plain;
    const changes = decimals.map(({ path, digits }) => `${reader.text(path)}, ${digits}`);
    return `JSON_SET(${plain}, ${changes.join(', ')})`;
  }

  /** Puts a row's larger values into variables. Resolves to the row's expressions. */
  async #sendAhead(table: Table, row: readonly Value[]): Promise<string[]> {
    const { reader } = this;
    const size = 2 * Math.floor(Math.min(reader.packetBytes / 4, MAX_PIECE_BYTES) / 2);
    const expressions: string[] = [];
    for (const [at, column] of table.columns.entries()) {
      const [value = null, variable] = [row[at], variableOf(at)];
      if (value === null || value.length <= SMALL_CHARACTERS) {
        expressions.push(this.#literal(value, column));
        continue;
      }
      const charset = column.form === 'bytes' ? 'binary' : (column.charset ?? 'utf8mb4');
      await reader.sql(`SET ${variable} = CONVERT('' USING ${charset})`);
      for (const piece of piecesOf(typeof value === 'string' ? Buffer.from(value) : value, size)) {
        const text = `CONVERT(${reader.literal(piece.toString(), column)} USING ${charset})`;
        await reader.sql(`SET ${variable} = CONCAT(${variable}, ${text})`);
      }
      if ((await reader.values([`${variable} IS NULL`]))[0] === '1') {
        throw new TenancyError(
          'TENANT_INVALID',
          `A value of the column "${column.name}" of the table "${nameOf(table)}" is larger than the new server's max_allowed_packet of ${reader.packetBytes} bytes. Raise that setting.`,
        );
      }
      expressions.push(this.#literal(value, column, variable));
    }
    return expressions;
  }
}
