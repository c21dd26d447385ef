// Remembers on MySQL and MariaDB who has left. From the first drop of a row tenant on, a trigger on
// each table refuses the inserts of dropped tenants. A move's fence would cost every read a look-up.
// A tombstone is an empty procedure, as the placement's marker is.

import { randomBytes } from 'node:crypto';
import { DROP_WAIT_SECONDS, type Sql } from '../administration';
import {
  type Departures,
  rowTombstoneName,
  rowTombstonePrefix,
  tombstoneName,
} from '../departures';
import type { Placement } from '../endpoint';
import type { EntityLayout } from '../entity-layout';
import { MOVED } from '../fence';
import { SHARED_LOCK, whenUnlocked } from './locking';
import { DROP_TRIGGER_PREFIX, MARKER, TENANT_VARIABLE, viewDatabase } from './names';
import { identifier, literal } from './quoting';
import { signal } from './row-fence';

const DROPPED = 'tenancy_dropped';
/**
 * The table has all of its rows from the start, each with a list of ids. A look-up of a row that is
 * missing would lock a gap, and so make a drop wait for all other tenants' transactions.
 */
const BUCKETS = 1_024;

const keyOf = (id: string) => `LOWER(CONVERT(${id} USING ascii)) COLLATE ascii_bin`;
const bucketOf = (id: string) => `bucket = CRC32(${keyOf(id)}) % ${BUCKETS}`;
const isListed = (id: string) => `FIND_IN_SET(${keyOf(id)}, tenancy_keys)`;

const REFUSAL = `IF ${TENANT_VARIABLE} IS NOT NULL THEN
  IF (SELECT ${isListed(TENANT_VARIABLE)} FROM ${DROPPED} WHERE ${bucketOf(TENANT_VARIABLE)} ${SHARED_LOCK}) THEN ${signal(MOVED)} END IF; END IF`;

async function names(sql: Sql, query: string): Promise<string[]> {
  return (await sql<{ name: string }>(query)).map(({ name }) => name.toLowerCase());
}

/** Gives the trigger to each table that lacks it. Only then does a drop lock a table. */
async function install(sql: Sql, { database = '' }: Placement, layout: EntityLayout) {
  const here = literal(database);
  const present = await names(
    sql,
    `SELECT TABLE_NAME AS name FROM information_schema.TABLES WHERE TABLE_SCHEMA = ${here}`,
  );
  const guarded = await names(
    sql,
    `SELECT EVENT_OBJECT_TABLE AS name FROM information_schema.TRIGGERS WHERE EVENT_OBJECT_SCHEMA = ${here} AND TRIGGER_NAME LIKE '${DROP_TRIGGER_PREFIX}%'`,
  );
  // A junction row needs the rows that it joins.
  const lacking = layout.tenantTables
    .filter(({ column }) => column)
    .map(({ name }) => name)
    .filter(
      (name) => present.includes(name.toLowerCase()) && !guarded.includes(name.toLowerCase()),
    );
  const change = (table: string, statement: string) =>
    whenUnlocked(sql, `The table "${table}"`, statement, DROP_WAIT_SECONDS);
  if (!present.includes(DROPPED)) {
    await sql(`CREATE TABLE ${DROPPED} (bucket smallint PRIMARY KEY,
      tenancy_keys mediumtext CHARACTER SET ascii COLLATE ascii_bin NOT NULL) ENGINE = InnoDB`);
  }
  if (guarded.length === 0) {
    const rows = Array.from({ length: BUCKETS }, (_, bucket) => `(${bucket}, '')`);
    await sql(`INSERT IGNORE INTO ${DROPPED} VALUES ${rows.join()}`);
    // A snapshot that is older than the table cannot read it, so open transactions must end first.
    for (const table of lacking) {
      await change(table, `LOCK TABLES ${identifier(table)} WRITE`);
      await sql('UNLOCK TABLES');
    }
  }
  for (const table of lacking) {
    const name = DROP_TRIGGER_PREFIX + randomBytes(8).toString('hex');
    await change(
      table,
      `CREATE TRIGGER ${name} BEFORE INSERT ON ${identifier(table)} FOR EACH ROW ${REFUSAL}`,
    );
  }
}

export const mysqlDepartures: Departures = {
  usesFence: false,

  async shutOut(sql, placement, layout) {
    const id = literal(String(placement.tenantId));
    await install(sql, placement, layout);
    if (await this.isShutOut(sql, placement)) return false;
    // This waits for the tenant's transactions that have inserted a row.
    await sql(`SET SESSION innodb_lock_wait_timeout = ${DROP_WAIT_SECONDS}`);
    await sql(
      `UPDATE ${DROPPED} SET tenancy_keys = CONCAT(tenancy_keys, ',', ${keyOf(id)}) WHERE ${bucketOf(id)}`,
    );
    return true;
  },

  async letIn(sql, placement) {
    if (!(await this.isShutOut(sql, placement))) return;
    const id = literal(String(placement.tenantId));
    const without = `REPLACE(CONCAT(tenancy_keys, ','), CONCAT(',', ${keyOf(id)}, ','), ',')`;
    await sql(
      `UPDATE ${identifier(placement.database, DROPPED)} SET tenancy_keys = TRIM(TRAILING ',' FROM ${without}) WHERE ${bucketOf(id)}`,
    );
  },

  async isShutOut(sql, { database = '', tenantId = '' }) {
    const table = `SELECT 1 FROM information_schema.TABLES WHERE TABLE_SCHEMA = ${literal(database)} AND TABLE_NAME = '${DROPPED}'`;
    const id = literal(tenantId);
    const listed = `SELECT 1 FROM ${identifier(database, DROPPED)} WHERE ${bucketOf(id)} AND ${isListed(id)}`;
    return (await sql(table)).length > 0 && (await sql(listed)).length > 0;
  },

  async addTombstone(sql, placement, beside) {
    if (await this.hasTombstone(sql, placement)) return;
    if (!beside) throw new Error('No other database of this server is known');
    await sql(`CREATE PROCEDURE ${identifier(beside, tombstoneName(placement))}() BEGIN END`);
  },

  async hasTombstone(sql, placement) {
    const found = `SELECT 1 FROM information_schema.ROUTINES WHERE ROUTINE_NAME = '${tombstoneName(placement)}'`;
    return (await sql(found)).length > 0;
  },

  // The runtime account sees only the routines that are beside the views.
  async rowTombstones(sql, placement, prefix = rowTombstonePrefix(placement)) {
    const here = literal(viewDatabase(placement.database));
    const there = `SELECT 1 FROM information_schema.SCHEMATA WHERE SCHEMA_NAME = ${here}`;
    if ((await sql(there)).length === 0) return undefined;
    return names(
      sql,
      `SELECT ROUTINE_NAME AS name FROM information_schema.ROUTINES WHERE ROUTINE_SCHEMA = ${here} AND ROUTINE_NAME LIKE '${prefix}%'`,
    );
  },

  async setRowTombstone(sql, { database }, name, isSet) {
    const procedure = `PROCEDURE ${identifier(viewDatabase(database), name)}`;
    await sql(isSet ? `CREATE ${procedure}() BEGIN END` : `DROP ${procedure}`);
  },

  markerQuery(placement, creation) {
    const isRows = placement.isolation === 'row';
    const here = literal(isRows ? viewDatabase(placement.database) : (placement.database ?? ''));
    const routine = (name: string) =>
      `SELECT ROUTINE_COMMENT FROM information_schema.ROUTINES WHERE ROUTINE_SCHEMA = ${here} AND ROUTINE_NAME = '${name}'`;
    const there = `FROM information_schema.SCHEMATA WHERE SCHEMA_NAME = ${here}`;
    return isRows
      ? `SELECT NULL AS marker ${there} AND NOT EXISTS (${routine(rowTombstoneName(placement, creation))})`
      : `SELECT (${routine(MARKER)}) AS marker ${there}`;
  },
};
