// Reads one tenant's rows from a table, for moves and archives. Every name and value is quoted here,
// so none from a row or an archive is ever SQL.

import type { Sql } from '../administration';
import {
  type Batch,
  type Column,
  columnsNamed,
  type Filter,
  type ForeignKey,
  inChunks,
  type Row,
  type Size,
  type Table,
  type TableName,
} from './tables';

/** How many tables one query asks about. */
const TABLES_AT_ONCE = 100;

export interface Selection {
  /** Default: all. */
  readonly columns?: readonly string[];
  readonly filter?: Filter | undefined;
  readonly distinct?: boolean;
  readonly limit?: number;
}

/** Expressions for the length of one value in bytes, and for whether UTF-8 would change it. */
export interface Lengths {
  readonly text: string;
  readonly stored: string;
  readonly isLossy?: string | undefined;
}

export abstract class TableReader {
  abstract readonly sql: Sql;
  abstract identifier(...parts: (string | undefined)[]): string;
  abstract literal(value: string | null, column: Column): string;
  abstract fullName(table: TableName): string;
  /** Runs a query whose columns are all text. */
  abstract rows(query: string): Promise<Row[]>;
  /** Whether the server knows the exact length of the text that this reader gives for a column. */
  abstract knowsLength(column: Column): boolean;
  /** Like `rows`, in batches of a bounded size in bytes. */
  protected abstract batches(query: string): AsyncIterable<Batch>;
  /** An entry of a select list that gives an expression as text. */
  protected abstract asText(expression: string, column?: Column): string;
  /**
   * A sum over all rows of a hash of these columns, whatever the rows' order. It hashes what the
   * server stores, so a value that the copier's text has changed gives another sum.
   */
  protected abstract hashSum(columns: readonly Column[]): string;
  protected abstract lengthsOf(expression: string, column: Column): Lengths;

  select(table: Table, selection: Selection = {}): Promise<Row[]> {
    return this.rows(this.#query(table, selection));
  }

  read(table: Table, selection: Selection = {}): AsyncIterable<Batch> {
    return this.batches(this.#query(table, selection));
  }

  /** Like `read`, for columns whose values are short. */
  async *readKeys(table: Table, selection: Selection = {}): AsyncGenerator<Row[]> {
    for await (const batch of this.read(table, selection))
      yield batch.map((row) => row.map((value) => value?.toString() ?? null));
  }

  async count(table: Table, limit?: number): Promise<number> {
    const rows = `SELECT 1 AS one ${this.from(table)}${limit ? ` LIMIT ${limit}` : ''}`;
    return Number((await this.values([`SELECT count(*) FROM (${rows}) counted`]))[0]);
  }

  /** Runs queries that each give at most one value, many at a time. */
  async values(queries: readonly string[]): Promise<(string | null)[]> {
    const found: (string | null)[] = [];
    for (const chunk of inChunks(queries, TABLES_AT_ONCE)) {
      const list = chunk.map((query) => this.asText(`(${query})`));
      found.push(...((await this.rows(`SELECT ${list.join(', ')}`))[0] ?? []));
    }
    return found;
  }

  /** The tables that have more than some number of rows. */
  async filled(tables: readonly Table[], beyond = (_table: Table) => 0): Promise<Table[]> {
    const found = await this.values(
      tables.map((table) => `SELECT 1 ${this.from(table)} LIMIT 1 OFFSET ${beyond(table)}`),
    );
    return tables.filter((_, index) => found[index]);
  }

  /** For each part of a table, its number of rows and their checksum, in words. */
  async checksums(parts: readonly { table: Table; filter?: Filter | undefined }[]) {
    const queries = parts.map(({ table, filter }) => {
      const sum = this.hashSum(table.columns.filter(({ value }) => value === undefined));
      return `SELECT concat(count(*), ' rows with the checksum ', ${sum}) ${this.from(table, filter)}`;
    });
    // A filter is long.
    const size = parts.some(({ filter }) => filter) ? 4 : TABLES_AT_ONCE;
    const sums: string[] = [];
    for (const chunk of inChunks(queries, size))
      sums.push(...(await this.values(chunk)).map(String));
    return sums;
  }

  async measure(table: Table, filter?: Filter): Promise<Size> {
    const sum = (terms: string[]) =>
      ['0', ...terms.map((each) => `coalesce(${each}, 0)`)].join(' + ');
    const long = table.columns
      .filter(({ isLong }) => isLong)
      .map((column) => ({ column, ...this.lengthsOf(this.stored(column), column) }));
    const totals = {
      rows: 'count(*)',
      values: sum(table.columns.map((column) => `count(${this.stored(column)})`)),
      bytes: sum(
        long.flatMap(({ column, text }) => (this.knowsLength(column) ? `sum(${text})` : [])),
      ),
      allBytes: sum(long.map(({ text }) => `sum(${text})`)),
      largestRow: `max(${sum(long.map(({ text }) => text))})`,
      largestValue: `greatest(0, 0${long.map(({ stored }) => `, coalesce(max(${stored}), 0)`).join('')})`,
      lossy: sum(long.flatMap(({ isLossy }) => (isLossy ? `sum(${isLossy})` : []))),
    };
    const list = Object.values(totals).map((each) => this.asText(each));
    const [row] = await this.rows(`SELECT ${list.join(', ')} ${this.from(table, filter)}`);
    const entries = Object.keys(totals).map((name, index) => [name, Number(row?.[index] ?? 0)]);
    return Object.fromEntries(entries) as Size;
  }

  /** Whether one of the tenant's rows meets a condition on `t`. */
  async has(table: Table, condition: string, filter?: Filter): Promise<boolean> {
    const query = `SELECT '' ${this.from(table, filter)} AND ${condition} LIMIT 1`;
    return (await this.rows(query)).length > 0;
  }

  /** Whether a row refers to none of the rows that `parent` stands for. */
  dangles(table: Table, key: ForeignKey, parent: Table, filter?: Filter): Promise<boolean> {
    const isSet = key.columns.map(({ own }) => `t.${this.identifier(own)} IS NOT NULL`);
    const lacks = `${isSet.join(' AND ')} AND NOT ${this.#hasParent('t', key, parent)}`;
    return this.has(table, lacks, filter);
  }

  /** The end of a query on a table, which is named `t` there. */
  from(table: Table, filter?: Filter): string {
    return `FROM ${this.fullName(table)} t WHERE ${this.condition(table, filter)}`;
  }

  /** The condition that the row `t` is the tenant's, and passes a filter. */
  condition(table: Table, filter?: Filter): string {
    const owned = this.isOwned(table, 't');
    return filter ? `${owned} AND ${this.#passes(table, filter)}` : owned;
  }

  isOwned(table: Table, row: string): string {
    const { owner } = table;
    if (!owner) return 'TRUE';
    if ('parents' in owner) {
      const parents = owner.parents.map(({ key, table }) => this.#hasParent(row, key, table));
      return `(${parents.join(' OR ')})`;
    }
    if ('prefix' in owner) {
      const prefix = this.literal(owner.prefix, { name: owner.keyColumn, type: '' });
      return `substr(${row}.${this.identifier(owner.keyColumn)}, 1, ${owner.prefix.length}) = ${prefix}`;
    }
    const [column] = columnsNamed(table, [owner.column]) as [Column];
    return `${row}.${this.identifier(column.name)} = ${this.literal(owner.id, column)}`;
  }

  stored({ name }: Pick<Column, 'name'>): string {
    return `t.${this.identifier(name)}`;
  }

  valueOf(column: Column): string {
    if (column.value === undefined) return this.stored(column);
    const value = this.literal(column.value, column);
    return column.keepsNull
      ? `CASE WHEN ${this.stored(column)} IS NOT NULL THEN ${value} END`
      : value;
  }

  #query(table: Table, { columns: names, filter, distinct, limit }: Selection): string {
    const columns = names ? columnsNamed(table, names) : table.columns;
    const list = columns.map((column) => this.asText(this.valueOf(column), column));
    const end = limit === undefined ? '' : ` LIMIT ${limit}`;
    return `SELECT ${distinct ? 'DISTINCT ' : ''}${list.join(', ')} ${this.from(table, filter)}${end}`;
  }

  #hasParent(row: string, { columns }: ForeignKey, parent: Table): string {
    // Aliases are numbered, since a chain of parents may be longer than a name can be.
    const alias = `p${Number(/^p(\d+)$/.exec(row)?.[1] ?? 0) + 1}`;
    const joins = columns.map(
      ({ own, theirs }) => `${alias}.${this.identifier(theirs)} = ${row}.${this.identifier(own)}`,
    );
    return `EXISTS (SELECT 1 FROM ${this.fullName(parent)} ${alias} WHERE ${joins.join(' AND ')} AND ${this.isOwned(parent, alias)})`;
  }

  #passes(table: Table, { columns: names, values }: Filter): string {
    // A column that is read as a fixed value tells no row from another.
    const columns = columnsNamed(table, names)
      .map((column, index) => ({ column, index, name: this.stored(column) }))
      .filter(({ column }) => column.value === undefined);
    if (values.length === 0 || columns.length === 0) return String(values.length > 0);
    const tuples = values.map((row) =>
      columns.map(({ column, index }) => this.literal(row[index] ?? null, column)),
    );
    if (columns.length === 1) return `${columns[0]?.name} IN (${tuples.join(', ')})`;
    const equal = (tuple: string[]) => tuple.map((value, at) => `${columns[at]?.name} = ${value}`);
    return `(${tuples.map((tuple) => equal(tuple).join(' AND ')).join(' OR ')})`;
  }
}
