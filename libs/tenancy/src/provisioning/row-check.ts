// Checks that the database really enforces row isolation, at boot and in `tenancy doctor`.

import type { Sql, UniqueKey } from '../engines/administration';
import type { Endpoint } from '../engines/endpoint';
import type { EntityLayout } from '../engines/entity-layout';
import { hasCode } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import { withAdminSession, withDirectSession, withoutRowTenant } from './admin-session';

/**
 * The ways in which a row tenant could reach another's rows. It asks as the roles that serve them.
 */
export async function rowProblems(target: Pinned, { tables = true } = {}): Promise<string[]> {
  const pinned = withoutRowTenant(target);
  const { source, placement } = pinned;
  const { rowSecurity } = source.engine;
  if (!rowSecurity) return [];
  const asAdmin: Sql = (text) =>
    withDirectSession(pinned, { endpoint: placement.admin, role: 'admin' }, (sql) => sql(text));
  const as = (endpoint: Endpoint, checkTables: boolean) => {
    const apart = source.placements.endpoints.variant(endpoint, 'admin', endpoint.options.database);
    return withDirectSession(pinned, { endpoint: apart, role: 'admin' }, async (sql) => {
      const ofRole = await rowSecurity.roleProblems(sql, placement, source.layout);
      return ofRole.length > 0 || !checkTables
        ? ofRole
        : rowSecurity.tableProblems(sql, placement, source.layout, asAdmin);
    });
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
export async function uniqueKeyWarnings(pinned: Pinned): Promise<string[]> {
  const { layout, engine } = pinned.source;
  const keys = await withAdminSession(pinned, {}, async ({ sql, placement }) =>
    engine.rowSecurity?.uniqueKeys(sql, placement),
  );
  return (keys ?? [])
    .filter((key) => spansTenants(layout, key))
    .map(
      ({ table, name, columns }) =>
        `The unique key "${name}" on "${table}" (${columns.join(', ')}) lacks the tenant column, so one tenant's value blocks another's. Add the tenant column to it.`,
    );
}
