import type { Engine } from '../../scripts/servers';
import type { Query } from '../../scripts/servers/dialect';

/** The SQL that differs between the engines. */
interface Sql {
  generatedKey: string;
  /** Expressions about the server that answers. */
  isReplica: string;
  port: string;
  /** The `id` of each client's backend but the asker's. Replication is not a client. */
  backends: string;
  openTransactions: string;
  /** Resolves to how many of the `backends` there were. */
  terminateBackends(query: Query): Promise<number>;
  /** A table of a schema in `database`. Without `schema`, of the database's default one. */
  locate(table: string, database: string, schema?: string): { database: string; table: string };
}

const POSTGRES_CLIENTS = `pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()`;

const postgres: Sql = {
  generatedKey: 'serial PRIMARY KEY',
  isReplica: 'pg_is_in_recovery()',
  port: 'inet_server_port()',
  backends: `SELECT pid AS id FROM ${POSTGRES_CLIENTS}`,
  openTransactions: `SELECT FROM ${POSTGRES_CLIENTS} AND state LIKE '%in transaction%'`,
  terminateBackends: async (query) =>
    (await query(`SELECT pg_terminate_backend(pid) FROM ${POSTGRES_CLIENTS}`)).length,
  locate: (table, database, schema = 'public') => ({ database, table: `${schema}.${table}` }),
};

const MYSQL_CLIENTS = `SELECT id AS id FROM information_schema.processlist
  WHERE command IN ('Sleep', 'Query', 'Execute') AND user <> 'system user' AND id <> CONNECTION_ID()`;

const mysql: Sql = {
  generatedKey: 'int AUTO_INCREMENT PRIMARY KEY',
  isReplica: '@@read_only',
  port: '@@port',
  backends: MYSQL_CLIENTS,
  openTransactions: `SELECT 1 FROM information_schema.innodb_trx WHERE trx_mysql_thread_id IN (${MYSQL_CLIENTS})`,
  async terminateBackends(query) {
    const backends = await query(MYSQL_CLIENTS);
    // A backend may have ended since it was listed.
    for (const { id } of backends) await query('KILL ?', [id]).catch(() => undefined);
    return backends.length;
  },
  locate: (table, database, schema = database) => ({ database: schema, table }),
};

export const SQL: Record<Engine, Sql> = { postgres, mariadb: mysql, mysql };
