// Reads `information_schema` on MySQL and MariaDB, so that no table is missed.
import { setTimeout as sleep } from 'node:timers/promises';
import type { CatalogReader, Sql } from '../administration';
import type { Row } from '../transfer/tables';
import { literal } from './quoting';

/** For a connection that holds any lock, MariaDB leaves a table out that is in DDL or a TRUNCATE, and only warns. */
const TABLE_SKIPPED = 1684;
const [SKIPPED_WAIT_MS, SKIPPED_POLL_MS] = [30_000, 5];

/** Repeats a query until the server has left no table out of it. */
export async function readWhole<T>(sql: Sql, query: string, values?: unknown[]): Promise<T[]> {
  for (const deadline = performance.now() + SKIPPED_WAIT_MS; ; await sleep(SKIPPED_POLL_MS)) {
    const rows = await sql<T>(query, values);
    const warnings = await sql<{ Code: unknown; Message: unknown }>('SHOW WARNINGS');
    const skipped = warnings.find(({ Code }) => Number(Code) === TABLE_SKIPPED);
    if (!skipped) return rows;
    if (performance.now() > deadline) throw new Error(`${String(skipped.Message)}. Try again`);
  }
}

/** Some columns of a view of `information_schema`, as text. */
export async function readText(sql: Sql, view: string, columns: string, end: string) {
  // As bytes, neither the connection's character set nor the driver's options change them.
  const list = columns
    .split(', ')
    .map((name, at) => `CAST(CONVERT(${name} USING utf8mb4) AS BINARY) AS c${at}`);
  const query = `SELECT ${list.join(', ')} FROM information_schema.${view} ${end}`;
  const rows = await readWhole<Record<string, Buffer | null>>(sql, query);
  return rows.map((row) => Object.values(row).map((value) => value?.toString() ?? null));
}

const SCHEMA_COLUMNS: Record<string, string> = {
  TRIGGERS: 'EVENT_OBJECT_SCHEMA',
  REFERENTIAL_CONSTRAINTS: 'CONSTRAINT_SCHEMA',
  CHECK_CONSTRAINTS: 'CONSTRAINT_SCHEMA',
  ROUTINES: 'ROUTINE_SCHEMA',
  EVENTS: 'EVENT_SCHEMA',
};

/** Some columns of a view of `information_schema`, for the placement's database, as text. */
export function about(
  { sql, placement }: Pick<CatalogReader, 'sql' | 'placement'>,
  view: string,
  columns: string,
  end = '',
): Promise<Row[]> {
  const condition = `${SCHEMA_COLUMNS[view] ?? 'TABLE_SCHEMA'} = ${literal(placement.database ?? '')}`;
  return readText(sql, view, columns, `WHERE ${condition} ${end}`);
}
