// Decides whether a revert may take the tenant column away. Without that column, the rows of
// several tenants could never be told apart again.

import { alteredColumns, DROP_COLUMN, means } from '../engines/sql-names';
import { TenancyError } from '../errors';
import type { PinnedAdminSession } from './admin-session';
import { tablesWithTenantColumn } from './row-check';

/** The ids of the tenants that have their rows in this placement. */
export async function rowTenantsOf({ pinned }: PinnedAdminSession): Promise<string[]> {
  const { source, placement } = pinned;
  const ids: string[] = [];
  for await (const snapshot of source.shared.tenants.all()) {
    try {
      const { isolation, primary, database } = source.placements.of(snapshot);
      const isHere = primary.server === placement.primary.server && database === placement.database;
      if (isolation === 'row' && isHere) ids.push(snapshot.tenant.id);
    } catch {
      // A tenant whose record has no valid placement is served nowhere.
    }
  }
  return ids;
}

async function tenantsWithRows(admin: PinnedAdminSession): Promise<string[]> {
  const ids = new Set<string>();
  for (const { table, column } of await tablesWithTenantColumn(admin)) {
    const rows = await admin.sql<{ id: string | number }>(
      `SELECT DISTINCT ${column} AS id FROM ${table} WHERE ${column} IS NOT NULL LIMIT 2`,
    );
    for (const { id } of rows) ids.add(String(id));
  }
  return [...ids];
}

/** A check for each statement of a revert. It throws before the first tenant column is dropped. */
export function refuseMerging(admin: PinnedAdminSession): (text: string) => Promise<void> {
  let checked = false;
  return async (text) => {
    const drops = alteredColumns(
      admin.pinned.source.engine.dialect.runnable(text),
      DROP_COLUMN,
    ).some((altered) =>
      admin.layout.tenantTables.some(
        ({ name, column }) =>
          column &&
          means(altered.table, name, admin.ignoresCase) &&
          means(altered.column, column.name, admin.ignoresCase),
      ),
    );
    if (!drops || checked) return;
    const ids = [...new Set([...(await rowTenantsOf(admin)), ...(await tenantsWithRows(admin))])];
    checked = ids.length <= 1;
    if (checked) return;
    throw new TenancyError(
      'ISOLATION_UNSAFE',
      `This revert drops the tenant column, which would mix the rows of ${ids
        .slice(0, 3)
        .map((id) => JSON.stringify(id))
        .join(' and ')}. First remove all row tenants but one, with their data.`,
    );
  };
}
