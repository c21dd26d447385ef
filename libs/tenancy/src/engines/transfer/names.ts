// The names of what a move makes in a placement. A later release must find them, so they never change.

import { digest } from '../digest';
import { moveTable } from '../fence';
import { type Column, columnsNamed, type Table } from './tables';

/** What a move is called in its new placement. Rows are its own only beside a table with this id. */
export function copyId(id: string): string {
  return digest(id, 'copy');
}

/** The columns whose values a log keeps: the key, or else all. */
export function loggedColumns(table: Table): readonly Column[] {
  return table.key.length > 0 ? columnsNamed(table, table.key) : table.columns;
}

/** The log of a table's changes. Each entry has a number, a kind, and the logged columns. */
export function logOf(id: string, table: Table, index: number): Table {
  return {
    name: `${moveTable(id)}_${index}`,
    columns: [
      { name: 'entry', type: 'bigint', form: 'number' },
      { name: 'kind', type: 'text' },
      ...loggedColumns(table).map((column, at) => ({ ...column, name: `c${at}` })),
    ],
    key: ['entry'],
    uniqueKeys: [],
    foreignKeys: [],
  };
}

/** The object that says that a tenant's old data was never found equal to its copy. */
export function uncheckedName(tenantId: string | undefined): string {
  return `tenancy_unchecked_${digest(tenantId?.toLowerCase())}`;
}
