// Makes and upgrades the outbox's tables on MySQL and MariaDB. The runtime account may only insert
// into them. It reads them through views, which show rows only while their own database is the
// current one. It never is for a schema or row tenant.

import type { AdminSession } from '../../administration';
import { digest } from '../../digest';
import { MOVED } from '../../fence';
import { versionComment, versionIn } from '../../outbox/outbox-engine';
import { DML, mysqlAdministration } from '../administration';
import { changeTable, SHARED_LOCK } from '../locking';
import { literal } from '../quoting';
import { signal } from '../row-fence';

export const MESSAGES = 'tenancy_outbox';
export const INBOX = 'tenancy_outbox_inbox';
export const FENCES = 'tenancy_outbox_fences';

export const viewOf = (table: string) => `${table}_relay`;
/** A view that forces the primary key. On a small table the server would scan, and lock, all rows. */
export const byKey = (table: string) => `${table}_by_key`;

/** An account sees the table only once it has a right on it, which it is granted last. */
export const FIND_TABLE = `SELECT TABLE_COMMENT AS comment, HEX(DATABASE()) AS here FROM information_schema.TABLES
  WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME = '${MESSAGES}'`;

const OPTIONS = 'ENGINE = InnoDB DEFAULT CHARSET = ascii COLLATE = ascii_bin';

/**
 * `MIGRATIONS[n]` leads to version n + 1. Never edit a released one. Each may only add, since the
 * release before it goes on using the tables, and must be repeatable, since DDL commits at once.
 */
const MIGRATIONS: readonly string[][] = [
  [
    `CREATE TABLE IF NOT EXISTS ${MESSAGES} (
      seq bigint AUTO_INCREMENT PRIMARY KEY,
      added_at bigint NOT NULL,
      due_at bigint NOT NULL,
      claimed_until bigint NOT NULL DEFAULT 0,
      attempts int NOT NULL DEFAULT 0,
      epoch smallint NOT NULL DEFAULT 1,
      id char(36) NOT NULL UNIQUE,
      source varchar(40) NOT NULL,
      tenant varchar(100) NOT NULL,
      topic varchar(255) NOT NULL,
      key_hash char(32),
      state varchar(16) NOT NULL DEFAULT 'pending',
      claimed_by varchar(16),
      error text,
      headers text NOT NULL,
      payload mediumtext NOT NULL,
      KEY messages_due (source, tenant, topic, due_at),
      KEY messages_key (key_hash, epoch, seq)) ${OPTIONS}`,
    `CREATE TABLE IF NOT EXISTS ${INBOX} (
      id char(32) PRIMARY KEY,
      source varchar(40) NOT NULL,
      tenant varchar(100) NOT NULL,
      added_at bigint NOT NULL,
      KEY inbox_tenant (tenant),
      KEY inbox_age (added_at)) ${OPTIONS}`,
    `CREATE TABLE IF NOT EXISTS ${FENCES} (
      source varchar(40) NOT NULL,
      tenant varchar(100) NOT NULL,
      move char(16) NOT NULL,
      closed boolean NOT NULL,
      PRIMARY KEY (source, tenant)) ${OPTIONS}`,
  ],
];

const VIEWS = [MESSAGES, INBOX, FENCES].map((table) => ({ name: viewOf(table), from: table }));
for (const table of [MESSAGES, INBOX])
  VIEWS.push({ name: byKey(table), from: `${table} FORCE INDEX (PRIMARY)` });

/** The comment also names the database, since the views of a restored copy would show nothing. */
export function isCurrent({ comment, here }: Record<string, unknown>): boolean {
  return versionIn(comment) >= MIGRATIONS.length && String(comment).endsWith(`:${digest(here)}`);
}

export async function migrate(admin: AdminSession): Promise<void> {
  const { sql, placement, runtimeRole } = admin;
  const outbox = { ...placement, database: `${placement.database}:outbox` };
  await mysqlAdministration.lock({ ...admin, placement: outbox });
  const [found] = await sql(FIND_TABLE);
  if (!found || !isCurrent(found)) {
    const version = versionIn(found?.comment);
    const [{ here } = { here: '' }] = await sql<{ here: string }>('SELECT HEX(DATABASE()) AS here');
    const comment = versionComment(Math.max(version, MIGRATIONS.length)) + digest(here);
    const statements = [
      ...MIGRATIONS.slice(version).flat(),
      ...VIEWS.map(
        ({ name, from }) =>
          `CREATE OR REPLACE ALGORITHM = MERGE VIEW ${name} AS SELECT * FROM ${from} WHERE CAST(DATABASE() AS BINARY) = X'${here}'`,
      ),
      `ALTER TABLE ${MESSAGES} COMMENT = ${literal(comment)}`,
    ];
    for (const statement of statements) await changeTable(sql, MESSAGES, statement);
  }
  if (!runtimeRole) return;
  for (const { name } of VIEWS) await sql(`GRANT ${DML} ON ${name} TO ${runtimeRole}`);
  for (const table of [INBOX, MESSAGES]) await sql(`GRANT INSERT ON ${table} TO ${runtimeRole}`);
}

/**
 * Gives a tenant an open fence, which triggers check from the first move on. Their locking read
 * sees the latest row whatever the snapshot, and makes the closing wait for their transaction.
 */
export async function installFence(
  { sql }: AdminSession,
  source: string,
  tenant: string,
  move: string,
): Promise<void> {
  const triggers = await sql<{ name: string }>(
    'SELECT TRIGGER_NAME AS name FROM information_schema.TRIGGERS WHERE TRIGGER_SCHEMA = DATABASE()',
  );
  // Other tenants' look-ups lock the gap that the row goes into, and would never all have ended.
  await changeTable(sql, FENCES, `LOCK TABLES ${FENCES} WRITE`);
  await sql(`REPLACE INTO ${FENCES} VALUES (?, ?, ?, FALSE)`, [source, tenant, move]).finally(() =>
    sql('UNLOCK TABLES'),
  );
  const closed = `SELECT closed FROM ${FENCES} WHERE source = NEW.source AND tenant = NEW.tenant ${SHARED_LOCK}`;
  for (const table of [MESSAGES, INBOX]) {
    // Row isolation takes each trigger that starts with "tenancy_" for one of its own.
    const name = `${table.replace('_', '')}_fence`;
    const create = `CREATE TRIGGER ${name} BEFORE INSERT ON ${table} FOR EACH ROW IF (${closed}) THEN ${signal(MOVED)} END IF`;
    if (!triggers.some((trigger) => trigger.name === name)) await changeTable(sql, table, create);
  }
}
