// With `lower_case_table_names`, the server takes the name of a database or a table in any case, and
// lists it in lower case. This gives what it lists the app's spelling again, so that the library and
// TypeORM's schema builder can compare names exactly.

import { adaptQueries } from '../adapt-queries';
import type { AdminSession, CatalogReader, Sql } from '../administration';
import { QUOTED_NAME, unquoted } from '../sql-names';
import { viewDatabase } from './names';
import { identifier } from './quoting';

export interface Spelling {
  database: (name: string) => string;
  table: (name: string) => string;
  /** The body of a view or a trigger, where it names tables of the placement in full. */
  text: (body: string) => string;
}

const same = (name: string) => name;
const FULL_NAME = new RegExp(`(${QUOTED_NAME})\\.(${QUOTED_NAME})`, 'g');
const TYPEORM_READS_CATALOG = /`INFORMATION_SCHEMA`|^SELECT DATABASE\(\) AS `db_name`/i;

export async function ignoresCase(sql: Sql): Promise<boolean> {
  const [row] = await sql('SELECT @@lower_case_table_names AS setting');
  return Number(row?.setting) !== 0;
}

/** Spells a name as one of `names` is spelt, and any other in lower case. */
function among(names: (string | undefined)[]): (name: string) => string {
  const byKey = new Map(names.map((name) => [name?.toLowerCase(), name]));
  return (name) => byKey.get(name.toLowerCase()) ?? name.toLowerCase();
}

export function spellingOf({ placement, layout, ignoresCase }: CatalogReader): Spelling {
  if (!ignoresCase) return { database: same, table: same, text: same };
  const { entityMetadatas, options, metadataTableName } = layout.dataSource;
  const own = [placement.database, viewDatabase(placement.database)];
  const database = among([...entityMetadatas.map((entity) => entity.database), ...own]);
  const table = among([
    options.migrationsTableName,
    metadataTableName,
    ...layout.libraryTables.map(({ name }) => name),
    ...entityMetadatas.map(({ tableName }) => tableName),
  ]);
  const text = (body: string) =>
    body.replace(FULL_NAME, (match, first: string, second: string) => {
      const parent = database(unquoted(first));
      return own.includes(parent) ? identifier(parent, table(unquoted(second))) : match;
    });
  return { database, table, text };
}

/** Without this, TypeORM would take the table `note` for another than its entity's `Note`. */
export function respellForTypeorm(admin: AdminSession): void {
  if (!admin.ignoresCase) return;
  const spelling = spellingOf(admin);
  const respell = (row: Record<string, unknown>) => {
    for (const [key, value] of Object.entries(row)) {
      if (typeof value !== 'string') continue;
      if (/^(?:\w+_SCHEMA|SCHEMA_NAME|db_name|schema)$/.test(key))
        row[key] = spelling.database(value);
      else if (key.endsWith('TABLE_NAME')) row[key] = spelling.table(value);
    }
  };
  adaptQueries(admin, async (text, send) => {
    const result = await send(text);
    if (TYPEORM_READS_CATALOG.test(text) && Array.isArray(result)) result.forEach(respell);
    return result;
  });
}
