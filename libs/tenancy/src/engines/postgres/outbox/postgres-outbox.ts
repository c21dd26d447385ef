// The outbox on PostgreSQL: one statement claims the due messages of many tenants.

import {
  type DriverStatement,
  type InsertTarget,
  marks,
  type OutboxDialect,
  type OutboxEngine,
  type RelaySql,
  versionIn,
} from '../../outbox/outbox-engine';
import {
  CLAIM_EXPIRED,
  HAS_TURN,
  NEW_COLUMNS,
  REF_COLUMNS,
  STORED_COLUMNS,
  storedMessage,
} from '../../outbox/rows';
import { fenceName } from '../fence-check';
import { RELAY_SETTING } from '../names';
import { identifier } from '../quoting';
import { ADMIT, FIND_TABLE, INBOX, MESSAGES, migrate, MIGRATIONS, NOW } from './migrations';

// A queue's table is empty when it is analysed and full when it is read, so the planner is told
// what its statistics cannot tell it.
const RELAY_SETTINGS = {
  [RELAY_SETTING]: 'on',
  enable_seqscan: 'off',
  enable_bitmapscan: 'off',
  jit: 'off',
};

/** A subquery, so that it is computed once for a statement and not for each row. */
const now = `(SELECT ${NOW})`;

const FIRST_OF_QUEUE = 'ORDER BY tenant, topic, due_at LIMIT 1';
const QUEUES = `WITH RECURSIVE queue AS (
    (SELECT tenant, topic, due_at FROM ${MESSAGES} WHERE source = ? ${FIRST_OF_QUEUE})
    UNION ALL
    SELECT next.* FROM queue, LATERAL (SELECT tenant, topic, due_at FROM ${MESSAGES}
      WHERE source = ? AND (tenant, topic) > (queue.tenant, queue.topic) ${FIRST_OF_QUEUE}) next)
  SELECT tenant, topic, due_at - ${now} AS wait FROM queue`;

const CLAIM = `UPDATE ${MESSAGES} claimed SET attempts = attempts + (claimed_by IS NOT NULL)::int,
    epoch = CASE WHEN key_hash IS NOT NULL AND seq = (SELECT seq FROM ${MESSAGES}
      WHERE key_hash = claimed.key_hash ORDER BY epoch, seq LIMIT 1) THEN ${HAS_TURN} ELSE epoch END,
    error = CASE WHEN claimed_by IS NULL THEN error ELSE '${CLAIM_EXPIRED}' END,
    claimed_by = ?, claimed_until = ${now} + ?
  WHERE ctid = ANY(ARRAY(SELECT due.ctid FROM unnest(?::text[], ?::text[], ?::int[]) wanted(tenant, topic, count),
    LATERAL (SELECT ctid FROM ${MESSAGES}
      WHERE source = ? AND tenant = wanted.tenant AND topic = wanted.topic AND due_at <= ${now} AND claimed_until <= ${now}
      ORDER BY due_at LIMIT wanted.count FOR UPDATE SKIP LOCKED) due))
  RETURNING ${STORED_COLUMNS}`;

const FIRST_OF_KEYS = `SELECT first.* FROM unnest(?::text[]) wanted(hash),
  LATERAL (SELECT ${REF_COLUMNS} FROM ${MESSAGES}
    WHERE key_hash = wanted.hash AND seq <> ALL(?::bigint[]) ORDER BY epoch, seq LIMIT 1) first`;

function dialect(sql: RelaySql, source: string): OutboxDialect {
  return {
    now,
    messages: MESSAGES,
    messagesByKey: MESSAGES,
    inbox: INBOX,
    inboxByKey: INBOX,

    async status(isDedicated) {
      const [table] = (await sql(FIND_TABLE)).rows;
      if (!table) return 'missing';
      const isHidden = isDedicated || table.forced || !table.owned;
      return table.granted && isHidden && versionIn(table.comment) >= MIGRATIONS.length
        ? 'current'
        : 'behind';
    },

    queues: async () =>
      (await sql(QUEUES, [source, source])).rows.map(({ tenant, topic, wait }) => ({
        tenant: String(tenant),
        topic: String(topic),
        dueInMs: Number(wait),
      })),

    async claim(wanted, { by, timeoutMs }) {
      const lists = (['tenant', 'topic', 'count'] as const).map((name) =>
        wanted.map((queue) => queue[name]),
      );
      return (await sql(CLAIM, [by, timeoutMs, ...lists, source])).rows.map(storedMessage);
    },

    firstOfKeys: async (hashes, except) =>
      (await sql(FIRST_OF_KEYS, [hashes, except])).rows.map(storedMessage),

    insertMissing: (table, columns, rows) =>
      sql(
        `INSERT INTO ${table} (${columns.join()}) VALUES ${rows.map((row) => `(${marks(row)})`).join()} ON CONFLICT DO NOTHING`,
        rows.flat(),
      ),
  };
}

function forDriver(sql: string, parameters: unknown[]): DriverStatement {
  let count = 0;
  return { sql: sql.replaceAll('?', () => `$${++count}`), parameters };
}

/** An insert of a tenant's, which its placement's fence may refuse. */
function insert(
  { source, placement }: InsertTarget,
  table: string,
  tenant: string,
  values: Record<string, unknown>,
  ending = '',
): DriverStatement {
  const [schema, fence] =
    placement.tenantId === undefined ? [] : [identifier(placement.schema), fenceName(placement)];
  const given = Object.values(values);
  return forDriver(
    `INSERT INTO ${table} (source, tenant, ${Object.keys(values).join(', ')}) VALUES (?, ${ADMIT}(?, ?, ?), ${marks(given)})${ending}`,
    [source, tenant, schema, fence, ...given],
  );
}

export const postgresOutbox: OutboxEngine = {
  databaseOf: ({ database }) => database,
  isMade: async (sql) => (await sql(FIND_TABLE)).length > 0,
  relaySettings: () => RELAY_SETTINGS,
  forDriver,
  dialect,
  migrate,
  notifies: true,
  findStrictIsolation: "SELECT 1 WHERE current_setting('transaction_isolation') NOT LIKE 'read %'",

  addMessage(target, message) {
    const others = NEW_COLUMNS.filter((name) => name !== 'tenant');
    const values = Object.fromEntries(others.map((name) => [name, message[name]]));
    return insert(target, MESSAGES, message.tenant, values);
  },

  addInboxRecord: (target, tenant, id) =>
    insert(target, INBOX, tenant, { id }, ' ON CONFLICT DO NOTHING'),
};
