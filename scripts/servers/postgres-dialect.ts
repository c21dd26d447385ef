import pLimit from 'p-limit';
import { Client, type QueryResult } from 'pg';
import type { Dialect, Row } from './dialect';
import { waitFor } from './wait-for';

export const postgresDialect: Dialect = {
  scheme: 'postgres',
  superuser: 'postgres',
  defaultDatabase: 'postgres',

  async query(url, sql, params) {
    const client = new Client({ connectionString: url, connectionTimeoutMillis: 30_000 });
    // A lost connection also rejects the query, which is where it is reported.
    client.on('error', () => {});
    try {
      await client.connect();
      const results: QueryResult<Row>[] = [await client.query<Row>(sql, params)].flat();
      return results.at(-1)?.rows ?? [];
    } finally {
      await client.end();
    }
  },

  createRoleSql: (user, password) => `CREATE ROLE ${user} LOGIN PASSWORD '${password}'`,

  async dropDatabases(primary) {
    const drops = await primary(`SELECT format('DROP DATABASE %I WITH (FORCE)', datname) AS sql
      FROM pg_database WHERE NOT datistemplate AND datname <> current_database()`);
    // Each drop waits for a checkpoint, and drops that run together share one.
    const limit = pLimit(8);
    await Promise.all(drops.map(({ sql }) => limit(() => primary(sql as string))));
  },

  async pauseReplay(replica) {
    await replica('SELECT pg_wal_replay_pause()');
    await waitFor('replay to pause', async () => {
      const [row] = await replica('SELECT pg_get_wal_replay_pause_state() AS state');
      return row?.state === 'paused';
    });
  },

  async resumeReplay(replica) {
    await replica('SELECT pg_wal_replay_resume()');
  },

  async writePosition(primary) {
    const [row] = await primary('SELECT pg_current_wal_flush_lsn() AS position');
    return row?.position;
  },

  async hasReplayed(replica, position) {
    const [row] = await replica('SELECT pg_last_wal_replay_lsn() >= $1 AS reached', [position]);
    return row?.reached === true;
  },
};
