// The tenant table's SQL that differs between PostgreSQL and MySQL/MariaDB. All of the table's
// statements are written with `?` parameters, which `placeholders` converts.

import { createHash } from 'node:crypto';
import { TenancyError } from '../../errors';

export interface TableDialect {
  readonly isPostgres: boolean;
  placeholders(sql: string): string;
  /** Columns are read as text, so that no driver or database session setting changes them. */
  jsonAsText(column: string): string;
  timeAsText(column: string): string;
  timeParameter(time: Date): string;
  /** Selects `held`, which is 1 if the lock was free. */
  tryLock(name: string): string;
  /** Selects `held`, which is 1 if the lock was still held. Absent where COMMIT releases it. */
  unlock?(name: string): string;
  /** Selects a row if the table exists. */
  findTable(name: string): string;
  /** The database's clock, in Unix ms. */
  readonly nowMs: string;
  /** An INSERT that does nothing if its key is taken. `rest` starts with the table's name. */
  insertIfAbsent(rest: string): string;
  /** The end of an INSERT that sets these columns of the row that has its key. */
  replacing(key: string, columns: string[]): string;
  /** How many rows `insertIfAbsent`, an UPDATE or a DELETE has changed. */
  changedRows(result: unknown[]): number;
}

export const MYSQL_TABLE = 'ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin';

/** Text that stands for itself in `LIKE ? ESCAPE '!'`. */
export function likeText(text: string): string {
  return text.replace(/[!%_]/g, '!$&');
}

const digest = (name: string) => createHash('sha256').update(`tenancy_tenants:${name}`).digest();

const postgres: TableDialect = {
  isPostgres: true,
  placeholders(sql) {
    let count = 0;
    return sql.replaceAll('?', () => `$${++count}`);
  },
  jsonAsText: (column) => `${column}::text`,
  timeAsText: (column) => `to_char(${column} AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"')`,
  timeParameter: (time) => time.toISOString(),
  // A transaction-level lock: PgBouncer would pass a session-level one on to another client.
  tryLock: (name) =>
    `SELECT pg_try_advisory_xact_lock('${digest(name).readBigInt64BE()}'::bigint)::int AS held,
       set_config('idle_in_transaction_session_timeout', '0', true)`,
  findTable: (name) => `SELECT 1 WHERE to_regclass('${name}') IS NOT NULL`,
  nowMs: '(extract(epoch FROM statement_timestamp()) * 1000)::bigint',
  insertIfAbsent: (rest) => `INSERT INTO ${rest} ON CONFLICT DO NOTHING RETURNING 1`,
  replacing: (key, columns) =>
    `ON CONFLICT (${key}) DO UPDATE SET ${columns.map((name) => `${name} = excluded.${name}`).join(', ')}`,
  // TypeORM gives `[rows, count]` for an UPDATE or a DELETE, and the rows for an INSERT.
  changedRows: (result) => (typeof result[1] === 'number' ? result[1] : result.length),
};

// MySQL's lock names are server-wide, so they include the database.
const mysqlLockName = (name: string) =>
  `CONCAT('tenancy:', LEFT(SHA2(CONCAT(DATABASE(), ':${digest(name).toString('hex')}'), 256), 56))`;

const mysql: TableDialect = {
  isPostgres: false,
  placeholders: (sql) => sql,
  jsonAsText: (column) => column,
  timeAsText: (column) => `CONCAT(LEFT(DATE_FORMAT(${column}, '%Y-%m-%dT%H:%i:%s.%f'), 23), 'Z')`,
  timeParameter: (time) => time.toISOString().replace('T', ' ').replace('Z', ''),
  tryLock: (name) => `SELECT GET_LOCK(${mysqlLockName(name)}, 0) AS held`,
  unlock: (name) => `SELECT RELEASE_LOCK(${mysqlLockName(name)}) AS held`,
  findTable: (name) => `SELECT 1 FROM information_schema.tables
    WHERE table_schema = DATABASE() AND table_name = '${name}'`,
  nowMs: "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)",
  insertIfAbsent: (rest) => `INSERT IGNORE INTO ${rest}`,
  replacing: (_key, columns) =>
    `ON DUPLICATE KEY UPDATE ${columns.map((name) => `${name} = VALUES(${name})`).join(', ')}`,
  changedRows: (result) => (result as unknown as { affectedRows: number }).affectedRows,
};

export function dialectOf(type: string): TableDialect {
  if (type === 'postgres') return postgres;
  if (type === 'mysql' || type === 'mariadb') return mysql;
  throw new TenancyError(
    'OPTIONS_INVALID',
    `The tenant table cannot live in a "${type}" data source. Name a postgres, mysql or mariadb one.`,
  );
}
