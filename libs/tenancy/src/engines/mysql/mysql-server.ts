// What a MySQL or MariaDB connection can tell of its server. Which of the two it is comes from the
// server itself, because a proxy may greet as either.

import type * as mysql from 'mysql2';
import type { Role } from '../connection';
import type { ServerStatus, ServerView } from '../server-view';

/** Resolves to rows as arrays of text, whatever the app's options say of rows and types. */
type Send = (sql: string) => Promise<(string | null)[][]>;

const IDENTITY = `SELECT CONCAT_WS(' ', @@server_id, @@hostname, @@port), @@read_only OR @@innodb_read_only, @@version, CONNECTION_ID()`;
const PEERS = `SHOW GLOBAL VARIABLES WHERE (Variable_name, Value) IN (('wsrep_on', 'ON'), ('group_replication_single_primary_mode', 'OFF'))`;
const REPLICATION_RUNS = `SHOW GLOBAL STATUS LIKE 'Slave_running'`;
const BUSY_BACKENDS = `SELECT id FROM information_schema.processlist WHERE command <> 'Sleep'`;

const firstOf = (one: string, other: string) =>
  `COALESCE(NULLIF(@@global.${one}, ''), @@global.${other})`;
const POSITION = {
  mariadb: {
    primary: firstOf('gtid_binlog_pos', 'gtid_slave_pos'),
    replica: firstOf('gtid_slave_pos', 'gtid_binlog_pos'),
  },
  mysql: { primary: '@@global.gtid_executed', replica: '@@global.gtid_executed' },
};

export class MysqlServer implements ServerView {
  id = '';
  writable = true;
  backend: number | undefined;
  flavour: keyof typeof POSITION = 'mysql';
  readonly #refused = new Set<string>();

  constructor(private readonly send: Send) {}

  /** @param greeting What the log-in said. A proxy makes the connection's number up. */
  async identify(greeting: { serverVersion: string; connectionId: number }): Promise<void> {
    const [[id, readOnly, version, backend] = []] = await this.#rows(IDENTITY);
    this.id = id ?? '';
    this.writable = readOnly !== '1';
    this.backend = backend === String(greeting.connectionId) ? greeting.connectionId : undefined;
    if (/mariadb/i.test(version ?? greeting.serverVersion)) this.flavour = 'mariadb';
  }

  async status(): Promise<ServerStatus> {
    const [[id, readOnly] = []] = await this.#rows(IDENTITY);
    const writable = (this.writable = readOnly !== '1');
    if (!writable) return { id: id ?? '', writable, hasPeers: false };
    // Only MariaDB tells an ordinary account whether replication runs.
    const [[, runs] = []] = this.flavour === 'mariadb' ? await this.#rows(REPLICATION_RUNS) : [];
    const hasPeers = (await this.#rows(PEERS)).length > 0;
    const replaying = runs && !hasPeers ? runs === 'ON' : undefined;
    return { id: id ?? '', writable, replaying, hasPeers };
  }

  async busyBackends(): Promise<number[]> {
    return (await this.send(BUSY_BACKENDS)).map(([id]) => Number(id));
  }

  async position(role: Role): Promise<string> {
    const [[position] = []] = await this.#rows(`SELECT ${POSITION[this.flavour][role]}`);
    return (position ?? '').replace(/\s/g, '');
  }

  /** Resolves to no rows if the server answers with an error, and rejects if it is lost. */
  async #rows(sql: string): ReturnType<Send> {
    if (this.#refused.has(sql)) return [];
    try {
      return await this.send(sql);
    } catch (error) {
      const { fatal, sqlState = '' } = error as mysql.QueryError;
      if (fatal || !sqlState || /^(08|70)/.test(sqlState)) throw error;
      const isUnknownVariable = (error as mysql.QueryError).errno === 1193;
      if (isUnknownVariable || sqlState.startsWith('42')) this.#refused.add(sql);
      return [];
    }
  }
}
