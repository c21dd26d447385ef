// The outbox on MySQL and MariaDB. A transaction can reach any database of its server, so schema and
// row tenants share the tables in the data source's database.

import {
  type DriverStatement,
  marks,
  type OutboxDialect,
  type OutboxEngine,
  type RelaySql,
} from '../../outbox/outbox-engine';
import {
  CLAIM_EXPIRED,
  HAS_TURN,
  NEW_COLUMNS,
  REF_COLUMNS,
  STORED_COLUMNS,
  storedMessage,
} from '../../outbox/rows';
import { identifier } from '../quoting';
import {
  byKey,
  FENCES,
  FIND_TABLE,
  INBOX,
  installFence,
  isCurrent,
  MESSAGES,
  migrate,
  viewOf,
} from './migrations';

/** For schema tenants whose data source names no database. */
const DEFAULT_DATABASE = 'tenancy_outbox';

/** From UTC, since the session's time zone may repeat an hour. */
const now = "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)";
const isFreeAt = (time: string | number) => `due_at <= ${time} AND claimed_until <= ${time}`;

function dialect(sql: RelaySql, source: string): OutboxDialect {
  const [messages, messagesByKey] = [viewOf(MESSAGES), byKey(MESSAGES)];
  return {
    now,
    messages,
    messagesByKey,
    inbox: viewOf(INBOX),
    inboxByKey: byKey(INBOX),

    async status() {
      const [table] = (await sql(FIND_TABLE)).rows;
      if (!table) return 'missing';
      return isCurrent(table) ? 'current' : 'behind';
    },

    // With a condition on the source, the server would read every row of the index.
    async queues() {
      const { rows } = await sql(
        `SELECT source, tenant, topic, MIN(due_at) - ${now} AS wait FROM ${messages} GROUP BY source, tenant, topic`,
      );
      return rows
        .filter((row) => row.source === source)
        .map(({ tenant, topic, wait }) => ({
          tenant: String(tenant),
          topic: String(topic),
          dueInMs: Number(wait),
        }));
    },

    // A locking read would lock the gaps that the app inserts into, so the update decides instead.
    async claim(wanted, { by, timeoutMs }) {
      const due = wanted.map(
        ({ count }) =>
          `(SELECT seq, id, key_hash, ${now} AS now FROM ${messages} WHERE source = ? AND tenant = ? AND topic = ? AND ${isFreeAt(now)} ORDER BY due_at LIMIT ${count})`,
      );
      const { rows } = await sql(
        due.join(' UNION ALL '),
        wanted.flatMap(({ tenant, topic }) => [source, tenant, topic]),
      );
      if (rows.length === 0) return [];
      const [seqs, time] = [rows.map(({ seq }) => Number(seq)), Number(rows[0]?.now)];
      const ids = rows.map(({ id }) => id);
      const tenants = [...new Set(wanted.map(({ tenant }) => tenant))];
      const hashes = [...new Set(rows.flatMap(({ key_hash }) => key_hash ?? []))] as string[];
      const firsts = hashes.length > 0 ? await this.firstOfKeys(hashes, []) : [];
      const { affected } = await sql(
        `UPDATE ${messagesByKey} SET attempts = attempts + (claimed_by IS NOT NULL),
           epoch = IF(seq IN (${[0, ...firsts.map(({ seq }) => seq)].join()}), ${HAS_TURN}, epoch),
           error = IF(claimed_by IS NULL, error, '${CLAIM_EXPIRED}'), claimed_by = ?, claimed_until = ${time + timeoutMs}
         WHERE seq IN (${seqs.join()}) AND id IN (${marks(ids)}) AND tenant IN (${marks(tenants)}) AND ${isFreeAt(time)}`,
        [by, ...ids, ...tenants],
      );
      // Another instance was first with all of them, and there may be more.
      if (affected === 0) return this.claim(wanted, { by, timeoutMs });
      const won = `SELECT ${STORED_COLUMNS} FROM ${messagesByKey} WHERE seq IN (${seqs.join()}) AND claimed_by = ?`;
      return (await sql(won, [by])).rows.map(storedMessage);
    },

    async firstOfKeys(hashes, except) {
      const wanted = hashes.map(() => 'SELECT CONVERT(? USING ascii) COLLATE ascii_bin AS hash');
      const others = except.length > 0 ? `AND seq NOT IN (${except.join()})` : '';
      const { rows } = await sql(
        `SELECT ${REF_COLUMNS} FROM (
           SELECT (SELECT seq FROM ${messages} WHERE key_hash = hash ${others} ORDER BY key_hash, epoch, seq LIMIT 1) AS first
           FROM (${wanted.join(' UNION ALL ')}) wanted LIMIT ${hashes.length}) firsts
         STRAIGHT_JOIN ${messagesByKey} ON seq = first`,
        [...hashes],
      );
      return rows.map(storedMessage);
    },

    insertMissing: (table, columns, rows) =>
      sql(
        `INSERT IGNORE INTO ${table} (${columns.join()}) VALUES ${rows.map((row) => `(${marks(row)})`).join()}`,
        rows.flat(),
      ),

    closeFence: (tenant, move) =>
      sql(
        `UPDATE ${viewOf(FENCES)} SET closed = TRUE WHERE source = ? AND tenant = ? AND move = ?`,
        [source, tenant, move],
      ),

    openFence: (tenant) =>
      sql(`DELETE FROM ${viewOf(FENCES)} WHERE source = ? AND tenant = ?`, [source, tenant]),
  };
}

/** Text that mysql2 would escape goes as bytes, since what a backslash means depends on `sql_mode`. */
function forDriver(sql: string, values: unknown[]): DriverStatement {
  const parameters = values.map((value) =>
    typeof value === 'string' && /["'\\]/.test(value) ? Buffer.from(value) : value,
  );
  return { sql, parameters };
}

export const mysqlOutbox: OutboxEngine = {
  databaseOf: ({ isolation, database }, ofSource) =>
    isolation === 'schema' ? (ofSource.database ?? DEFAULT_DATABASE) : database,
  async isMade(sql, database) {
    const find =
      'SELECT 1 FROM information_schema.tables WHERE table_schema = ? AND table_name = ?';
    return (await sql(find, [database, MESSAGES])).length > 0;
  },
  relaySettings: (database) => ({ database: String(database) }),
  forDriver,
  dialect,
  migrate,
  installFence,
  notifies: false,

  addMessage: ({ source, database }, message) =>
    forDriver(
      `INSERT INTO ${identifier(database, MESSAGES)} (added_at, due_at, source, ${NEW_COLUMNS.join(', ')}) VALUES (${now}, ${now}, ?, ${marks(NEW_COLUMNS)})`,
      [source, ...NEW_COLUMNS.map((name) => message[name])],
    ),

  addInboxRecord: ({ source, database }, tenant, id) =>
    forDriver(
      `INSERT IGNORE INTO ${identifier(database, INBOX)} (added_at, source, tenant, id) VALUES (${now}, ?, ?, ?)`,
      [source, tenant, id],
    ),
};
