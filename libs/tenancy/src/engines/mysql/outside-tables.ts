// Finds the tables of other databases that refer to a database's, on MySQL and MariaDB.
import type { Sql } from '../administration';
import { readText } from './information-schema';
import { MARKER } from './names';
import { literal } from './quoting';

const OF_SERVER = "'information_schema', 'performance_schema', 'mysql', 'sys'";

/**
 * They refer to one of its tables, or to another such table. Tenants' own databases are not read: they
 * are not another tenant's to change, and MariaDB would open every table of each.
 * @param ignored The tables of the database that anyone may refer to, in lower case.
 */
export async function tablesReferringTo(sql: Sql, database: string, ignored: string[] = []) {
  const marked = await readText(
    sql,
    'ROUTINES',
    'ROUTINE_SCHEMA',
    `WHERE ROUTINE_NAME = '${MARKER}'`,
  );
  const all = await readText(
    sql,
    'SCHEMATA',
    'SCHEMA_NAME, @@lower_case_table_names',
    `WHERE SCHEMA_NAME NOT IN (${OF_SERVER})`,
  );
  const own = all[0]?.[1] === '0' ? database : database.toLowerCase();
  const skipped = new Set([database, own, ...marked.flat()]);
  const others = all.flatMap(([name]) => (skipped.has(String(name)) ? [] : literal(String(name))));
  if (others.length === 0) return [];
  const keys = await readText(
    sql,
    'KEY_COLUMN_USAGE',
    'TABLE_SCHEMA, TABLE_NAME, REFERENCED_TABLE_SCHEMA, REFERENCED_TABLE_NAME',
    `WHERE TABLE_SCHEMA IN (${others.join()}) AND REFERENCED_TABLE_NAME IS NOT NULL`,
  );
  const found = new Map<string, { schema: string; name: string }>();
  for (let before = -1; before !== found.size;) {
    before = found.size;
    for (const [schema, name, parentSchema, parent] of keys) {
      const refers = [database, own].includes(String(parentSchema))
        ? !ignored.includes(String(parent).toLowerCase())
        : found.has(`${parentSchema}.${parent}`);
      if (refers) found.set(`${schema}.${name}`, { schema: String(schema), name: String(name) });
    }
  }
  return [...found.values()];
}
