// Counts the rows that go into an archive, or come out of one, to compare with what the server counts.
import type { TableReader } from '../engines/transfer/table-reader';
import { type Batch, bytesOf, type Size, type Table } from '../engines/transfer/tables';

export class Tally {
  #rows = 0;
  #values = 0;
  #bytes = 0;
  /** For each column, whether its length counts. */
  readonly #measured: boolean[];

  constructor(reader: TableReader, table: Table) {
    this.#measured = table.columns.map(
      (column) => column.isLong === true && reader.knowsLength(column),
    );
  }

  add(batch: Batch): void {
    this.#rows += batch.length;
    for (const row of batch) {
      for (let at = 0; at < row.length; at++) {
        if (row[at] === null) continue;
        this.#values++;
        if (this.#measured[at]) this.#bytes += bytesOf(row[at]);
      }
    }
  }

  /** How this differs from what the server holds, if it does. */
  differenceFrom(size: Size): string | undefined {
    const words = (rows: number, values: number, bytes: number) =>
      `${rows} rows, ${values} values and ${bytes} bytes`;
    const [own, theirs] = [
      words(this.#rows, this.#values, this.#bytes),
      words(size.rows, size.values, size.bytes),
    ];
    return own === theirs ? undefined : `the archive has ${own}, and the server has ${theirs}`;
  }
}
