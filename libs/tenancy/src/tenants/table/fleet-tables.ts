// The three tables through which instances act as one: events, history and shared state. They stand
// beside the registry's own and leave its version alone, so older releases keep booting. An app
// whose role cannot make or use them boots too.

import { describeError } from '../../errors';
import type { DatabaseLocks } from './database-locks';
import type { RegistryDatabase } from './registry-database';
import { MYSQL_TABLE } from './table-dialect';

/** Each table, and a column that may be set. */
const TABLES = {
  tenancy_events: 'id_key',
  tenancy_history: 'id_key',
  tenancy_state: 'kind',
};

const POSTGRES = [
  `CREATE TABLE IF NOT EXISTS tenancy_events (
    revision bigint PRIMARY KEY, id_key varchar(64) NOT NULL, event text)`,
  `CREATE TABLE IF NOT EXISTS tenancy_history (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    made_at timestamptz(3) NOT NULL,
    id_key varchar(64),
    action varchar(32) NOT NULL,
    actor varchar(200),
    via varchar(16) NOT NULL,
    address varchar(64),
    service varchar(64) NOT NULL,
    detail text NOT NULL,
    UNIQUE (id_key, id))`,
  `CREATE TABLE IF NOT EXISTS tenancy_state (
    kind varchar(32) COLLATE "C",
    id varchar(255) COLLATE "C",
    content text NOT NULL,
    version varchar(32) NOT NULL,
    written_at bigint NOT NULL,
    expires_at bigint,
    PRIMARY KEY (kind, id))`,
];

const MYSQL = [
  `CREATE TABLE IF NOT EXISTS tenancy_events (
    revision bigint PRIMARY KEY, id_key varchar(64) NOT NULL, event text) ${MYSQL_TABLE}`,
  `CREATE TABLE IF NOT EXISTS tenancy_history (
    id bigint AUTO_INCREMENT PRIMARY KEY,
    made_at datetime(3) NOT NULL,
    id_key varchar(64),
    action varchar(32) NOT NULL,
    actor varchar(200),
    via varchar(16) NOT NULL,
    address varchar(64),
    service varchar(64) NOT NULL,
    detail mediumtext NOT NULL,
    UNIQUE (id_key, id)) ${MYSQL_TABLE}`,
  `CREATE TABLE IF NOT EXISTS tenancy_state (
    kind varchar(32),
    id varchar(255),
    content mediumtext NOT NULL,
    version varchar(32) NOT NULL,
    written_at bigint NOT NULL,
    expires_at bigint,
    PRIMARY KEY (kind, id)) ${MYSQL_TABLE}`,
];

/** What the app's role may do with the tables. */
export interface FleetAccess {
  readonly reads: boolean;
  /** Why it cannot write to them, if it cannot. */
  readonly problem?: string;
}

export const FLEET_TABLES_ADVICE =
  'Run migrateTenantTable() as a role that may create tables, grant the app SELECT, INSERT, UPDATE ' +
  `and DELETE on ${Object.keys(TABLES).join(', ')}, and restart it.`;

async function allExist({ query, dialect }: RegistryDatabase): Promise<boolean> {
  for (const table of Object.keys(TABLES))
    if ((await query(dialect.findTable(table))).length === 0) return false;
  return true;
}

export async function createFleetTables(
  database: RegistryDatabase,
  locks: DatabaseLocks,
): Promise<void> {
  if (await allExist(database)) return;
  await locks.run("the fleet tables' migration", async (query) => {
    for (const sql of database.dialect.isPostgres ? POSTGRES : MYSQL) await query(sql);
  });
}

/** Makes the tables if it may, and finds out what it may do with them. An outage is thrown. */
export async function openFleetTables(
  database: RegistryDatabase,
  locks: DatabaseLocks,
): Promise<FleetAccess> {
  const access = await tryFleetTables(database, locks);
  if (!access.problem) return access;
  // A lost connection must not count as a missing grant for as long as the process lives.
  await database.query('SELECT 1');
  return tryFleetTables(database, locks);
}

/** Sends each kind of statement to each table. It changes no row. */
async function tryFleetTables(
  database: RegistryDatabase,
  locks: DatabaseLocks,
): Promise<FleetAccess> {
  const { query, dialect } = database;
  let reads = false;
  try {
    await createFleetTables(database, locks);
    for (const table of Object.keys(TABLES)) await query(`SELECT * FROM ${table} WHERE 1 = 0`);
    reads = true;
    for (const [table, column] of Object.entries(TABLES)) {
      await query(
        dialect.insertIfAbsent(`${table} (${column}) SELECT 'x' FROM ${table} WHERE 1 = 0`),
      );
      await query(`UPDATE ${table} SET ${column} = ${column} WHERE 1 = 0`);
      await query(`DELETE FROM ${table} WHERE 1 = 0`);
    }
    return { reads };
  } catch (error) {
    return { reads, problem: describeError((error as Error).cause ?? error) };
  }
}
