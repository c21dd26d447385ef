// Reads the columns, triggers and views that row isolation depends on. The server hides them from
// the runtime account, which therefore reads them through a stored procedure. Names of databases
// and tables come back as the app spells them.

import type { CatalogReader } from '../administration';
import type { Placement } from '../endpoint';
import { driverErrorOf } from '../engine';
import type { ForeignKey } from '../guards';
import { viewDatabase } from './names';
import { identifier, literal } from './quoting';
import { spellingOf } from './spelling';

const MISSING_OR_DENIED = [1044, 1049, 1305, 1370];

export interface View {
  database: string;
  name: string;
  definition: string;
  /** It refuses to write a row that it would not show. */
  checked: boolean;
}

/** What a database and its view database hold. */
export interface Catalog {
  columns: Map<string, string[]>;
  triggers: { table: string; name: string; body: string }[];
  views: View[];
}

// The procedure in users' databases returns these columns, so they must never change.
interface Entry {
  kind: 'column' | 'trigger' | 'view';
  parent: string;
  name: string;
  body: string;
  detail: string;
}

function columnsQuery({ database = '' }: Placement): string {
  return `SELECT 'column' AS kind, TABLE_NAME AS parent, COLUMN_NAME AS name, '' AS body, '' AS detail FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = ${literal(database)}`;
}

function catalogQuery(placement: Placement): string {
  const { database = '' } = placement;
  return [
    columnsQuery(placement),
    `SELECT 'trigger', EVENT_OBJECT_TABLE, TRIGGER_NAME, ACTION_STATEMENT, '' FROM information_schema.TRIGGERS WHERE EVENT_OBJECT_SCHEMA = ${literal(database)}`,
    ...[database, viewDatabase(database)].map(
      (name) =>
        `SELECT 'view', TABLE_SCHEMA, TABLE_NAME, VIEW_DEFINITION, CHECK_OPTION FROM information_schema.VIEWS WHERE TABLE_SCHEMA = ${literal(name)}`,
    ),
  ].join(' UNION ALL ');
}

function catalogOf(reader: CatalogReader, entries: Entry[]): Catalog {
  const { database, table, text } = spellingOf(reader);
  const catalog: Catalog = { columns: new Map(), triggers: [], views: [] };
  for (const { kind, parent, name, body, detail } of entries) {
    if (kind === 'column')
      catalog.columns.set(table(parent), [...(catalog.columns.get(table(parent)) ?? []), name]);
    else if (kind === 'trigger')
      catalog.triggers.push({ table: table(parent), name, body: text(body) });
    else
      catalog.views.push({
        database: database(parent),
        name: table(name),
        definition: text(body),
        checked: detail === 'CASCADED',
      });
  }
  return catalog;
}

function procedureName({ database }: Placement): string {
  return identifier(viewDatabase(database), 'tenancy_catalog');
}

/** Creates the procedure that reads the catalog with its definer's rights. */
export function catalogProcedure(placement: Placement): string {
  return `CREATE PROCEDURE IF NOT EXISTS ${procedureName(placement)}() READS SQL DATA SQL SECURITY DEFINER ${catalogQuery(placement)}`;
}

/**
 * Reads the catalog through the procedure. Resolves to nothing if that is missing or not granted.
 */
export async function callCatalog(reader: CatalogReader): Promise<Catalog | undefined> {
  const { sql, placement } = reader;
  try {
    const [entries = []] = await sql<Entry[]>(`CALL ${procedureName(placement)}()`);
    return catalogOf(reader, entries);
  } catch (error) {
    if (MISSING_OR_DENIED.includes(driverErrorOf(error).errno ?? 0)) return undefined;
    throw error;
  }
}

export async function readCatalog(reader: CatalogReader): Promise<Catalog> {
  return catalogOf(reader, await reader.sql<Entry>(catalogQuery(reader.placement)));
}

export async function readColumns(reader: CatalogReader): Promise<Catalog['columns']> {
  return catalogOf(reader, await reader.sql<Entry>(columnsQuery(reader.placement))).columns;
}

/** The tables and views of a database on which the account that asks has some right. */
export async function tablesIn(
  reader: CatalogReader,
  database: string | undefined,
): Promise<Set<string>> {
  const rows = await reader.sql<{ name: string }>(
    'SELECT TABLE_NAME AS name FROM information_schema.TABLES WHERE TABLE_SCHEMA = ?',
    [database],
  );
  return new Set(rows.map(({ name }) => name).map(spellingOf(reader).table));
}

/**
 * The views of other databases that read as their definer, as far as the account that asks may use
 * them. A definition that it may not see is empty.
 */
export async function readViewsElsewhere(reader: CatalogReader): Promise<View[]> {
  const { database } = reader.placement;
  const entries = await reader.sql<Entry>(
    `SELECT 'view' AS kind, TABLE_SCHEMA AS parent, TABLE_NAME AS name, COALESCE(VIEW_DEFINITION, '') AS body, CHECK_OPTION AS detail
     FROM information_schema.VIEWS WHERE SECURITY_TYPE = 'DEFINER' AND TABLE_SCHEMA NOT IN (?, ?, 'sys', 'mysql')`,
    [database, viewDatabase(database)],
  );
  return catalogOf(reader, entries).views;
}

/** The views of the view database that another account has made. */
export async function readOthersViews(reader: CatalogReader): Promise<string[]> {
  const rows = await reader.sql<{ name: string }>(
    'SELECT TABLE_NAME AS name FROM information_schema.VIEWS WHERE TABLE_SCHEMA = ? AND BINARY DEFINER <> BINARY CURRENT_USER()',
    [viewDatabase(reader.placement.database)],
  );
  return rows.map(({ name }) => name).map(spellingOf(reader).table);
}

/** The columns that `SELECT *` gives for each table and view, by its quoted full name. */
export async function readShown(reader: CatalogReader): Promise<Map<string, string[]>> {
  const { database } = reader.placement;
  const spelling = spellingOf(reader);
  const shown = new Map<string, string[]>();
  for (const parent of [database, viewDatabase(database)]) {
    const rows = await reader.sql<{ table: string; name: string }>(
      `SELECT TABLE_NAME AS \`table\`, COLUMN_NAME AS name FROM information_schema.COLUMNS
       WHERE TABLE_SCHEMA = ? AND EXTRA NOT LIKE '%INVISIBLE%' ORDER BY ORDINAL_POSITION`,
      [parent],
    );
    for (const { table, name } of rows) {
      const key = identifier(parent, spelling.table(table));
      shown.set(key, [...(shown.get(key) ?? []), name]);
    }
  }
  return shown;
}

export async function readKeys(reader: CatalogReader, table: string): Promise<ForeignKey[]> {
  const { sql, placement } = reader;
  const spelling = spellingOf(reader);
  const rows = await sql<{ name: string; parent: string; own: string; theirs: string }>(
    `SELECT CONSTRAINT_NAME AS name, REFERENCED_TABLE_NAME AS parent, COLUMN_NAME AS own, REFERENCED_COLUMN_NAME AS theirs
     FROM information_schema.KEY_COLUMN_USAGE WHERE TABLE_SCHEMA = ? AND TABLE_NAME = ? AND REFERENCED_TABLE_NAME IS NOT NULL`,
    [placement.database, table],
  );
  return rows.map(({ name, parent }) => ({
    table: spelling.table(parent),
    columns: rows.filter((row) => row.name === name),
  }));
}

/** Each column of the database's tables. MariaDB shows a default with its quotes, and MySQL without. */
export async function describeColumns(reader: CatalogReader) {
  const { sql, placement } = reader;
  const { table } = spellingOf(reader);
  const rows = await sql<{ table: string; name: string; nullable: string; value: string | null }>(
    'SELECT TABLE_NAME AS `table`, COLUMN_NAME AS name, IS_NULLABLE AS nullable, COLUMN_DEFAULT AS value FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = ?',
    [placement.database],
  );
  return rows.map((row) => ({ ...row, table: table(row.table), nullable: row.nullable === 'YES' }));
}
