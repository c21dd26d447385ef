// Row isolation on PostgreSQL, as provisioning sees it.

import type { RowSecurity, UniqueKey } from '../administration';
import { ROW_MARKER_PREFIX } from '../marker';
import { citusProblems } from './citus';
import { fenceName } from './fence-check';
import { identifier, literal } from './quoting';
import { postgresReportFilter } from './report';
import { tablesIn, unmappedTenantTables } from './row-catalog';
import { PostgresRowChange } from './row-change';
import { admitAdmin, grantTables, protectTables } from './row-install';
import { protectedTables } from './row-policies';
import { roleProblems, tableProblems } from './row-problems';

export const postgresRowSecurity: RowSecurity = {
  // `security_invoker` is new in 15. Without it, a view reads with its owner's rights.
  needs: 'PostgreSQL 15',

  async tooOld(sql) {
    const [server] = await sql<{ version: string }>(
      `SELECT current_setting('server_version') AS version WHERE current_setting('server_version_num')::int < 150000`,
    );
    return server?.version;
  },

  statements: (placement, layout) => [
    ...new Set(protectedTables(placement, layout).flatMap(({ statements }) => statements)),
    ...layout.tenantViews
      .filter(({ tableMetadataArgs }) => !tableMetadataArgs.materialized)
      .map(
        ({ tableName }) =>
          `ALTER VIEW ${identifier(placement.schema, tableName)} SET (security_invoker = true)`,
      ),
  ],

  admitAdmin,

  async beginChange(admin) {
    // Behind a pooler, this database session may hold plans that were made for a tenant.
    await admin.sql('DISCARD PLANS');
    await admitAdmin(admin);
    return new PostgresRowChange(admin, await tablesIn(admin));
  },

  async changedTables({ sql, atomic, hasCommitted }) {
    const locks = await sql<{ name: string | null; isAdvisory: boolean }>(
      `SELECT DISTINCT relname AS name, locktype = 'advisory' AS "isAdvisory" FROM pg_locks
       LEFT JOIN pg_class c ON c.oid = coalesce(pg_partition_root(relation), relation)
       WHERE pid = pg_backend_pid() AND mode NOT IN ('AccessShareLock', 'RowShareLock')`,
    );
    // A migration has ended the atomic session's transaction, and with it the locks that it took.
    if (hasCommitted || (atomic && !locks.some(({ isAdvisory }) => isAdvisory))) return undefined;
    return locks.flatMap(({ name }) => name ?? []);
  },

  async install(admin, isOlder) {
    await protectTables(admin, isOlder);
    await grantTables(admin);
  },

  unmappedTables: async (admin) =>
    unmappedTenantTables(await tablesIn(admin), admin.layout)
      .filter(({ isApps }) => isApps)
      .map(({ name }) => name),

  roleProblems,
  tableProblems,
  unfitTables: citusProblems,
  reportFilter: postgresReportFilter,

  hasLeft: async (sql, placement) =>
    (await sql('SELECT WHERE to_regclass($1) IS NOT NULL', [fenceName(placement)])).length > 0,

  async readMarkers(sql, { schema }) {
    const rows = await sql<{ text: string }>(
      `SELECT description AS text FROM pg_type y JOIN pg_description ON (objoid, classoid) = (y.oid, y.tableoid)
       WHERE typname ~ '^${ROW_MARKER_PREFIX}[0-9a-f]{16}$' AND typnamespace = to_regnamespace(${literal(identifier(schema))})`,
    );
    return rows.map(({ text }) => text);
  },

  async writeMarker({ sql, placement }, name, text) {
    const type = identifier(placement.schema, name);
    // An instance with no admin role leaves it to one that has.
    const [may] = await sql(
      `SELECT WHERE coalesce((SELECT pg_has_role(typowner, 'USAGE') FROM pg_type WHERE oid = to_regtype($1)), has_schema_privilege($2, 'CREATE'))`,
      [type, placement.schema],
    );
    if (!may) return;
    const [found] = await sql('SELECT WHERE to_regtype($1) IS NOT NULL', [type]);
    if (!found) await sql(`CREATE TYPE ${type} AS ENUM ()`);
    await sql(`COMMENT ON TYPE ${type} IS ${literal(text)}`);
  },

  columns: ({ sql, placement: { schema } }) =>
    sql(
      `SELECT relname AS table, attname AS name, NOT attnotnull AS nullable
       FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
       WHERE relnamespace = to_regnamespace($1) AND relkind IN ('r', 'p') AND attnum > 0`,
      [identifier(schema)],
    ),

  uniqueKeys: ({ sql, placement: { schema } }) =>
    sql<UniqueKey>(
      `SELECT t.relname AS table, i.relname AS name,
         ARRAY(SELECT btrim(pg_get_indexdef(indexrelid, n, true), '"') FROM generate_series(1, indnkeyatts) n) AS columns
       FROM pg_index JOIN pg_class t ON t.oid = indrelid JOIN pg_class i ON i.oid = indexrelid
       WHERE indisunique AND t.relnamespace = to_regnamespace($1)`,
      [identifier(schema)],
    ),
};
