// Moves and archives on PostgreSQL: puts the parts of this folder together on one connection.

import { driverErrorOf } from '../../engine';
import { moveTable } from '../../fence';
import type { TableName } from '../../transfer/tables';
import type {
  TransferConnection,
  TransferEngine,
  TransferSession,
} from '../../transfer/transfer-engine';
import { COPYING_SETTING, postgresAppTriggers } from './app-triggers';
import { IS_OWNED, jsonRows, readCatalog, relations, tableName } from './catalog';
import { postgresFence } from './fence';
import { postgresMoveTables, tablesStarting } from './move-tables';
import { PostgresReader } from './postgres-reader';
import { postgresSequences } from './sequences';
import { PostgresWriter, UNIQUE_VIOLATION } from './writer';

function open(link: TransferConnection): Promise<TransferSession> {
  const reader = new PostgresReader(link);
  return Promise.resolve({
    reader,
    sequences: postgresSequences(reader),
    triggers: postgresAppTriggers(reader),
    moves: postgresMoveTables(reader),
    fence: postgresFence(reader),
    catalog: () => readCatalog(reader),
    commit: () => reader.end('COMMIT'),
    rollback: () => reader.end('ROLLBACK'),
    writer: () => new PostgresWriter(reader),
    isDuplicate: (error) => driverErrorOf(error).code === UNIQUE_VIOLATION,

    async begin(kind) {
      if (kind === 'snapshot') return reader.begin('REPEATABLE READ READ ONLY');
      await reader.begin('READ COMMITTED');
      await reader.sql(`SET LOCAL ${COPYING_SETTING} = on; SET LOCAL lock_timeout = '30s'`);
    },

    async analyze(tables) {
      for (const table of tables) await reader.sql(`ANALYZE ${reader.fullName(table)}`);
      if (link.placement.isolation === 'row') return;
      const views = await jsonRows<TableName>(
        reader,
        `SELECT ${tableName(reader, 'c')} ${relations(reader, 'm')} AND ${IS_OWNED} ORDER BY c.oid`,
      );
      for (const view of views)
        await reader.sql(`REFRESH MATERIALIZED VIEW ${reader.fullName(view)}`);
    },
  });
}

export const postgresTransfer: TransferEngine = {
  name: 'postgres',
  open,
  hasMoves: async (sql, placement) =>
    (await tablesStarting(sql, placement, moveTable(''))).length > 0,
};
