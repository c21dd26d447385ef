// A move's own table and lock on PostgreSQL, and the triggers that log the keys of changed rows.

import { DROP_WAIT_SECONDS, type Sql } from '../../administration';
import type { Placement } from '../../endpoint';
import { MOVE_TABLE, moveTable } from '../../fence';
import { loggedColumns, logOf } from '../../transfer/names';
import type { Table } from '../../transfer/tables';
import { CHANGE, type MoveTables } from '../../transfer/transfer-engine';
import { lockKey } from '../fence-check';
import { relations } from '../inventory';
import { changeTable, whenUnlocked } from '../locking';
import { TENANT_SETTING } from '../names';
import { identifier, literal } from '../quoting';
import type { PostgresReader } from './postgres-reader';

const TENANT = `coalesce(current_setting('${TENANT_SETTING}', true), '')`;

/** The body of the function that logs a table's changes. */
function logging(reader: PostgresReader, table: Table, log: string): string {
  const { tenantId = '' } = reader.link.placement;
  const columns = loggedColumns(table).map(({ name }) => identifier(name));
  const of = (row: string) => columns.map((column) => `${row}.${column}`).join(', ');
  const note = (kind: string, row: string) =>
    `INSERT INTO ${log} VALUES (DEFAULT, '${kind}', ${of(row)});`;
  const all = `INSERT INTO ${log} (kind) VALUES ('${CHANGE.all}');`;
  if (table.key.length === 0) {
    // The whole row goes from the log to the new placement, so it must surely be the tenant's.
    const byColumn = table.owner && 'column' in table.owner;
    const isOwn = byColumn ? reader.isOwned(table, 'NEW') : `${TENANT} = ${literal(tenantId)}`;
    return `IF TG_OP <> 'INSERT' THEN ${all} ELSIF ${table.owner ? isOwn : 'true'} THEN ${note(CHANGE.insert, 'NEW')} ELSE ${all} END IF;`;
  }
  return `IF TG_OP = 'TRUNCATE' THEN ${all}
    ELSIF TG_OP = 'INSERT' THEN ${note(CHANGE.insert, 'NEW')}
    ELSIF TG_OP = 'DELETE' THEN ${note(CHANGE.remove, 'OLD')}
    ELSIF ROW(${of('OLD')})::text = ROW(${of('NEW')})::text THEN ${note(CHANGE.update, 'NEW')}
    ELSE ${note(CHANGE.remove, 'OLD')} ${note(CHANGE.insert, 'NEW')} END IF;`;
}

function logStatements(reader: PostgresReader, table: Table, log: Table): string[] {
  const { isolation, tenantId = '' } = reader.link.placement;
  const [source, target] = [reader.fullName(table), reader.fullName(log)];
  // COALESCE gives a domain's base type, which has none of its constraints.
  const columns = loggedColumns(table).map(
    ({ name }, at) => `COALESCE(${identifier(name)}, NULL) AS c${at}`,
  );
  // A write with no tenant, such as an operator's, may be to this one's rows.
  const when = isolation === 'row' ? `WHEN (${TENANT} IN ('', ${literal(tenantId)}))` : '';
  const body = literal(`BEGIN ${logging(reader, table, target)} RETURN NULL; END`);
  return [
    `CREATE TABLE ${target} AS SELECT 0::bigint AS entry, ''::text AS kind, ${columns.join(', ')} FROM ${source} WITH NO DATA`,
    // Row security with no policy keeps all but the owner out, whatever is granted.
    `ALTER TABLE ${target} ADD PRIMARY KEY (entry), ALTER entry SET NOT NULL, ENABLE ROW LEVEL SECURITY`,
    `ALTER TABLE ${target} ALTER entry ADD GENERATED ALWAYS AS IDENTITY`,
    `CREATE FUNCTION ${target}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS ${body}`,
    `CREATE TRIGGER ${log.name} AFTER INSERT OR UPDATE OR DELETE ON ${source} FOR EACH ROW ${when} EXECUTE FUNCTION ${target}()`,
    // Otherwise a loader that sets `session_replication_role` would go unlogged.
    `ALTER TABLE ${source} ENABLE ALWAYS TRIGGER ${log.name}`,
    ...[table, ...(table.partitions ?? [])].flatMap((each) => [
      `CREATE TRIGGER ${log.name}_all AFTER TRUNCATE ON ${reader.fullName(each)} EXECUTE FUNCTION ${target}()`,
      `ALTER TABLE ONLY ${reader.fullName(each)} ENABLE ALWAYS TRIGGER ${log.name}_all`,
    ]),
  ];
}

export async function tablesStarting(
  sql: Sql,
  { schema }: Placement,
  start: string,
): Promise<string[]> {
  const rows = await sql<{ name: string }>(
    `SELECT relname AS name FROM pg_class WHERE relname LIKE ${literal(`${start.replaceAll('_', '\\_')}%`)}
     AND relkind = 'r' AND relnamespace = to_regnamespace(${literal(identifier(schema))})`,
  );
  return rows.map(({ name }) => name);
}

export function postgresMoveTables(reader: PostgresReader): MoveTables {
  const { sql } = reader;
  const tableOf = (id: string) => reader.fullName({ name: moveTable(id) });
  const tryLock = async (id: string) =>
    (await reader.rows(`SELECT WHERE pg_try_advisory_xact_lock(${lockKey(literal(tableOf(id)))})`))
      .length > 0;
  const tablesLike = (start: string) => tablesStarting(sql, reader.link.placement, start);

  // A pause begins by reading the column `running`, and so holds the table until it ends.
  async function revoke(id: string): Promise<void> {
    if ((await tablesLike(moveTable(id))).includes(moveTable(id))) {
      const change = `ALTER TABLE ${tableOf(id)} DROP COLUMN IF EXISTS running`;
      await whenUnlocked(sql, "The move's table", [change], DROP_WAIT_SECONDS);
    }
  }

  async function dropLogs(id: string): Promise<void> {
    await revoke(id);
    for (const name of await tablesLike(`${moveTable(id)}_`)) {
      const log = reader.fullName({ name });
      const drops = [`DROP FUNCTION IF EXISTS ${log} CASCADE`, `DROP TABLE IF EXISTS ${log}`];
      await whenUnlocked(sql, "One of the tenant's tables", drops, 30);
    }
  }

  return {
    missesChanges: false,

    // A transaction's lock, which a pooler in transaction mode keeps too.
    async hold(id) {
      await reader.begin('READ COMMITTED');
      return tryLock(id);
    },

    isHeld: async (id) => !(await tryLock(id)),

    list: async () =>
      (await tablesLike(moveTable(''))).flatMap((name) => MOVE_TABLE.exec(name)?.[1] ?? []),

    // Under a publication of all tables, no row could be deleted without a replica identity.
    async create(id) {
      // In a block, Citus gives its workers each statement by itself.
      await changeTable(sql, moveTable(id), [
        `CREATE TABLE ${tableOf(id)} (running boolean)`,
        `ALTER TABLE ${tableOf(id)} REPLICA IDENTITY FULL`,
      ]);
    },

    revoke,
    dropLogs,

    async drop(id) {
      await dropLogs(id);
      await changeTable(sql, moveTable(id), [`DROP TABLE IF EXISTS ${tableOf(id)}`]);
    },

    async startLogs(id, tables) {
      for (const [index, table] of tables.entries())
        await changeTable(sql, table.name, logStatements(reader, table, logOf(id, table, index)));
    },

    async forget(log, condition) {
      await sql(`DELETE FROM ${reader.fullName(log)} WHERE ${condition}`);
    },

    async stamp(id) {
      const held = `SELECT c.oid, relname, relnatts ${relations(reader.link.placement, 'r,p,S')}`;
      const [tables, triggers] = await reader.values([
        `SELECT array_agg(c ORDER BY oid) FROM (${held}) c WHERE relname !~ '^tenancy_(move|rows)_[0-9a-f]{16}'`,
        `SELECT array_agg(ROW(g.oid, tgenabled) ORDER BY g.oid) FROM (${held}) c
         JOIN pg_trigger g ON tgrelid = c.oid AND starts_with(tgname, '${moveTable(id)}')`,
      ]);
      return { tables: String(tables), triggers: String(triggers) };
    },

    async setCompared(id, isCompared) {
      await sql(
        isCompared ? `INSERT INTO ${tableOf(id)} DEFAULT VALUES` : `DELETE FROM ${tableOf(id)}`,
      );
    },
    isCompared: async (id) => (await reader.rows(`SELECT FROM ${tableOf(id)}`)).length > 0,
  };
}
