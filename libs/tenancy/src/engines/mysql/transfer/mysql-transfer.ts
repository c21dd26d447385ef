// Moves and archives on MySQL and MariaDB: puts the parts of this folder together on one connection.

import { TenancyError } from '../../../errors';
import { driverErrorOf } from '../../engine';
import { moveTable } from '../../fence';
import type { Inventory } from '../../inventory';
import type { Table } from '../../transfer/tables';
import type {
  TransferConnection,
  TransferEngine,
  TransferSession,
} from '../../transfer/transfer-engine';
import { readInventory, readOutsideTables } from '../inventory';
import { COPYING_VARIABLE, mysqlAppTriggers, unmuted } from './app-triggers';
import { RowFence } from './fence';
import { mysqlKeptTables } from './kept-tables';
import { mysqlMoveTables } from './move-tables';
import { MysqlReader } from './mysql-reader';
import { OwnFence } from './own-fence';
import { mysqlSequences } from './sequences';
import { MysqlWriter } from './writer';

const DUPLICATE = 1062;

async function inventoryOf(reader: MysqlReader): Promise<Inventory> {
  const { link } = reader;
  // The server would list no table for the runtime account, as if the tenant had none.
  if (link.placement.isolation === 'row' && !(await link.runtimeRole()))
    throw new TenancyError(
      'OPTIONS_INVALID',
      "The runtime account cannot see row tenants' tables. Do this in an instance whose data source has an adminUrl.",
    );
  const found = await reader.alone(() => readInventory(reader.catalog));
  const objects = found.objects.map((each) => ({ ...each, definition: unmuted(each.definition) }));
  const tables = [...found.tables, ...(await readOutsideTables(reader.catalog))];
  return { ...found, tables, objects };
}

/** Naming a table locks it against DDL. The snapshot is taken after that, by the first read. */
async function snapshot(reader: MysqlReader, tables: readonly Table[]): Promise<void> {
  const first = (table: Table) => `SELECT 1 FROM ${reader.fullName(table)} LIMIT`;
  await reader.sql('SET TRANSACTION ISOLATION LEVEL REPEATABLE READ');
  await reader.sql('START TRANSACTION READ ONLY');
  await reader.values(tables.map((table) => `${first(table)} 0`));
  if (tables[0]) await reader.rows(`${first(tables[0])} 1`);
}

async function open(link: TransferConnection): Promise<TransferSession> {
  const reader = await new MysqlReader(link).open();
  const { sql } = reader;
  const fence = link.placement.isolation === 'row' ? new RowFence(reader) : new OwnFence(reader);
  await sql(`SET ${COPYING_VARIABLE} = 1, @tenancy_admin = 1, foreign_key_checks = 0`);
  return {
    reader,
    fence,
    sequences: mysqlSequences(reader),
    triggers: mysqlAppTriggers(reader),
    moves: mysqlMoveTables(reader),
    kept: mysqlKeptTables(reader),
    limits: { valueBytes: reader.packetBytes, rowBytes: Infinity },
    allowsOrphans: true,
    inventory: () => inventoryOf(reader),
    commit: async () => void (await sql('COMMIT')),
    rollback: () => sql('ROLLBACK').then(() => fence.endPause()),
    writer: () => new MysqlWriter(reader),
    isDuplicate: (error) => driverErrorOf(error).errno === DUPLICATE,

    snapshot: (tables) => snapshot(reader, tables),

    async write() {
      // READ COMMITTED locks no gaps, in which other tenants would insert.
      await sql('SET TRANSACTION ISOLATION LEVEL READ COMMITTED');
      await sql('START TRANSACTION');
    },

    // InnoDB does it by itself, and ANALYZE TABLE can hold up a table that is in use.
    analyze: () => Promise.resolve(),
  };
}

export const mysqlTransfer: TransferEngine = {
  name: 'mysql',
  open,

  async hasMoves(sql, { database }) {
    const found = await sql(
      'SELECT 1 FROM information_schema.TABLES WHERE TABLE_SCHEMA = ? AND TABLE_NAME LIKE ?',
      [database, `${moveTable('')}%`],
    );
    return found.length > 0;
  },
};
