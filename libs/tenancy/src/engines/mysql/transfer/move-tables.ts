// A move's own table and lock on MySQL and MariaDB, and the triggers that log the keys of changed
// rows. In a tenant's own database, the same triggers hold writes back during the pause, and
// refuse them once the move's table says that the fence is closed.

import { DROP_WAIT_SECONDS } from '../../administration';
import { digest } from '../../digest';
import { MOVE_TABLE, MOVED, moveTable, PAUSED } from '../../fence';
import { loggedColumns, logOf } from '../../transfer/names';
import { sideOf, type Table } from '../../transfer/tables';
import { CHANGE, type MoveTables } from '../../transfer/transfer-engine';
import { about } from '../information-schema';
import { changeTable, SHARED_LOCK, whenUnlocked } from '../locking';
import { COMPARED_ROW, pauseLock, RUNNING_ROW, SHARED_ROW, TENANT_VARIABLE } from '../names';
import { identifier } from '../quoting';
import { signal } from '../row-fence';
import type { MysqlReader } from './mysql-reader';

const EVENTS = ['INSERT', 'UPDATE', 'DELETE'] as const;

/** Row isolation takes a trigger named `tenancy_...` for its own, and would drop it. */
const triggerPrefix = (id: string) => `tenancymove_${id}_`;

/** The names of the placement's tables, views or sequences, by `TABLE_TYPE`. */
export async function namesOf(reader: MysqlReader, ...types: string[]): Promise<string[]> {
  const rows = await about(
    reader.catalog,
    'TABLES',
    'TABLE_NAME',
    `AND TABLE_TYPE IN ('${types.join("', '")}')`,
  );
  const { table } = reader.spelling;
  return rows.map(([name]) => table(String(name))).sort();
}

export async function movesIn(reader: MysqlReader): Promise<string[]> {
  const rows = await about(
    reader.catalog,
    'TABLES',
    'TABLE_NAME',
    `AND TABLE_NAME LIKE '${moveTable('_'.repeat(16))}'`,
  );
  return rows.flatMap(([name]) => MOVE_TABLE.exec(String(name))?.[1] ?? []);
}

/** The statements that log one kind of change of a table. */
function logging(
  reader: MysqlReader,
  table: Table,
  log: string,
  event: (typeof EVENTS)[number],
  referenced: string[],
): string {
  const columns = loggedColumns(table).map(({ name }) => identifier(name));
  const note = (kind: string, row: string) =>
    `INSERT INTO ${log} VALUES (NULL, '${kind}', ${columns.map((each) => `${row}.${each}`).join(', ')});`;
  const all = `INSERT INTO ${log} (kind) VALUES ('${CHANGE.all}');`;
  if (table.key.length === 0) {
    // The whole row goes from the log to the new placement, so it must surely be the tenant's.
    const byColumn = table.owner && 'column' in table.owner;
    const isOwn = byColumn ? reader.isOwned(table, 'NEW') : `${TENANT_VARIABLE} IS NOT NULL`;
    if (event !== 'INSERT') return all;
    return `IF ${table.owner ? isOwn : 'TRUE'} THEN ${note(CHANGE.insert, 'NEW')} ELSE ${all} END IF;`;
  }
  if (event === 'INSERT') return note(CHANGE.insert, 'NEW');
  if (event === 'DELETE') return note(CHANGE.remove, 'OLD');
  // A change that may cascade counts as a removal.
  const same = [...new Set([...table.key, ...referenced])]
    .map((name) => identifier(name))
    .map((name) => `CAST(OLD.${name} AS BINARY) <=> CAST(NEW.${name} AS BINARY)`);
  return `IF ${same.join(' AND ')} THEN ${note(CHANGE.update, 'NEW')} ELSE ${note(CHANGE.remove, 'OLD')} ${note(CHANGE.insert, 'NEW')} END IF;`;
}

export function mysqlMoveTables(reader: MysqlReader): MoveTables {
  const { sql } = reader;
  const { isolation, database, tenantId } = reader.link.placement;
  const lockOf = (id: string) => `'tenancy_move_${digest(id, database?.toLowerCase())}'`;
  const isTrue = async (test: string) => (await reader.rows(`SELECT ${test}`))[0]?.[0] === '1';

  function body(id: string, logs: string): string {
    if (isolation === 'row')
      return `IF IFNULL(${TENANT_VARIABLE} = ${reader.text(tenantId)}, TRUE) THEN ${logs} END IF`;
    // The mover's lock on the row ends before its RENAME begins. The named lock outlasts that.
    return `BEGIN DECLARE is_closed boolean;
      SET is_closed = (SELECT closed FROM ${moveTable(id)} WHERE id = ${SHARED_ROW} ${SHARED_LOCK} SKIP LOCKED);
      IF is_closed IS NULL OR IS_USED_LOCK(${pauseLock(id)}) IS NOT NULL THEN ${signal(PAUSED)} END IF;
      IF is_closed THEN ${signal(MOVED)} END IF; ${logs} END`;
  }

  const triggersOf = (id: string) =>
    about(
      reader.catalog,
      'TRIGGERS',
      'TRIGGER_NAME, EVENT_OBJECT_TABLE',
      `AND TRIGGER_NAME LIKE '${triggerPrefix(id)}%'`,
    );

  // No pause begins unless the move's table says that it is running.
  async function revoke(id: string): Promise<void> {
    if ((await movesIn(reader)).includes(id))
      await sql(`DELETE FROM ${moveTable(id)} WHERE id = ${RUNNING_ROW}`);
    const lock = pauseLock(id);
    if (!(await isTrue(`GET_LOCK(${lock}, ${DROP_WAIT_SECONDS}) AND RELEASE_LOCK(${lock})`)))
      throw new Error(`The move's pause did not end in ${DROP_WAIT_SECONDS} s. Try again`);
  }

  async function dropLogs(id: string): Promise<void> {
    await revoke(id);
    const tables = await namesOf(reader, 'BASE TABLE');
    for (const [name, table] of await reader.alone(() => triggersOf(id))) {
      const drop = `DROP TRIGGER IF EXISTS ${identifier(String(name))}`;
      await reader.alone(() => changeTable(sql, String(table), drop));
    }
    for (const name of tables.filter((each) => each.startsWith(`${moveTable(id)}_`)))
      await whenUnlocked(sql, "A move's log", `DROP TABLE IF EXISTS ${identifier(name)}`, 30);
  }

  return {
    missesChanges: true,
    hold: (id) => isTrue(`GET_LOCK(${lockOf(id)}, 0)`),
    isHeld: (id) => isTrue(`IS_USED_LOCK(${lockOf(id)}) IS NOT NULL`),

    list: () => movesIn(reader),
    async create(id) {
      await sql(
        `CREATE TABLE ${moveTable(id)} (id int PRIMARY KEY, closed boolean NOT NULL DEFAULT FALSE) ENGINE = InnoDB`,
      );
      await sql(`INSERT INTO ${moveTable(id)} (id) VALUES (${SHARED_ROW}), (${RUNNING_ROW})`);
    },

    revoke,
    dropLogs,

    async drop(id) {
      await dropLogs(id);
      await changeTable(sql, moveTable(id), `DROP TABLE IF EXISTS ${moveTable(id)}`);
    },

    async startLogs(id, tables) {
      for (const [index, table] of tables.entries()) {
        const log = logOf(id, table, index);
        const columns = log.columns.slice(2).map(({ name, type }) => `${name} ${type} NULL`);
        await sql(
          `CREATE TABLE ${log.name} (entry bigint AUTO_INCREMENT PRIMARY KEY, kind char(1), ${columns.join(', ')}) ENGINE = InnoDB`,
        );
        const referenced = tables
          .flatMap(({ foreignKeys }) => foreignKeys)
          .filter(
            ({ parent, cascades }) => cascades && !parent.schema && parent.name === table.name,
          )
          .flatMap((key) => sideOf(key, 'theirs'));
        for (const event of EVENTS) {
          const name = `${triggerPrefix(id)}${index}_${event.toLowerCase()}`;
          const logs = logging(reader, table, log.name, event, referenced);
          const create = `CREATE TRIGGER ${name} AFTER ${event} ON ${identifier(table.name)} FOR EACH ROW ${body(id, logs)}`;
          await reader.alone(() => changeTable(sql, table.name, create));
        }
      }
    },

    async forget(log, condition) {
      // At a higher level it would lock the gap in which the app's writes are logged.
      await sql('SET TRANSACTION ISOLATION LEVEL READ COMMITTED');
      await sql(`DELETE t FROM ${log.name} t FORCE INDEX (PRIMARY) WHERE ${condition}`);
    },

    // A table that was made anew has lost its triggers.
    async stamp(id) {
      const names = await namesOf(reader, 'BASE TABLE', 'SYSTEM VERSIONED', 'SEQUENCE');
      // Among row tenants' tables, another move may be changing triggers, which no pause can wait for.
      const triggers = isolation === 'row' ? [] : await triggersOf(id);
      return {
        tables: String(names.filter((name) => !/^tenancy_(move|rows)_[0-9a-f]{16}/.test(name))),
        triggers: String(triggers.map(String).sort()),
      };
    },

    async setCompared(id, isCompared) {
      await sql(
        isCompared
          ? `INSERT IGNORE INTO ${moveTable(id)} (id) VALUES (${COMPARED_ROW})`
          : `DELETE FROM ${moveTable(id)} WHERE id = ${COMPARED_ROW}`,
      );
    },
    isCompared: (id) =>
      isTrue(`EXISTS (SELECT 1 FROM ${moveTable(id)} WHERE id = ${COMPARED_ROW})`),
  };
}
