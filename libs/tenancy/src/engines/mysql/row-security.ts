// Row isolation on MySQL and MariaDB, which have no row policies: installs the views and triggers
// of row-views.ts, and deletes a tenant's rows. The runtime account is granted the views and the
// shared tables, never a tenant table.

import type { RowSecurity } from '../administration';
import { DML, grantSharedTables, tenantColumnDefaults, wholeDatabase } from './administration';
import { catalogProcedure, readCatalog, readColumns } from './catalog';
import { viewDatabase } from './names';
import { identifier } from './quoting';
import { roleProblems, tableProblems } from './row-problems';
import { rowObjects, tenantFunction, tenantIn, TRIGGER_PREFIX } from './row-views';

export const mysqlRowSecurity: RowSecurity = {
  // For IF NOT EXISTS on routines and triggers.
  needs: 'MySQL 8.0.29',

  async tooOld(sql) {
    // Only MySQL from that release on runs the first comment, and only MariaDB the second.
    const [server] = await sql<{ version: string }>(
      'SELECT VERSION() AS version FROM DUAL WHERE TRUE /*!80029 AND FALSE */ /*M! AND FALSE */',
    );
    return server?.version;
  },

  reservedDatabase: ({ database }) => viewDatabase(database),

  statements(placement, layout) {
    const views = identifier(viewDatabase(placement.database));
    return [
      `CREATE DATABASE IF NOT EXISTS ${views}`,
      tenantFunction(placement),
      catalogProcedure(placement),
      ...tenantColumnDefaults(placement, layout.tenantTables),
      `USE ${views}`,
      ...rowObjects(placement, layout).flatMap(({ triggers, view }) => [
        ...triggers.values(),
        view,
      ]),
    ];
  },

  // The admin role works on the tables themselves, and the triggers let it through.
  open: () => Promise.resolve(),

  async install(admin) {
    const { sql, placement, layout, runtimeRole, reportingRole } = admin;
    const views = viewDatabase(placement.database);
    await sql(`CREATE DATABASE IF NOT EXISTS ${identifier(views)}`);
    await sql(tenantFunction(placement));
    await sql(catalogProcedure(placement));
    const catalog = await readCatalog(sql, placement);
    const tables = layout.tablesPresentIn(catalog.columns);
    for (const statement of tenantColumnDefaults(placement, tables)) await sql(statement);
    const objects = rowObjects(placement, layout, tables).filter(({ table }) =>
      catalog.columns.has(table),
    );
    await sql(`USE ${identifier(views)}`);
    try {
      for (const { table, triggers, view } of objects) {
        const installed = catalog.triggers
          .filter((trigger) => trigger.table === table && trigger.name.startsWith(TRIGGER_PREFIX))
          .map(({ name }) => name);
        // Create the new triggers before dropping the old, so that no table is ever without them.
        for (const [name, statement] of triggers)
          if (!installed.includes(name)) await sql(statement);
        await sql(view);
        for (const name of installed.filter((name) => !triggers.has(name)))
          await sql(`DROP TRIGGER ${identifier(placement.database, name)}`);
      }
    } finally {
      await sql(`USE ${identifier(placement.database)}`);
    }
    // Drop only views whose table is gone. A table with no entity here may be another service's.
    for (const { database, name } of catalog.views) {
      if (database === views && !catalog.columns.has(name))
        await sql(`DROP VIEW ${identifier(views, name)}`);
    }
    if (runtimeRole) {
      const target = await wholeDatabase(sql, views);
      await sql(`GRANT ${DML}, EXECUTE, CREATE TEMPORARY TABLES ON ${target} TO ${runtimeRole}`);
      await grantSharedTables(admin, runtimeRole);
    }
    if (reportingRole) {
      const target = await wholeDatabase(sql, placement.database);
      await sql(`GRANT SELECT ON ${target} TO ${reportingRole}`);
    }
  },

  // Always reinstall: that is idempotent, and a view's columns cannot be compared cheaply.
  isCurrent: () => Promise.resolve(false),

  roleProblems,
  tableProblems,

  async uniqueKeys(sql, { database }) {
    const rows = await sql<{ table: string; name: string; columns: string }>(
      `SELECT TABLE_NAME AS \`table\`, INDEX_NAME AS name, GROUP_CONCAT(COLUMN_NAME ORDER BY SEQ_IN_INDEX SEPARATOR '\\n') AS \`columns\`
       FROM information_schema.STATISTICS WHERE TABLE_SCHEMA = ? AND NON_UNIQUE = 0 GROUP BY 1, 2`,
      [database],
    );
    return rows.map((row) => ({ ...row, columns: row.columns.split('\n') }));
  },

  async deleteRows({ sql, placement, layout, runner }, tenantId) {
    const present = await readColumns(sql, placement);
    const tables = layout.tablesPresentIn(present);
    await sql('SET foreign_key_checks = 0');
    await runner.manager.transaction(async () => {
      // Junction tables go first, because only the rows that they join identify their tenant.
      for (const { name, references } of tables.filter(({ column }) => !column)) {
        for (const { table, columns, tenantColumn } of references.slice(0, 1)) {
          const list = (side: 'own' | 'theirs') =>
            columns.map((c) => identifier(c[side])).join(', ');
          await sql(
            `DELETE FROM ${identifier(name)} WHERE (${list('own')}) IN (SELECT ${list('theirs')} FROM ${identifier(table)} WHERE CAST(${identifier(tenantColumn)} AS CHAR) = ?)`,
            [tenantId],
          );
        }
      }
      for (const { name, column } of tables) {
        if (!column) continue;
        const value = column.kind === 'integer' ? 'CAST(? AS SIGNED)' : '?';
        await sql(`DELETE FROM ${identifier(name)} WHERE ${identifier(column.name)} = ${value}`, [
          tenantId,
        ]);
      }
      for (const { name, keyColumn } of layout.libraryTables) {
        if (!present.has(name)) continue;
        await sql(`DELETE FROM ${identifier(name)} WHERE ${tenantIn(keyColumn)} = LOWER(?)`, [
          tenantId,
        ]);
      }
    });
    await sql('SET foreign_key_checks = 1');
  },
};
