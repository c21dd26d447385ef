// Writes copied rows on MySQL and MariaDB. A `write` transaction has foreign keys off, so changed
// rows are simply removed and inserted again.

import type { Batches, Row, Table } from '../../transfer/tables';
import type { Origin, Writer } from '../../transfer/transfer-engine';
import { identifier } from '../quoting';
import type { MysqlReader } from './mysql-reader';

/** Well below the smallest default of `max_allowed_packet`. */
const STATEMENT_CHARACTERS = 1_000_000;

export class MysqlWriter implements Writer {
  constructor(private readonly reader: MysqlReader) {}

  async remove(table: Table, keys?: readonly Row[]): Promise<void> {
    const filter = keys && { columns: table.key, values: keys };
    await this.reader.sql(`DELETE t ${this.reader.from(table, filter)}`);
  }

  async add(table: Table, rows: Batches, onRows?: (count: number) => void): Promise<void> {
    const { reader } = this;
    const names = table.columns.map(({ name }) => identifier(name));
    const start = `INSERT INTO ${reader.fullName(table)} (${names.join(', ')}) VALUES `;
    for await (const batch of rows) {
      let text = '';
      for (const [index, row] of batch.entries()) {
        const values = table.columns.map((column, at) => reader.literal(row[at] ?? null, column));
        text += `${text && ','}(${values.join()})`;
        if (text.length < STATEMENT_CHARACTERS && index < batch.length - 1) continue;
        await reader.sql(start + text);
        text = '';
      }
      onRows?.(batch.length);
    }
  }

  copy(table: Table, from: Origin, _alone: boolean, onRows: (count: number) => void) {
    return this.add(table, from.session.reader.read(from.table), onRows);
  }

  flush(): Promise<void> {
    return Promise.resolve();
  }
}
