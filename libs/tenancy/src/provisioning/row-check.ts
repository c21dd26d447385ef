// Checks that the database really enforces row isolation, at boot and in `tenancy doctor`.

import type { UniqueKey } from '../engines/administration';
import type { Endpoint } from '../engines/endpoint';
import { columnValue, type EntityLayout } from '../engines/entity-layout';
import { hasCode } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import { type PinnedAdminSession, withAdminSession, withoutRowTenant } from './admin-session';
import { withDirectSession, withoutErrorLog } from './direct-session';
import { sqlAs } from './roles';
import { followSearchPath } from './search-paths';

/**
 * The ways in which a row tenant could reach another's rows. It asks as the roles that serve them.
 */
export async function rowProblems(target: Pinned, { tables = true } = {}): Promise<string[]> {
  const pinned = withoutRowTenant(target);
  const { source, placement } = pinned;
  const { rowSecurity, administration } = source.engine;
  if (!rowSecurity) return [];
  await followSearchPath(pinned);
  const asAdmin = sqlAs(pinned, placement.admin);
  const as = (endpoint: Endpoint, checkTables: boolean) => {
    const apart = source.placements.endpoints.variant(endpoint, 'admin', endpoint.options.database);
    return withDirectSession(
      pinned,
      { endpoint: apart, role: 'admin' },
      async (sql, _runner, own) => {
        // The check proves that the role is denied something, which is no failure for the app's log.
        withoutErrorLog(own);
        const ignoresCase = (await administration.ignoresCase?.(sql)) === true;
        const runtime = { sql, placement, layout: source.layout, ignoresCase };
        const ofRole = await rowSecurity.roleProblems(runtime);
        return ofRole.length > 0 || !checkTables
          ? ofRole
          : rowSecurity.tableProblems(runtime, asAdmin);
      },
    );
  };
  const problems = await as(placement.primary, tables);
  for (const { endpoint } of placement.replicas) {
    if (endpoint.options.username === placement.primary.options.username) continue;
    const ofReplica = await as(endpoint, false).catch((error: unknown) => {
      if (hasCode(error, 'DATA_SOURCE_UNAVAILABLE')) return [];
      throw error;
    });
    problems.push(...ofReplica.map((problem) => `on the replica ${endpoint.server}, ${problem}`));
  }
  return problems;
}

function spansTenants(layout: EntityLayout, { table: name, columns }: UniqueKey): boolean {
  const table = layout.tenantTables.find((candidate) => candidate.name === name);
  if (!table?.column || columns.includes(table.column.name)) return false;
  // A generated key, or a reference to one tenant's row, cannot collide between tenants.
  const generated = table.metadata.generatedColumns.some((column) =>
    columns.includes(column.databaseName),
  );
  const refers = table.references.some((reference) =>
    reference.columns.every(({ own }) => columns.includes(own)),
  );
  return !generated && !refers;
}

/** Warns of unique keys without the tenant column. One tenant's value blocks another's in those. */
export async function uniqueKeyWarnings(
  admin: PinnedAdminSession,
  except: string[] = [],
): Promise<string[]> {
  const keys = await admin.pinned.source.engine.rowSecurity?.uniqueKeys(admin);
  return (keys ?? [])
    .filter((key) => spansTenants(admin.layout, key) && !except.includes(key.name))
    .map(
      ({ table, name, columns }) =>
        `The unique key "${name}" on "${table}" (${columns.join(', ')}) lacks the tenant column, so one tenant's value blocks another's. Add the tenant column to it.`,
    );
}

/** What row isolation has installed, and fails when it is used. It asks as the admin role. */
export async function rowFaults(pinned: Pinned): Promise<string[]> {
  const { appObjects } = pinned.source.engine.rowSecurity ?? {};
  return appObjects ? withAdminSession(pinned, {}, (admin) => appObjects.broken(admin)) : [];
}

/** The tenant tables that have their tenant column by now, with both names quoted. */
export async function tablesWithTenantColumn(admin: PinnedAdminSession) {
  const { layout, pinned } = admin;
  const found = (await pinned.source.engine.rowSecurity?.columns(admin)) ?? [];
  return layout.tenantTables.flatMap(({ name, column }) => {
    const { nullable } =
      found.find((each) => each.table === name && each.name === column?.name) ?? {};
    if (!column || nullable === undefined) return [];
    const [table, quoted] = [pinned.driver.escape(name), pinned.driver.escape(column.name)];
    return [{ name, table, column: quoted, nullable, definition: column }];
  });
}

/** Warns of rows that no tenant sees. A column that is added to a full table may leave such. */
async function orphanWarnings(admin: PinnedAdminSession, thorough: boolean): Promise<string[]> {
  const { tenants } = admin.pinned.source.shared;
  const warnings: string[] = [];
  for (const { name, table, column, nullable, definition } of await tablesWithTenantColumn(admin)) {
    const blank = columnValue(undefined, definition);
    const isBlank = thorough && !(blank && (await tenants.find(blank)));
    const conditions = [nullable && `${column} IS NULL`, isBlank && `${column} = '${blank}'`];
    const where = conditions.filter(Boolean).join(' OR ');
    if (!where || (await admin.sql(`SELECT 1 FROM ${table} WHERE ${where} LIMIT 1`)).length === 0)
      continue;
    warnings.push(
      `The table "${name}" has rows with no tenant, which no tenant sees. Give them one in a migration, or with "tenancy adopt".`,
    );
  }
  return warnings;
}

/**
 * What is safe under row isolation, but likely a mistake. It asks as the admin role.
 * @param thorough Also read the tables whose tenant column cannot be null, which may take long.
 */
export function rowWarnings(pinned: Pinned, thorough: boolean): Promise<string[]> {
  return withAdminSession(pinned, {}, async (admin) => {
    const { rowSecurity } = pinned.source.engine;
    const unmapped = await rowSecurity?.unmappedTables?.(admin);
    const unreachable = thorough ? await rowSecurity?.appObjects?.unreachable(admin, true) : [];
    return [
      ...(unreachable ?? []).map(({ problem }) => problem),
      ...(await uniqueKeyWarnings(admin)),
      ...(await orphanWarnings(admin, thorough)),
      ...(unmapped ?? []).map(
        (name) =>
          `The table "${name}" holds tenants' rows, but has no entity and no policy, so the library does not grant it. Map it to an entity, or revoke it from the runtime role.`,
      ),
    ];
  });
}
