// Moves and archives on MySQL and MariaDB: puts the parts of this folder together on one connection.

import { driverErrorOf } from '../../engine';
import { moveTable } from '../../fence';
import type {
  TransferConnection,
  TransferEngine,
  TransferSession,
} from '../../transfer/transfer-engine';
import { COPYING_VARIABLE, mysqlAppTriggers } from './app-triggers';
import { readCatalog } from './catalog';
import { mysqlFence } from './fence';
import { mysqlMoveTables } from './move-tables';
import { MysqlReader } from './mysql-reader';
import { mysqlSequences } from './sequences';
import { MysqlWriter } from './writer';

const DUPLICATE = 1062;

async function open(link: TransferConnection): Promise<TransferSession> {
  const reader = await new MysqlReader(link).open();
  const { sql } = reader;
  const fence = mysqlFence(reader);
  await sql(`SET ${COPYING_VARIABLE} = 1, @tenancy_admin = 1, foreign_key_checks = 0`);
  return {
    reader,
    fence,
    sequences: mysqlSequences(reader),
    triggers: mysqlAppTriggers(reader),
    moves: mysqlMoveTables(reader),
    catalog: () => readCatalog(reader),
    commit: async () => void (await sql('COMMIT')),
    rollback: () => sql('ROLLBACK').then(() => fence.endPause()),
    writer: () => new MysqlWriter(reader),
    isDuplicate: (error) => driverErrorOf(error).errno === DUPLICATE,

    async begin(kind) {
      // READ COMMITTED locks no gaps, in which other tenants would insert.
      const isSnapshot = kind === 'snapshot';
      await sql(
        `SET TRANSACTION ISOLATION LEVEL ${isSnapshot ? 'REPEATABLE READ' : 'READ COMMITTED'}`,
      );
      await sql(`START TRANSACTION ${isSnapshot ? 'WITH CONSISTENT SNAPSHOT, READ ONLY' : ''}`);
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
