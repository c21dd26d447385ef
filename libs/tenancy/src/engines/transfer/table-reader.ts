// Reads one tenant's rows from a table, for moves and archives. Every name and value is quoted here,
// so none from a row or an archive is ever SQL.

import type { Sql } from '../administration';
import {
  type Checksum,
  type Column,
  columnsNamed,
  type Filter,
  type ForeignKey,
  type Row,
  type Table,
  type TableName,
} from './tables';

export interface Selection {
  /** Default: all. */
  readonly columns?: readonly string[];
  readonly filter?: Filter;
  readonly distinct?: boolean;
  readonly limit?: number;
}

export abstract class TableReader {
  abstract readonly sql: Sql;
  abstract identifier(...parts: (string | undefined)[]): string;
  abstract literal(value: string | null, column: Column): string;
  abstract fullName(table: TableName): string;
  /** Runs a query whose columns are all text. */
  abstract rows(query: string): Promise<Row[]>;
  /** Like `rows`, in batches. It needs a transaction. */
  abstract batches(query: string): AsyncIterable<Row[]>;
  /** An expression as text. */
  protected abstract asText(expression: string, column?: Column): string;
  /** A sum over all rows of a hash of these columns, whatever the rows' order. */
  protected abstract hashSum(columns: { expression: string; column: Column }[]): string;

  select(table: Table, selection: Selection = {}): Promise<Row[]> {
    return this.rows(this.#query(table, selection));
  }

  read(table: Table, selection: Selection = {}): AsyncIterable<Row[]> {
    return this.batches(this.#query(table, selection));
  }

  async count(table: Table): Promise<number> {
    const [row] = await this.rows(`SELECT ${this.asText('count(*)')} ${this.from(table)}`);
    return Number(row?.[0]);
  }

  async checksum(table: Table, filter?: Filter): Promise<Checksum> {
    const columns = table.columns.map((column) => ({ column, expression: this.valueOf(column) }));
    const list = ['count(*)', this.hashSum(columns)].map((each) => this.asText(each));
    const [row] = await this.rows(`SELECT ${list.join(', ')} ${this.from(table, filter)}`);
    return { rows: Number(row?.[0]), sum: String(row?.[1]) };
  }

  async max(table: Table, column: string): Promise<string | null> {
    const max = this.asText(`max(t.${this.identifier(column)})`);
    return (await this.rows(`SELECT ${max} ${this.from(table)}`))[0]?.[0] ?? null;
  }

  /** Whether a row refers to none of the rows that `parent` stands for. */
  async dangles(table: Table, key: ForeignKey, parent: Table): Promise<boolean> {
    const isSet = key.columns.map(({ own }) => `t.${this.identifier(own)} IS NOT NULL`);
    const lacks = `${isSet.join(' AND ')} AND NOT ${this.#hasParent('t', key, parent)}`;
    return (await this.rows(`SELECT '' ${this.from(table)} AND ${lacks} LIMIT 1`)).length > 0;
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
    const [column] = columnsNamed(table, [owner.column]) as [Column];
    return `${row}.${this.identifier(column.name)} = ${this.literal(owner.id, column)}`;
  }

  valueOf(column: Column): string {
    const { name, value } = column;
    return value === undefined ? `t.${this.identifier(name)}` : this.literal(value, column);
  }

  #query(table: Table, { columns: names, filter, distinct, limit }: Selection): string {
    const columns = names ? columnsNamed(table, names) : table.columns;
    const list = columns.map((column) => this.asText(this.valueOf(column), column));
    const end = limit === undefined ? '' : ` LIMIT ${limit}`;
    return `SELECT ${distinct ? 'DISTINCT ' : ''}${list.join(', ')} ${this.from(table, filter)}${end}`;
  }

  #hasParent(row: string, { columns }: ForeignKey, parent: Table): string {
    const alias = `${row}p`;
    const joins = columns.map(
      ({ own, theirs }) => `${alias}.${this.identifier(theirs)} = ${row}.${this.identifier(own)}`,
    );
    return `EXISTS (SELECT 1 FROM ${this.fullName(parent)} ${alias} WHERE ${joins.join(' AND ')} AND ${this.isOwned(parent, alias)})`;
  }

  #passes(table: Table, { columns: names, values }: Filter): string {
    // A column that is read as a fixed value tells no row from another.
    const columns = columnsNamed(table, names)
      .map((column, index) => ({ column, index, name: `t.${this.identifier(column.name)}` }))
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
