// Row isolation on MySQL and MariaDB, as provisioning sees it. They have no row policies, so the
// runtime account is granted views and the shared tables, never a tenant table.

import type { RowSecurity } from '../administration';
import { ROW_MARKER_PREFIX } from '../marker';
import { tenantColumnDefaults } from './administration';
import { catalogProcedure, describeColumns, tablesIn } from './catalog';
import { viewDatabase } from './names';
import { identifier, literal } from './quoting';
import { hasLeft, mysqlReportFilter } from './report';
import { MysqlRowChange } from './row-change';
import { protectTables } from './row-install';
import { roleProblems, tableProblems } from './row-problems';
import { brokenObjects, copiedObjects, unfitCode, unreachableObjects } from './row-reach';
import { rowObjects, tenantFunction } from './row-views';
import { spellingOf } from './spelling';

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
    const objects = rowObjects(placement, layout);
    return [
      `CREATE DATABASE IF NOT EXISTS ${views}`,
      tenantFunction(placement),
      catalogProcedure(placement),
      ...tenantColumnDefaults(placement, layout.tenantTables),
      `USE ${identifier(placement.database)}`,
      ...objects.flatMap(({ triggers }) => [...triggers.values()]),
      `USE ${views}`,
      ...objects.map(({ view }) => view),
    ];
  },

  coversSharedTables: true,

  async beginChange(admin) {
    const views = await tablesIn(admin, viewDatabase(admin.placement.database));
    return new MysqlRowChange(admin, views.size > 0);
  },

  async install(admin, isOlder) {
    await protectTables(admin, { isOlder, isFinal: true });
  },

  roleProblems,
  tableProblems,
  reportFilter: mysqlReportFilter,
  hasLeft,
  appObjects: {
    copied: copiedObjects,
    unreachable: unreachableObjects,
    unfit: unfitCode,
    broken: brokenObjects,
  },

  async readMarkers(sql, { database = '' }) {
    const rows = await sql<{ text: string | Buffer }>(
      `SELECT ROUTINE_COMMENT AS text FROM information_schema.ROUTINES
       WHERE ROUTINE_SCHEMA = ${literal(database)} AND ROUTINE_NAME REGEXP '^${ROW_MARKER_PREFIX}[0-9a-f]{16}$'`,
    );
    return rows.map(({ text }) => decodeURIComponent(text.toString()));
  },

  async writeMarker({ sql, placement }, name, text) {
    const procedure = identifier(placement.database, name);
    // A comment takes no hex literal, and not every character.
    const comment = `COMMENT ${literal(text.replace(/[^ -~]|[%\\]/gu, encodeURIComponent))}`;
    await sql(`CREATE PROCEDURE IF NOT EXISTS ${procedure}() ${comment} BEGIN END`);
    await sql(`ALTER PROCEDURE ${procedure} ${comment}`);
  },

  columns: describeColumns,

  async uniqueKeys(admin) {
    const { table } = spellingOf(admin);
    const rows = await admin.sql<{ table: string; name: string; columns: string }>(
      `SELECT TABLE_NAME AS \`table\`, INDEX_NAME AS name, GROUP_CONCAT(COLUMN_NAME ORDER BY SEQ_IN_INDEX SEPARATOR '\\n') AS \`columns\`
       FROM information_schema.STATISTICS WHERE TABLE_SCHEMA = ? AND NON_UNIQUE = 0 GROUP BY 1, 2`,
      [admin.placement.database],
    );
    return rows.map((row) => ({
      ...row,
      table: table(row.table),
      columns: row.columns.split('\n'),
    }));
  },
};
