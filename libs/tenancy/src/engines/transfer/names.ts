// The names of what a move makes in a placement. A later release must find them, so they never change.

import { digest } from '../digest';
import type { EntityLayout } from '../entity-layout';
import { moveTable } from '../fence';
import { type Column, columnsNamed, type Table } from './tables';

const KEPT = 'tenancy_kept_';

/** What a table is called once its tenant has left its schema or database. */
export function keptName(name: string): string {
  return KEPT + (Buffer.byteLength(KEPT + name) > 63 ? digest(name) : name);
}

/** Whether a table holds the books of TypeORM or of the library, which each placement has for itself. */
export function isBookkeeping({ dataSource, cacheTable }: EntityLayout, name: string): boolean {
  const { options, metadataTableName } = dataSource;
  const books = [
    options.migrationsTableName ?? 'migrations',
    'shared_migrations',
    metadataTableName,
  ];
  const isAmong = (names: (string | undefined)[]) =>
    names.some((each) => each?.toLowerCase() === name.toLowerCase());
  if (isAmong(dataSource.entityMetadatas.map(({ tableName }) => tableName))) return false;
  return name.startsWith('tenancy_') || isAmong([...books, cacheTable?.name]);
}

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

/** How many keys are reserved in a sequence that tenants share, unless its type has little room. */
export function reserveAfter(value: bigint, max: bigint): bigint {
  const room = (max - value) / 100n;
  return value + (room < 100_000n ? room : 100_000n);
}
