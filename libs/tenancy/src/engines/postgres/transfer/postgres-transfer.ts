// Moves and archives on PostgreSQL: puts the parts of this folder together on one connection.
import { setTimeout as sleep } from 'node:timers/promises';
import { driverErrorOf } from '../../engine';
import { moveTable } from '../../fence';
import type { Table } from '../../transfer/tables';
import type {
  TransferConnection,
  TransferEngine,
  TransferSession,
} from '../../transfer/transfer-engine';
import { readInventory } from '../inventory';
import { COPYING_SETTING, postgresAppTriggers, unmuted } from './app-triggers';
import { loadCopyStreams } from './copy-streams';
import { RowFence } from './fence';
import { postgresKeptTables } from './kept-tables';
import { postgresMoveTables, tablesStarting } from './move-tables';
import { OwnFence } from './own-fence';
import { PostgresReader } from './postgres-reader';
import { postgresSchemaEditor } from './schema-editor';
import { postgresSequences } from './sequences';
import { MAX_ROW_BYTES, PostgresWriter, UNIQUE_VIOLATION } from './writer';

const LOCK_NOT_AVAILABLE = '55P03';
const LOCK_WAIT_MS = 60_000;

/** The locks come before the snapshot, in which a table that was truncated later would be empty. */
async function snapshot(reader: PostgresReader, tables: readonly Table[]): Promise<void> {
  const names = tables.map((table) => reader.fullName(table));
  const lock = names.length > 0 ? `LOCK ${names.join(', ')} IN ACCESS SHARE MODE;` : '';
  // Each wait is too short for the server to fail the app's transaction for a deadlock with it.
  const start = [
    "SET LOCAL lock_timeout = '200ms';",
    lock,
    `SET LOCAL lock_timeout = ${LOCK_WAIT_MS};`,
    'SELECT;',
  ];
  for (const end = performance.now() + LOCK_WAIT_MS; ; await sleep(50)) {
    try {
      return await reader.begin('REPEATABLE READ READ ONLY', start);
    } catch (error) {
      if (driverErrorOf(error).code !== LOCK_NOT_AVAILABLE || performance.now() > end) throw error;
      await reader.end('ROLLBACK');
    }
  }
}

function open(link: TransferConnection): Promise<TransferSession> {
  const reader = new PostgresReader(link);
  return Promise.resolve({
    reader,
    limits: { valueBytes: Infinity, rowBytes: loadCopyStreams() ? Infinity : MAX_ROW_BYTES },
    allowsOrphans: false,
    schema: postgresSchemaEditor(reader),
    sequences: postgresSequences(reader),
    triggers: postgresAppTriggers(reader),
    moves: postgresMoveTables(reader),
    kept: postgresKeptTables(reader),
    fence: link.placement.isolation === 'row' ? new RowFence(reader) : new OwnFence(reader),
    commit: () => reader.end('COMMIT'),
    rollback: () => reader.end('ROLLBACK'),
    writer: () => new PostgresWriter(reader),
    isDuplicate: (error) => driverErrorOf(error).code === UNIQUE_VIOLATION,
    snapshot: (tables) => snapshot(reader, tables),

    // Citus would otherwise fetch a whole table from its worker to join it with a temporary one.
    write: () =>
      reader.begin('READ COMMITTED', [
        `SET LOCAL ${COPYING_SETTING} = on;`,
        "SET LOCAL lock_timeout = '30s';",
        "SET LOCAL citus.local_table_join_policy = 'prefer-local';",
      ]),

    async inventory() {
      const found = await readInventory({ ...link, sql: reader.sql, ignoresCase: false });
      reader.hasWorkers = found.tables.some(({ isOnWorker }) => isOnWorker);
      const objects = found.objects.map((each) => ({
        ...each,
        definition: unmuted(each.definition),
      }));
      return { ...found, objects };
    },

    async analyze(tables) {
      for (const table of tables) await reader.sql(`ANALYZE ${reader.fullName(table)}`);
    },
  });
}

export const postgresTransfer: TransferEngine = {
  name: 'postgres',
  open,
  hasMoves: async (sql, placement) =>
    (await tablesStarting(sql, placement, moveTable(''))).length > 0,
};
