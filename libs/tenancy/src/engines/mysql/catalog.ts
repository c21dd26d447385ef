// Reads the columns, triggers, views and routines that row isolation depends on. The server hides them from
// the runtime account, which therefore reads them through a stored procedure. Names of databases
// and tables come back as the app spells them.

import type { CatalogReader, Sql } from '../administration';
import type { Placement } from '../endpoint';
import type { ForeignKey } from '../guards';
import { readWhole } from './information-schema';
import { viewDatabase } from './names';
import { identifier, literal } from './quoting';
import { spellingOf } from './spelling';

/** The procedure's name, and that of the one before it, which gave only columns, triggers and views. */
export const CATALOG_PROCEDURES = ['tenancy_catalog_v2', 'tenancy_catalog'] as const;

export interface View {
  database: string;
  name: string;
  definition: string;
  /** It refuses to write a row that it would not show. */
  checked: boolean;
  /** It reads with its definer's rights. */
  isDefiner: boolean;
}

export interface Trigger {
  table: string;
  name: string;
  body: string;
  /** Such as `BEFORE INSERT`. */
  event: string;
  /** Its place among the table's triggers for that event. */
  order: number;
}

export interface Routine {
  database: string;
  name: string;
  /** `FUNCTION` or `PROCEDURE`. */
  type: string;
  /** Empty if the account that reads the catalog may not see it. */
  body: string;
  comment: string;
  isDefiner: boolean;
}

/** What a database and its view database hold. */
export interface Catalog {
  columns: Map<string, string[]>;
  triggers: Trigger[];
  views: View[];
  routines: Routine[];
  sequences: string[];
  /** Which tables have foreign keys to which. */
  keys: { table: string; parent: string }[];
}

// The procedure in users' databases returns these columns, so they change only with its name.
interface Entry {
  kind: 'column' | 'trigger' | 'view' | 'FUNCTION' | 'PROCEDURE' | 'sequence' | 'key';
  parent: string;
  name: string;
  body: string | null;
  detail: string;
  /** A trigger's order, or the SQL SECURITY of a view or a routine. */
  trait?: string;
}

function columnsQuery({ database = '' }: Placement): string {
  return `SELECT 'column' AS kind, TABLE_NAME AS parent, COLUMN_NAME AS name, '' AS body, '' AS detail, '' AS trait FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = ${literal(database)}`;
}

function viewsQuery(condition: string): string {
  return `SELECT 'view' AS kind, TABLE_SCHEMA AS parent, TABLE_NAME AS name, VIEW_DEFINITION AS body, CHECK_OPTION AS detail, SECURITY_TYPE AS trait FROM information_schema.VIEWS WHERE ${condition}`;
}

function catalogQueries(placement: Placement): string[] {
  const { database = '' } = placement;
  const own = literal(database);
  const select = (...[kind, parent, name, body = "''", detail = "''", trait = "''"]: string[]) =>
    `SELECT ${kind} AS kind, ${parent} AS parent, ${name} AS name, ${body} AS body, ${detail} AS detail, ${trait} AS trait FROM information_schema`;
  return [
    columnsQuery(placement),
    `${select("'trigger'", 'EVENT_OBJECT_TABLE', 'TRIGGER_NAME', 'ACTION_STATEMENT', "CONCAT(ACTION_TIMING, ' ', EVENT_MANIPULATION)", 'ACTION_ORDER')}.TRIGGERS WHERE EVENT_OBJECT_SCHEMA = ${own}`,
    `${select("'sequence'", 'TABLE_SCHEMA', 'TABLE_NAME')}.TABLES WHERE TABLE_SCHEMA = ${own} AND TABLE_TYPE = 'SEQUENCE'`,
    `${select("'key'", 'REFERENCED_TABLE_NAME', 'TABLE_NAME')}.REFERENTIAL_CONSTRAINTS WHERE CONSTRAINT_SCHEMA = ${own}`,
    ...[own, literal(viewDatabase(database))].flatMap((name) => [
      viewsQuery(`TABLE_SCHEMA = ${name}`),
      `${select('ROUTINE_TYPE', 'ROUTINE_SCHEMA', 'ROUTINE_NAME', 'ROUTINE_DEFINITION', 'ROUTINE_COMMENT', 'SECURITY_TYPE')}.ROUTINES WHERE ROUTINE_SCHEMA = ${name}`,
    ]),
  ];
}

/** One query, since a round trip for each would slow the boot. The parts' collations may differ. */
function catalogQuery(placement: Placement): string {
  const list = ['kind', 'parent', 'name', 'body', 'detail', 'trait']
    .map((name) => `CONVERT(${name} USING utf8mb4) AS ${name}`)
    .join(', ');
  return catalogQueries(placement)
    .map((query) => `SELECT ${list} FROM (${query}) part`)
    .join(' UNION ALL ');
}

function catalogOf(reader: CatalogReader, entries: Entry[]): Catalog {
  const { database, table, text } = spellingOf(reader);
  const catalog: Catalog = {
    columns: new Map(),
    triggers: [],
    views: [],
    routines: [],
    sequences: [],
    keys: [],
  };
  for (const { kind, parent, name, detail, trait, ...entry } of entries) {
    const [body, isDefiner] = [text(entry.body ?? ''), trait !== 'INVOKER'];
    if (kind === 'column')
      catalog.columns.set(table(parent), [...(catalog.columns.get(table(parent)) ?? []), name]);
    else if (kind === 'trigger')
      catalog.triggers.push({
        table: table(parent),
        name,
        body,
        event: detail,
        order: Number(trait),
      });
    else if (kind === 'view')
      catalog.views.push({
        database: database(parent),
        name: table(name),
        definition: body,
        checked: detail === 'CASCADED',
        isDefiner,
      });
    else if (kind === 'sequence') catalog.sequences.push(table(name));
    else if (kind === 'key') catalog.keys.push({ table: table(name), parent: table(parent) });
    else if (kind === 'FUNCTION' || kind === 'PROCEDURE')
      catalog.routines.push({
        database: database(parent),
        name,
        type: kind,
        body,
        comment: detail,
        isDefiner,
      });
  }
  return catalog;
}

/** Creates the procedure that reads the catalog with its definer's rights. */
export function catalogProcedure(placement: Placement): string {
  const name = identifier(viewDatabase(placement.database), CATALOG_PROCEDURES[0]);
  return `CREATE PROCEDURE IF NOT EXISTS ${name}() READS SQL DATA SQL SECURITY DEFINER ${catalogQuery(placement)}`;
}

/** The routines of a database on which the account that asks has some right. */
export async function routinesIn(sql: Sql, database: string | undefined): Promise<string[]> {
  const rows = await sql<{ name: string }>(
    'SELECT ROUTINE_NAME AS name FROM information_schema.ROUTINES WHERE ROUTINE_SCHEMA = ?',
    [database],
  );
  return rows.map(({ name }) => name);
}

/**
 * Reads the catalog through the procedure. Resolves to nothing if that is missing or not granted.
 */
export async function callCatalog(reader: CatalogReader): Promise<Catalog | undefined> {
  const { sql, placement } = reader;
  const views = viewDatabase(placement.database);
  const usable = await routinesIn(sql, views);
  const name = CATALOG_PROCEDURES.find((each) => usable.includes(each));
  if (!name) return undefined;
  const [entries = []] = await readWhole<Entry[]>(sql, `CALL ${identifier(views, name)}()`);
  return catalogOf(reader, entries);
}

/** The views of the placement's own database. */
export async function readViews(reader: CatalogReader): Promise<View[]> {
  const query = viewsQuery('TABLE_SCHEMA = ?');
  return catalogOf(reader, await readWhole<Entry>(reader.sql, query, [reader.placement.database]))
    .views;
}

export async function readCatalog(reader: CatalogReader): Promise<Catalog> {
  return catalogOf(reader, await readWhole<Entry>(reader.sql, catalogQuery(reader.placement)));
}

/** The tables and views of a database on which the account that asks has some right. */
export async function tablesIn(
  reader: CatalogReader,
  database: string | undefined,
): Promise<Set<string>> {
  const rows = await readWhole<{ name: string }>(
    reader.sql,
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
  const entries = await readWhole<Entry>(
    reader.sql,
    viewsQuery("SECURITY_TYPE = 'DEFINER' AND TABLE_SCHEMA NOT IN (?, ?, 'sys', 'mysql')"),
    [database, viewDatabase(database)],
  );
  return catalogOf(reader, entries).views;
}

/** The views of the view database that another account has made. */
export async function readOthersViews(reader: CatalogReader): Promise<string[]> {
  const rows = await readWhole<{ name: string }>(
    reader.sql,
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
    const rows = await readWhole<{ table: string; name: string }>(
      reader.sql,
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
  const rows = await readWhole<{ name: string; parent: string; own: string; theirs: string }>(
    sql,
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
  const rows = await readWhole<
    Record<'table' | 'name' | 'nullable', string> & Record<'value' | 'collation', string | null>
  >(
    sql,
    'SELECT TABLE_NAME AS `table`, COLUMN_NAME AS name, IS_NULLABLE AS nullable, COLUMN_DEFAULT AS value, COLLATION_NAME AS `collation` FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = ? ORDER BY ORDINAL_POSITION',
    [placement.database],
  );
  return rows.map((row) => ({ ...row, table: table(row.table), nullable: row.nullable === 'YES' }));
}
