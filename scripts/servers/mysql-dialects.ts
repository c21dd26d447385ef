import { createConnection, escapeId } from 'mysql2/promise';
import type { Dialect, Row } from './dialect';

const common: Omit<Dialect, 'writePosition' | 'hasReplayed'> = {
  scheme: 'mysql',
  superuser: 'root',
  defaultDatabase: 'main',

  async query(url, sql, params) {
    const connection = await createConnection({ uri: url, multipleStatements: true });
    try {
      const [result, fields] = await connection.query(sql, params);
      // Several statements give one entry of `fields` each: a list, or nothing if it has no rows.
      const several = Array.isArray(fields) && (!fields[0] || Array.isArray(fields[0]));
      const last = several ? (result as unknown[]).at(-1) : result;
      return Array.isArray(last) ? (last as Row[]) : [];
    } finally {
      await connection.end().catch(() => connection.destroy());
    }
  },

  createRoleSql: (user, password) => `CREATE USER ${user} IDENTIFIED BY '${password}'`,

  async dropDatabases(primary) {
    // A session that was left in a transaction would block the drop.
    const sessions = await primary(`SELECT id AS id FROM information_schema.processlist
      WHERE command IN ('Sleep', 'Query', 'Execute') AND id <> CONNECTION_ID()`);
    // A session may have ended since it was listed.
    await Promise.allSettled(sessions.map(({ id }) => primary('KILL ?', [id])));

    const databases = await primary(`SELECT schema_name AS name FROM information_schema.schemata
      WHERE schema_name NOT IN (DATABASE(), 'information_schema', 'mysql', 'performance_schema', 'sys')`);
    const drops = databases.map(({ name }) => `DROP DATABASE ${escapeId(name as string, true)}`);
    await primary(['SET foreign_key_checks = 0, lock_wait_timeout = 30', ...drops].join(';'));
  },

  async pauseReplay(replica) {
    await replica('STOP REPLICA SQL_THREAD');
  },

  async resumeReplay(replica) {
    await replica('START REPLICA SQL_THREAD');
  },
};

/** `wait` names the function that answers 0 once the replica has a position. */
function byGtid(variable: string, wait: string): Dialect {
  return {
    ...common,

    async writePosition(primary) {
      const [row] = await primary(`SELECT ${variable} AS position`);
      return row?.position;
    },

    async hasReplayed(replica, position) {
      const [row] = await replica(`SELECT ${wait}(?, 1) AS outcome`, [position]);
      if (row?.outcome === 0) return true;
      const [status] = await replica('SHOW REPLICA STATUS');
      if (status?.Last_SQL_Error)
        throw new Error(`Replay failed: ${status.Last_SQL_Error as string}`);
      return false;
    },
  };
}

export const mariadbDialect = byGtid('@@gtid_binlog_pos', 'MASTER_GTID_WAIT');
export const mysqlDialect: Dialect = {
  ...byGtid('@@gtid_executed', 'WAIT_FOR_EXECUTED_GTID_SET'),
  // Without TLS, mysql2 cannot log in with MySQL's default plugin otherwise.
  urlQuery: '?allowPublicKeyRetrieval=true',
};
