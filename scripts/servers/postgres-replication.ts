import path from 'node:path';
import { escapeLiteral } from 'pg';
import type { Endpoint } from './endpoint';
import type { Replication } from './replication';
import type { Sandbox } from './sandbox';
import type { Server } from './server';
import { waitFor } from './wait-for';

/** Names both a replica's slot and its connection. */
const slotOf = (name: string) => name.replace('-', '_');

const sourceSettings = (name: string, primary: Endpoint) => ({
  primary_conninfo: `${primary.url()}?application_name=${slotOf(name)}`,
  primary_slot_name: slotOf(name),
});

const assignments = (settings: Record<string, string>) =>
  Object.entries(settings).map(([name, value]) => `${name} = ${escapeLiteral(value)}`);

async function reconfigure(server: Server, settings: Record<string, string>): Promise<void> {
  for (const assignment of assignments(settings))
    await server.query(`ALTER SYSTEM SET ${assignment}`);
  await server.query('SELECT pg_reload_conf()');
}

async function createSlot(name: string, primary: Server): Promise<void> {
  await primary.query(
    `SELECT pg_create_physical_replication_slot($1, true)
     WHERE NOT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = $1)`,
    [slotOf(name)],
  );
}

/** Streaming replication, with a slot for each replica. */
export function postgresReplication(sandbox: Sandbox, bin: string): Replication {
  return {
    prepareReplica(name, primary) {
      sandbox.write(path.join(name, 'standby.signal'), []);
      const settings = assignments(sourceSettings(name, primary));
      sandbox.write(path.join(name, 'postgresql.auto.conf'), settings);
    },

    async copy(name, primary) {
      await createSlot(name, primary);
      await sandbox.run(path.join(bin, 'pg_basebackup'), [
        `--dbname=${primary.url()}`,
        `--pgdata=${sandbox.path(name)}`,
        '--checkpoint=fast',
        '--no-manifest',
        '--no-sync',
      ]);
    },

    async follow(replica, primary) {
      await createSlot(replica.name, primary);
      await reconfigure(replica, sourceSettings(replica.name, primary));
    },

    async promote(replica) {
      // The other replicas have no slot here until they follow.
      await reconfigure(replica, { wal_keep_size: '256MB' });
      await replica.query('SELECT pg_promote(wait => false)');
      await waitFor(`${replica.name} to be promoted`, async () => {
        const [row] = await replica.query('SELECT pg_is_in_recovery() AS recovering');
        return row?.recovering === false;
      });
    },

    async setSynchronousStandby(primary, standby) {
      const name = slotOf(standby.name);
      await reconfigure(primary, { synchronous_standby_names: `"${name}"` });
      const sql = `SELECT FROM pg_stat_replication WHERE application_name = $1 AND sync_state = 'sync'`;
      await waitFor(
        `${standby.name} to be synchronous`,
        async () => (await primary.query(sql, [name])).length > 0,
      );
    },

    async isAhead(replica, promoted) {
      const [fork] = await promoted.query('SELECT pg_last_wal_replay_lsn() AS position');
      const sql =
        'SELECT greatest(pg_last_wal_receive_lsn(), pg_last_wal_replay_lsn()) > $1 AS ahead';
      const [row] = await replica.query(sql, [fork?.position]);
      return row?.ahead === true;
    },
  };
}
