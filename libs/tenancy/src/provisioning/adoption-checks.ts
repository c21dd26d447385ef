// What `tenancy adopt` asks of the app's own objects before it changes anything, and how it looks
// at its result before it reports success.

import { describeError } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import { type PinnedAdminSession, withAdminSession } from './admin-session';
import { asRuntimeRole, withDirectSession } from './direct-session';
import { rowFaults, rowProblems, tablesWithTenantColumn } from './row-check';

/**
 * The app's objects that row isolation would break, or that would break it.
 * @param gaining The tables that are about to get their tenant column. Absent once all is done.
 */
export async function appObstacles(
  admin: PinnedAdminSession,
  ignored: readonly string[],
  gaining?: readonly string[],
): Promise<string[]> {
  const objects = admin.pinned.source.engine.rowSecurity?.appObjects;
  if (!objects) return [];
  const unfit = await objects.unfit(admin, gaining ?? []);
  const unreachable = (await objects.unreachable(admin, !gaining)).filter(
    ({ name }) => !ignored.includes(name),
  );
  return [
    ...unfit.map((problem) => `Row isolation does not work here: ${problem}.`),
    ...unreachable.map(({ name, problem }) => `${problem} To leave it so, pass --ignore ${name}`),
  ];
}

/** Reads the tables that have rows of the tenant, as the app would. */
function unreadableTables(pinned: Pinned, filled: readonly string[]): Promise<string[]> {
  return withDirectSession(pinned, asRuntimeRole(pinned), async (sql) => {
    const problems: string[] = [];
    for (const name of filled) {
      const why = await sql(`SELECT 1 FROM ${pinned.driver.escape(name)} LIMIT 1`).then(
        (rows) => rows.length === 0 && 'it shows no row',
        describeError,
      );
      if (why) problems.push(`the tenant cannot read its rows of "${name}": ${why}`);
    }
    return problems;
  });
}

/** The tenant tables in which the admin role finds a row of this tenant. */
async function filledTables(admin: PinnedAdminSession, tenantId: string): Promise<string[]> {
  const withColumn = await tablesWithTenantColumn(admin);
  const isRows = admin.placement.isolation === 'row';
  const present = await admin.runner.getTables(
    admin.layout.tenantTables.map(({ metadata }) => metadata.tablePath),
  );
  const filled: string[] = [];
  for (const found of present) {
    const name = admin.pinned.driver.parseTableName(found).tableName;
    const column = withColumn.find((each) => each.name === name)?.column;
    if (isRows && !column) continue;
    // No tenant id holds a quote or a backslash.
    const where = isRows ? `WHERE ${column} = '${tenantId}'` : '';
    const rows = await admin.sql(
      `SELECT 1 FROM ${admin.pinned.driver.escape(name)} ${where} LIMIT 1`,
    );
    if (rows.length > 0) filled.push(name);
  }
  return filled;
}

export async function adoptedProblems(
  pinned: Pinned,
  ignored: readonly string[],
): Promise<string[]> {
  const { isolation, tenantId = '' } = pinned.placement;
  const filled = await withAdminSession(pinned, {}, (admin) => filledTables(admin, tenantId));
  const unreadable = await unreadableTables(pinned, filled);
  if (isolation !== 'row') return unreadable;
  return [
    ...unreadable,
    ...(await rowProblems(pinned)),
    ...(await rowFaults(pinned)),
    ...(await withAdminSession(pinned, {}, (admin) => appObstacles(admin, ignored))),
  ];
}
