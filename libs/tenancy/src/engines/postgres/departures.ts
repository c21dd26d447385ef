// Remembers on PostgreSQL who has left. A dropped row tenant gets the fence of one that has moved,
// which every binding checks anyway. A tombstone is a type, which takes no lock and holds no row.

import { setTimeout as sleep } from 'node:timers/promises';
import { DROP_WAIT_SECONDS, type Sql } from '../administration';
import {
  type Departures,
  rowTombstoneName,
  rowTombstonePrefix,
  tombstoneName,
} from '../departures';
import type { Placement } from '../endpoint';
import { fenceName, lockKey } from './fence-check';
import { anonymousBlock } from './locking';
import { identifier, literal } from './quoting';

const TOMBSTONES = 'tenancy_left';
const POLL_MS = 20;

/**
 * The transactions that may have passed the fence's check before it closed. The tenant's own hold its
 * lock. A lone statement holds no tenant's, so each one that is writing here counts.
 */
async function passers(sql: Sql, placement: Placement): Promise<string[]> {
  const rows = await sql<{ id: string }>(
    `WITH held AS MATERIALIZED (SELECT * FROM pg_locks WHERE granted
       AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))
     SELECT virtualtransaction AS id FROM held
     WHERE locktype = 'advisory' AND (classid::bigint << 32 | objid::bigint) = ${lockKey(literal(fenceName(placement)))}
     UNION SELECT virtualtransaction FROM held JOIN pg_class c ON c.oid = relation
     WHERE mode = 'RowExclusiveLock' AND relnamespace = to_regnamespace(${literal(identifier(placement.schema))})
       AND virtualtransaction NOT IN (SELECT virtualtransaction FROM held WHERE locktype = 'advisory')`,
  );
  return rows.map(({ id }) => id);
}

/** Resolves to false if one of them is still open at the end of the wait. */
async function drain(sql: Sql, placement: Placement): Promise<boolean> {
  const waited = await passers(sql, placement);
  const open = `SELECT 1 FROM pg_locks WHERE virtualtransaction = ANY(${literal(`{${waited.join()}}`)}) LIMIT 1`;
  for (const end = Date.now() + DROP_WAIT_SECONDS * 1_000; Date.now() < end; await sleep(POLL_MS))
    if (waited.length === 0 || (await sql(open)).length === 0) return true;
  return false;
}

export const postgresDepartures: Departures = {
  usesFence: true,

  async shutOut(sql, placement) {
    const schema = `SELECT 1 WHERE to_regnamespace(${literal(identifier(placement.schema))}) IS NOT NULL`;
    if ((await sql(schema)).length === 0) return false;
    const isNew = !(await this.isShutOut(sql, placement));
    if (isNew) await sql(`CREATE TYPE ${fenceName(placement)} AS ()`);
    if (await drain(sql, placement)) return isNew;
    if (isNew) await this.letIn(sql, placement);
    throw new Error(
      `A transaction that may write rows of "${placement.tenantId}" stayed open for ${DROP_WAIT_SECONDS} s. End that transaction, and try again`,
    );
  },

  async letIn(sql, placement) {
    await sql(`DROP TYPE IF EXISTS ${fenceName(placement)}`);
  },

  async isShutOut(sql, placement) {
    const found = `SELECT 1 WHERE to_regclass(${literal(fenceName(placement))}) IS NOT NULL`;
    return (await sql(found)).length > 0;
  },

  async addTombstone(sql, placement) {
    if (await this.hasTombstone(sql, placement)) return;
    // Citus would put a new schema on a worker.
    await sql(
      anonymousBlock(`BEGIN SET LOCAL citus.enable_schema_based_sharding = off;
        PERFORM pg_advisory_xact_lock(${lockKey(literal(TOMBSTONES))});
        CREATE SCHEMA IF NOT EXISTS ${TOMBSTONES};
        CREATE TYPE ${TOMBSTONES}.${tombstoneName(placement)} AS ENUM (); END`),
    );
  },

  async hasTombstone(sql, placement) {
    const found = `SELECT 1 FROM pg_type WHERE typname = '${tombstoneName(placement)}'`;
    return (await sql(found)).length > 0;
  },

  async rowTombstones(sql, placement, prefix = rowTombstonePrefix(placement)) {
    const rows = await sql<{ name: string | null }>(
      `SELECT typname::text AS name FROM pg_namespace n LEFT JOIN pg_type ON typnamespace = n.oid AND typname ~ '^${prefix}'
       WHERE nspname = ${literal(placement.schema ?? '')}`,
    );
    return rows.length > 0 ? rows.flatMap(({ name }) => name ?? []) : undefined;
  },

  async setRowTombstone(sql, { schema }, name, isSet) {
    const type = identifier(schema, name);
    await sql(isSet ? `CREATE TYPE ${type} AS ENUM ()` : `DROP TYPE ${type}`);
  },

  markerQuery(placement, creation) {
    const { isolation, schema = '' } = placement;
    if (isolation === 'row') {
      const name = identifier(schema, rowTombstoneName(placement, creation));
      return `SELECT NULL AS marker WHERE to_regtype(${literal(name)}) IS NULL`;
    }
    return isolation === 'schema'
      ? `SELECT obj_description(oid, 'pg_namespace') AS marker FROM pg_namespace WHERE nspname = ${literal(schema)}`
      : "SELECT shobj_description(oid, 'pg_database') AS marker FROM pg_database WHERE datname = current_database()";
  },
};
