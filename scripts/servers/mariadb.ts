import { type BinlogProduct, BinlogReplication } from './binlog-replication';
import { type OwnedCluster, randomPassword } from './cluster';
import { requireProgram } from './find-program';
import { LOOPBACK } from './free-port';
import { mariadbDialect } from './mysql-dialects';
import { Sandbox } from './sandbox';
import type { ServerCommand } from './server-process';
import { type ClusterOptions, startServers } from './start-servers';
import { writeTls } from './tls';

const STORAGE_OPTIONS = [
  '--innodb-log-file-size=16M',
  // Written at each commit, so that a killed server's log agrees with its binary log.
  '--innodb-flush-log-at-trx-commit=2',
  '--innodb-flush-method=nosync',
  '--innodb-doublewrite=0',
  '--innodb-use-native-aio=0',
  '--debug-no-sync',
  '--character-set-server=utf8mb4',
];

const SERVER_OPTIONS = [
  `--bind-address=${LOOPBACK}`,
  '--skip-name-resolve',
  '--max-connections=400',
  '--log-bin=binlog',
  '--log-slave-updates',
  '--relay-log=relay',
  '--binlog-format=ROW',
];

/** An account of each replica's own, which keeps the privilege that its superuser gives up. */
const OPERATOR = 'operator';

const MARIADB: BinlogProduct = {
  readOnly: 'read_only',
  semiSync: { primary: 'rpl_semi_sync_master', replica: 'rpl_semi_sync_slave' },
  receivedColumn: 'Gtid_IO_Pos',

  async startReplica(replica, primary) {
    const { superuser } = mariadbDialect;
    const { password } = primary.address;
    const [grants] = await replica.query('SHOW GRANTS');
    if (JSON.stringify(grants).includes('ALL PRIVILEGES')) {
      // Without the REVOKE, read_only would not stop the superuser.
      const sql = `SET sql_log_bin = 0;
        GRANT ALL ON *.* TO ${OPERATOR} IDENTIFIED BY ? WITH GRANT OPTION;
        REVOKE READ_ONLY ADMIN ON *.* FROM ${superuser}`;
      await replica.query(sql, [password]);
    }
    await replica.query(
      `SET GLOBAL gtid_slave_pos = @@gtid_binlog_pos;
       CHANGE MASTER TO MASTER_HOST = ?, MASTER_PORT = ?, MASTER_USER = ?, MASTER_PASSWORD = ?,
         MASTER_USE_GTID = slave_pos, MASTER_CONNECT_RETRY = 1;
       START REPLICA`,
      [primary.host, primary.port, superuser, password],
      { user: OPERATOR },
    );
  },

  async allowWrites(replica) {
    const sql = `SET sql_log_bin = 0;
      GRANT READ_ONLY ADMIN ON *.* TO ${mariadbDialect.superuser};
      SET GLOBAL read_only = OFF`;
    await replica.query(sql, [], { user: OPERATOR });
  },
};

export function startMariadb(options: ClusterOptions): Promise<OwnedCluster> {
  const { tls } = options;
  const flags = options.lowerCase ? ['--lower-case-table-names=1'] : [];
  return Sandbox.create('mariadb', async (sandbox) => {
    const password = randomPassword();
    const [cert, key] = tls ? writeTls(sandbox, tls) : [];
    const replication = new BinlogReplication(sandbox, MARIADB);
    const command = (name: string, port: number): ServerCommand => ({
      name,
      program: requireProgram('mariadbd'),
      args: [
        `--defaults-file=${replication.optionFile(name)}`,
        `--datadir=${sandbox.path(name)}`,
        `--socket=${name}.sock`,
        `--port=${port}`,
        `--server-id=${port}`,
        ...STORAGE_OPTIONS,
        ...SERVER_OPTIONS,
        ...flags,
        ...(tls ? [`--ssl-cert=${cert}`, `--ssl-key=${key}`] : []),
      ],
      stopSignal: 'SIGTERM',
      killSignal: 'SIGKILL',
    });

    await createDataFolder(sandbox, 'primary', password);
    return startServers(sandbox, { engine: 'mariadb', password, command, replication }, options);
  });
}

/** Leaves one account that can log in: the superuser, with a password. */
async function createDataFolder(sandbox: Sandbox, name: string, password: string): Promise<void> {
  const { superuser, defaultDatabase } = mariadbDialect;
  const setUp = sandbox.write('set-up.sql', [
    `DELETE FROM mysql.global_priv WHERE user <> 'mariadb.sys';`,
    'FLUSH PRIVILEGES;',
    `GRANT ALL ON *.* TO ${superuser} IDENTIFIED BY '${password}' WITH GRANT OPTION;`,
    `CREATE DATABASE ${defaultDatabase};`,
  ]);
  await sandbox.run(requireProgram('mariadb-install-db'), [
    '--no-defaults',
    `--datadir=${sandbox.path(name)}`,
    `--extra-file=${setUp}`,
    '--skip-test-db',
    '--skip-name-resolve',
    ...STORAGE_OPTIONS,
  ]);
}
