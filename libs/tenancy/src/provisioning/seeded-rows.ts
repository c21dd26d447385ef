// Makes the rows that migrations put in a tenant's own schema or database that tenant's. The
// migration that added the tenant columns fills them with the first tenant's id, wherever it runs.

import { columnValue } from '../engines/entity-layout';
import { ALTER_TABLE, means, NAME, TABLE_NAME } from '../engines/sql-names';
import type { PinnedAdminSession } from './admin-session';
import { tablesWithTenantColumn } from './row-check';

/** Statements that fill a column with one value. They capture their start, the table and the column. */
const FILLS = [
  String.raw`^(${ALTER_TABLE}\s+add\s+(?:column\s+)?(${NAME})\s[^,;']*?\bdefault\s+)'[^'\\]*'(?!')`,
  String.raw`^(update\s+${TABLE_NAME}\s+set\s+(${NAME})\s*=\s*)'[^'\\]*'(?=\s+where\s+\3\s+is\s+null\b)`,
].map((pattern) => new RegExp(pattern, 'i'));

/** A migration's statement, with this tenant's id where it would fill a tenant column with another. */
export function withOwnTenantId({ placement, layout }: PinnedAdminSession, text: string): string {
  const { tenantId } = placement;
  if (tenantId === undefined) return text;
  const replace = (match: string, start: string, table: string, name: string) => {
    const { column } = layout.tenantTables.find((each) => means(table, each.name)) ?? {};
    // No tenant id holds a quote or a backslash.
    return column && means(name, column.name)
      ? `${start}'${columnValue(tenantId, column)}'`
      : match;
  };
  return FILLS.reduce((result, pattern) => result.replace(pattern, replace), text);
}

/** Whether this is a tenant's own placement with no tables yet, so that all its rows will be seeded. */
export async function isUnbuilt(admin: PinnedAdminSession): Promise<boolean> {
  const { placement, layout, pinned } = admin;
  if (placement.tenantId === undefined || !layout.tenantTables.some(({ column }) => column))
    return false;
  return !(await pinned.source.engine.administration.hasTables(admin));
}

/** Gives the tenant the rows that its first migrations have written with another id, or none. */
export async function claimSeededRows(admin: PinnedAdminSession): Promise<void> {
  const { placement, pinned } = admin;
  const updates = (await tablesWithTenantColumn(admin)).map(({ table, column, definition }) => {
    const own = `'${columnValue(placement.tenantId, definition)}'`;
    const where = `WHERE ${column} IS NULL OR ${column} <> ${own}`;
    return {
      probe: `(SELECT 1 FROM ${table} ${where} LIMIT 1)`,
      update: `UPDATE ${table} SET ${column} = ${own} ${where}`,
    };
  });
  const probes = updates.map(({ probe }) => probe).join(' UNION ALL ');
  if (updates.length === 0 || (await admin.sql(probes)).length === 0) return;
  await pinned.source.engine.administration.updateTogether?.(
    admin,
    updates.map(({ update }) => update),
  );
}
