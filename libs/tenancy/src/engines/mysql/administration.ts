// How MySQL and MariaDB create, lock, grant, mark and drop a placement, for provisioning. It grants
// nothing for row tenants: row-install.ts grants their views.

import { TenancyError } from '../../errors';
import {
  type Administration,
  type AdminSession,
  DROP_WAIT_SECONDS,
  type Notes,
  type Sql,
} from '../administration';
import { digest } from '../digest';
import type { Placement } from '../endpoint';
import { driverErrorOf } from '../engine';
import { columnValue, type TenantTable } from '../entity-layout';
import type { Encoding } from '../inventory';
import { hideTenantDefaults } from '../tenant-defaults';
import { describeColumns, tablesIn } from './catalog';
import { encodingOf, readInventory } from './inventory';
import { changeTable, whenUnlocked } from './locking';
import { MARKER } from './names';
import { tablesReferringTo } from './outside-tables';
import { identifier, literal } from './quoting';
import { ignoresCase, respellForTypeorm } from './spelling';

const LOCK_TIMEOUT_SECONDS = 600;

// A column, table, index, routine or sequence, a database that has not been granted, or a table that is newer
// than the transaction's snapshot.
const MISSING_OBJECT = [1054, 1146, 1176, 1191, 1305, 4091, 1044, 1412, 159];

const DATABASE_DENIED = 1044;

export const DML = 'SELECT, INSERT, UPDATE, DELETE';

/**
 * A GRANT target for a database. It escapes the wildcards `_` and `%`, unless `partial_revokes` is
 * on, which makes them literal.
 */
export async function wholeDatabase(sql: Sql, name: string | undefined): Promise<string> {
  const [setting] = await sql<{ Value: string }>("SHOW GLOBAL VARIABLES LIKE 'partial_revokes'");
  return `${identifier(setting?.Value === 'ON' ? name : name?.replace(/[\\_%]/g, '\\$&'))}.*`;
}

/**
 * Statements that set each tenant column's default. Under row isolation it is a placeholder, which
 * the insert trigger replaces.
 */
export function tenantColumnDefaults(
  { database, tenantId }: Placement,
  tables: readonly TenantTable[],
): string[] {
  return tables.flatMap(({ name, column }) =>
    column
      ? `ALTER TABLE ${identifier(database, name)} ALTER ${identifier(column.name)} SET DEFAULT ${literal(columnValue(tenantId, column))}`
      : [],
  );
}

/** Sets the defaults that differ. Entities may be ahead of the migrations, and lack the column. */
export async function defaultTenantColumns(admin: AdminSession): Promise<void> {
  const { sql, placement, layout } = admin;
  if (!layout.tenantTables.some(({ column }) => column)) return;
  const columns = await describeColumns(admin);
  for (const table of layout.tenantTables) {
    const { name, column } = table;
    const found = columns.find((each) => each.table === name && each.name === column?.name);
    if (!column || !found) continue;
    const value = columnValue(placement.tenantId, column);
    if (found.value === value || found.value === literal(value)) continue;
    for (const statement of tenantColumnDefaults(placement, [table]))
      await changeTable(sql, name, statement);
  }
}

export async function grantSharedTables(admin: AdminSession, role: string): Promise<void> {
  const { sql, layout } = admin;
  for (const { database, tableName } of layout.shared) {
    if (!(await tablesIn(admin, database)).has(tableName)) continue;
    await sql(`GRANT ${DML} ON ${identifier(database, tableName)} TO ${role}`);
  }
}

/** The end of a CREATE or ALTER DATABASE. */
export function encodingClause(encoding: Encoding | undefined): string {
  return encoding
    ? ` CHARACTER SET ${identifier(encoding.charset)} COLLATE ${identifier(encoding.collation)}`
    : '';
}

async function requireUnreferenced(sql: Sql, database: string): Promise<void> {
  const [other] = await tablesReferringTo(sql, database);
  if (!other) return;
  throw new TenancyError(
    'TENANT_INVALID',
    `The table ${other.schema}.${other.name} refers to a table of the database "${database}". Drop or change that table first.`,
  );
}

async function hasColumn(sql: Sql, table: string, column: string): Promise<boolean> {
  return (await sql(`SHOW COLUMNS FROM ${table} WHERE Field = '${column}'`)).length > 0;
}

const notes: Notes = {
  async read(sql, table, column) {
    if (!(await hasColumn(sql, table, column))) return undefined;
    const [row] = await sql<{ text: string }>(
      `SELECT ${column} AS text FROM ${table} WHERE ${column} IS NOT NULL ORDER BY id DESC LIMIT 1`,
    );
    return row?.text;
  },

  async write(sql, table, column, update, text) {
    // An INSERT that names no columns needs no value for an invisible one.
    const add = `ALTER TABLE ${table} ADD ${column} longtext CHARACTER SET utf8mb4 /*!80023 INVISIBLE */ /*M! INVISIBLE */`;
    if (!(await hasColumn(sql, table, column)))
      await whenUnlocked(sql, `The table ${table}`, add, 30);
    await sql(update('?'), [text]);
  },
};

export const mysqlAdministration: Administration = {
  transactionalDdl: false,
  literal,
  currentName: { schema: 'DATABASE()', database: 'DATABASE()' },

  maintenanceDatabases: () => [undefined],

  encodingOf,
  inventory: readInventory,
  notes,

  async createDatabase(runner, name, encoding) {
    try {
      await runner.query(`CREATE DATABASE ${identifier(name)}${encodingClause(encoding)}`);
      return true;
    } catch (error) {
      if (driverErrorOf(error).errno === 1007) return false;
      throw error;
    }
  },

  async dropDatabase(runner, name) {
    const sql: Sql = (text) => runner.query(text);
    // MariaDB would drop the other tables before it fails on that one.
    await requireUnreferenced(sql, name);
    const drop = `DROP DATABASE IF EXISTS ${identifier(name)}`;
    await whenUnlocked(sql, `The database "${name}"`, drop, DROP_WAIT_SECONDS);
  },

  requireNoDependents: ({ sql, placement }) => requireUnreferenced(sql, placement.database ?? ''),

  async lock({ sql, placement }) {
    const [row] = await sql('SELECT GET_LOCK(?, ?) AS held', [
      `tenancy_${digest(placement.database)}`,
      LOCK_TIMEOUT_SECONDS,
    ]);
    if (Number(row?.held) !== 1)
      throw new Error(
        `Another process held the lock on "${placement.database}" for ${LOCK_TIMEOUT_SECONDS} s`,
      );
  },

  // An account is a user and a host pattern, and only the server knows which one matched.
  async roleOf(sql) {
    const [{ account } = { account: '' }] = await sql<{ account: string }>(
      'SELECT CURRENT_USER() AS account',
    );
    const at = account.lastIndexOf('@');
    return `${identifier(account.slice(0, at))}@${identifier(account.slice(at + 1))}`;
  },

  ignoresCase,

  adaptRunner(admin) {
    hideTenantDefaults(admin);
    respellForTypeorm(admin);
  },

  prepare: () => Promise.resolve(false),

  async finish(admin) {
    const { sql, placement, runtimeRole } = admin;
    if (runtimeRole && placement.isolation !== 'row') {
      // TRUNCATE, and so `Repository.clear()`, needs the DROP privilege.
      const privileges = `${DML}, DROP, EXECUTE, CREATE TEMPORARY TABLES`;
      const target = await wholeDatabase(sql, placement.database);
      await sql(`GRANT ${privileges} ON ${target} TO ${runtimeRole}`);
      if (placement.isolation) await grantSharedTables(admin, runtimeRole);
    }
    if (placement.tenantId !== undefined) await defaultTenantColumns(admin);
  },

  async updateTogether({ sql }, updates) {
    await sql('SET foreign_key_checks = 0');
    for (const update of updates) await sql(update);
    await sql('SET foreign_key_checks = 1');
  },

  isDenied: (error) => driverErrorOf(error).errno === DATABASE_DENIED,

  lacksObject: (error) => MISSING_OBJECT.includes(driverErrorOf(error).errno ?? 0),

  exists: async (sql, { database = '' }) => (await encodingOf(sql, database)) !== undefined,

  hasTables: async (admin) => (await tablesIn(admin, admin.placement.database)).size > 0,

  async sizeOf({ sql, placement }) {
    const [row] = await sql(
      'SELECT SUM(DATA_LENGTH + INDEX_LENGTH) AS bytes FROM information_schema.TABLES WHERE TABLE_SCHEMA = ?',
      [placement.database],
    );
    return Number(row?.bytes ?? 0);
  },

  async readMarker({ sql, placement }) {
    const [row] = await sql<{ marker: string }>(
      'SELECT ROUTINE_COMMENT AS marker FROM information_schema.ROUTINES WHERE ROUTINE_SCHEMA = ? AND ROUTINE_NAME = ?',
      [placement.database, MARKER],
    );
    return row?.marker;
  },

  async writeMarker(admin, marker) {
    const procedure = `PROCEDURE ${identifier(admin.placement.database, MARKER)}`;
    await admin.sql(
      (await this.readMarker(admin)) === undefined
        ? `CREATE ${procedure}() COMMENT ${literal(marker)} BEGIN END`
        : `ALTER ${procedure} COMMENT ${literal(marker)}`,
    );
  },
};
