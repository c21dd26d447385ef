// A move's own table and lock on MySQL and MariaDB, and the triggers that log the keys of changed
// rows. In a tenant's own database, the same triggers hold writes back during the pause.

import { DROP_WAIT_SECONDS } from '../../administration';
import { digest } from '../../digest';
import { MOVE_TABLE, moveTable, PAUSED } from '../../fence';
import { loggedColumns, logOf } from '../../transfer/names';
import { sideOf, type Table } from '../../transfer/tables';
import { CHANGE, type MoveTables } from '../../transfer/transfer-engine';
import { changeTable, SHARED_LOCK, whenUnlocked } from '../locking';
import { RUNNING_ROW, SHARED_ROW, TENANT_VARIABLE } from '../names';
import { identifier } from '../quoting';
import { signal } from '../row-fence';
import { about, namesOf } from './catalog';
import type { MysqlReader } from './mysql-reader';

const EVENTS = ['INSERT', 'UPDATE', 'DELETE'] as const;

/** A release without moves would take a trigger named `tenancy_...` for its own, and drop it. */
const triggerPrefix = (id: string) => `tenancymove_${id}_`;

/** The lock that the mover's connection holds during the pause, and until its last DDL has ended. */
export const pauseLock = (id: string) => `'tenancy_pause_${id}'`;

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
    // The mover's lock on the row ends as its RENAME begins. The named lock outlasts that.
    const isPaused = `(SELECT id FROM ${moveTable(id)} WHERE id = ${SHARED_ROW} ${SHARED_LOCK} SKIP LOCKED) IS NULL`;
    return `BEGIN IF ${isPaused} THEN ${signal(PAUSED)} END IF;
      IF IS_USED_LOCK(${pauseLock(id)}) IS NOT NULL THEN ${signal(PAUSED)} END IF; ${logs} END`;
  }

  // No pause begins unless the move's table says that it is running.
  async function revoke(id: string): Promise<void> {
    const tables = await namesOf(reader, 'BASE TABLE');
    if (tables.includes(moveTable(id)))
      await sql(`DELETE FROM ${moveTable(id)} WHERE id = ${RUNNING_ROW}`);
    const lock = pauseLock(id);
    if (!(await isTrue(`GET_LOCK(${lock}, ${DROP_WAIT_SECONDS}) AND RELEASE_LOCK(${lock})`)))
      throw new Error(`The move's pause did not end in ${DROP_WAIT_SECONDS} s. Try again`);
  }

  async function dropLogs(id: string): Promise<void> {
    await revoke(id);
    const tables = await namesOf(reader, 'BASE TABLE');
    for (const [name, table] of await about(
      reader,
      'TRIGGERS',
      'TRIGGER_NAME, EVENT_OBJECT_TABLE',
    )) {
      if (name?.startsWith(triggerPrefix(id)))
        await changeTable(sql, String(table), `DROP TRIGGER IF EXISTS ${identifier(name)}`);
    }
    for (const name of tables.filter((each) => each.startsWith(`${moveTable(id)}_`)))
      await whenUnlocked(sql, "A move's log", `DROP TABLE IF EXISTS ${identifier(name)}`, 30);
  }

  return {
    missesChanges: true,
    hold: (id) => isTrue(`GET_LOCK(${lockOf(id)}, 0)`),
    isHeld: (id) => isTrue(`IS_USED_LOCK(${lockOf(id)}) IS NOT NULL`),

    list: async () =>
      (await namesOf(reader, 'BASE TABLE')).flatMap((name) => MOVE_TABLE.exec(name)?.[1] ?? []),

    async create(id) {
      await sql(`CREATE TABLE ${moveTable(id)} (id int PRIMARY KEY) ENGINE = InnoDB`);
      await sql(`INSERT INTO ${moveTable(id)} VALUES (${SHARED_ROW}), (${RUNNING_ROW})`);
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
          await changeTable(sql, table.name, create);
        }
      }
    },

    async forget(log, entries) {
      // At a higher level it would lock the gap in which the app's writes are logged.
      await sql('SET TRANSACTION ISOLATION LEVEL READ COMMITTED');
      await sql(
        `DELETE t FROM ${log.name} t FORCE INDEX (PRIMARY) WHERE entry IN (${entries.join()})`,
      );
    },
  };
}
