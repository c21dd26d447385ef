// Row isolation on PostgreSQL: lifts the policies for the admin role during a migration, installs
// them afterwards, and deletes a tenant's rows. Tables are granted only after their policies exist.

import type { AdminSession, RowSecurity, UniqueKey } from '../administration';
import { grantsOnSchema } from './administration';
import { TENANT_SETTING } from './names';
import { identifier, literal } from './quoting';
import { bypassingViews, columnsByTable, presentTables, tablesIn } from './row-catalog';
import {
  ADMIN_POLICY,
  IS_ADMIN,
  isRowOf,
  POLICY,
  protectedTables,
  REPORTING_POLICY,
} from './row-policies';
import { roleProblems, tableProblems } from './row-problems';

async function tablesOf({ sql, placement, layout }: AdminSession) {
  return presentTables(await tablesIn(sql, placement), placement, layout);
}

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
    ...layout.dataSource.entityMetadatas
      .filter((entity) => entity.tableType === 'view' && !layout.shared.has(entity))
      .filter(({ tableMetadataArgs }) => !tableMetadataArgs.materialized)
      .map(
        ({ tableName }) =>
          `ALTER VIEW ${identifier(placement.schema, tableName)} SET (security_invoker = true)`,
      ),
  ],

  async open({ sql, placement, layout, atomic }) {
    const states = await tablesIn(sql, placement);
    // The schema may hold another service's tables, whose policies `install` would not restore.
    const own = new Set(presentTables(states, placement, layout).map(({ name }) => name));
    const statements = states
      .filter(({ policies }) => policies.includes(POLICY))
      .flatMap(({ name }) => {
        const table = identifier(placement.schema, name);
        return [
          `DROP POLICY IF EXISTS ${ADMIN_POLICY} ON ${table}`,
          `CREATE POLICY ${ADMIN_POLICY} ON ${table} TO CURRENT_USER USING (${IS_ADMIN})`,
          // A migration cannot alter a column that a policy names, so blank the policy. Do so only
          // inside a transaction, where no other connection sees it.
          ...(atomic && own.has(name) ? [`ALTER POLICY ${POLICY} ON ${table} USING (false)`] : []),
        ];
      });
    await sql(statements.join(';'));
  },

  async install(admin) {
    const { sql, placement, runtimeRole, reportingRole } = admin;
    const schema = identifier(placement.schema);
    const tables = await tablesOf(admin);
    const stale = await sql<{ name: string }>(
      `SELECT oid::regprocedure::text AS name FROM pg_proc p
       WHERE pronamespace = to_regnamespace($1) AND proname LIKE 'tenancy\\_reference\\_%'
         AND NOT EXISTS (SELECT FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
           WHERE tgfoid = p.oid AND tgparentid = 0 AND relname <> ALL($2))`,
      [schema, tables.map(({ name }) => name)],
    );
    const opened = (await tablesIn(sql, placement)).filter((t) =>
      t.policies.includes(ADMIN_POLICY),
    );
    const reporting = (name: string) => [
      `DROP POLICY IF EXISTS ${REPORTING_POLICY} ON ${identifier(placement.schema, name)}`,
      ...(reportingRole
        ? [
            `CREATE POLICY ${REPORTING_POLICY} ON ${identifier(placement.schema, name)} FOR SELECT TO ${reportingRole} USING (true)`,
          ]
        : []),
    ];
    // One multi-statement query is one transaction, so no table is ever seen half protected.
    await sql(
      [
        // A table with deferred checks pending cannot be altered.
        'SET CONSTRAINTS ALL IMMEDIATE',
        ...stale.map(({ name }) => `DROP FUNCTION ${name} CASCADE`),
        ...opened.map(
          ({ name }) => `DROP POLICY ${ADMIN_POLICY} ON ${identifier(placement.schema, name)}`,
        ),
        ...tables.flatMap((table) => [...table.statements, ...reporting(table.name)]),
      ].join(';'),
    );
    const views = await bypassingViews(sql);
    await sql(
      [
        ...(runtimeRole ? [grantsOnSchema(schema, runtimeRole)] : []),
        ...(reportingRole ? [grantsOnSchema(schema, reportingRole, 'SELECT')] : []),
        ...views.flatMap(({ name, materialized }) =>
          materialized
            ? runtimeRole
              ? [`REVOKE ALL ON ${name} FROM ${runtimeRole}`]
              : []
            : [`ALTER VIEW ${name} SET (security_invoker = true)`],
        ),
      ].join(';'),
    );
  },

  async isCurrent(admin) {
    const { sql, placement, runtimeRole, reportingRole } = admin;
    const tables = await tablesOf(admin);
    const installed = tables.every(
      ({ version, triggers, state }) =>
        state.forced &&
        state.intact &&
        triggers.every((name) => state.triggers.includes(name)) &&
        state.version === version &&
        !state.policies.includes(ADMIN_POLICY) &&
        state.policies.includes(REPORTING_POLICY) === (reportingRole !== undefined),
    );
    const ungranted = await sql(
      `SELECT 1 FROM unnest($1::text[]) t, unnest($2::regrole[]) r WHERE NOT has_table_privilege(r, t, 'SELECT')`,
      [
        tables.map(({ name }) => identifier(placement.schema, name)),
        [runtimeRole, reportingRole].filter(Boolean),
      ],
    );
    const views = await bypassingViews(sql);
    return installed && ungranted.length === 0 && views.every((view) => view.materialized);
  },

  roleProblems,
  tableProblems,

  uniqueKeys: (sql, { schema }) =>
    sql<UniqueKey>(
      `SELECT t.relname AS table, i.relname AS name,
         ARRAY(SELECT btrim(pg_get_indexdef(indexrelid, n, true), '"') FROM generate_series(1, indnkeyatts) n) AS columns
       FROM pg_index JOIN pg_class t ON t.oid = indrelid JOIN pg_class i ON i.oid = indexrelid
       WHERE indisunique AND t.relnamespace = to_regnamespace($1)`,
      [identifier(schema)],
    ),

  async deleteRows(admin, tenantId) {
    const present = columnsByTable(await tablesIn(admin.sql, admin.placement));
    const tables = admin.layout.tablesPresentIn(present);
    // Filter by tenant explicitly, because the admin role may bypass the policies.
    const deletes = tables.flatMap(({ name, column, references }) => {
      const table = identifier(admin.placement.schema, name);
      const own = (tenantColumn: string) => `${identifier(tenantColumn)} = ${literal(tenantId)}`;
      if (column) return [`DELETE FROM ${table} WHERE ${own(column.name)}`];
      return references.slice(0, 1).map(({ table: parent, columns, tenantColumn }) => {
        const list = (side: 'own' | 'theirs') => columns.map((c) => identifier(c[side])).join(', ');
        return `DELETE FROM ${table} WHERE (${list('own')}) IN (SELECT ${list('theirs')} FROM ${identifier(admin.placement.schema, parent)} WHERE ${own(tenantColumn)})`;
      });
    });
    for (const table of admin.layout.libraryTables.filter(({ name }) => present.has(name))) {
      const name = identifier(admin.placement.schema, table.name);
      deletes.push(`DELETE FROM ${name} WHERE ${isRowOf(table, literal(tenantId))}`);
    }
    if (deletes.length === 0) return;
    // One statement, so that foreign keys are checked after all of it, whatever their order.
    const steps = deletes.map((statement, index) => `step${index} AS (${statement})`);
    await admin.sql(
      `SET LOCAL ${TENANT_SETTING} = ${literal(tenantId)}; WITH ${steps.join(', ')} SELECT`,
    );
  },
};
