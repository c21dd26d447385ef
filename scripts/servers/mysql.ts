import { rmSync } from 'node:fs';
import path from 'node:path';
import { type BinlogProduct, BinlogReplication } from './binlog-replication';
import { type OwnedCluster, randomPassword } from './cluster';
import { installationIn } from './find-program';
import { LOOPBACK } from './free-port';
import { mysqlDialect } from './mysql-dialects';
import { Sandbox } from './sandbox';
import type { ServerCommand } from './server-process';
import { type ClusterOptions, startServers } from './start-servers';
import { writeTls } from './tls';

const STORAGE_OPTIONS = [
  // Unknown before 8.0.30.
  '--loose-innodb-redo-log-capacity=32M',
  // Written at each commit, so that a killed server's log agrees with its binary log.
  '--innodb-flush-log-at-trx-commit=2',
  '--innodb-flush-method=nosync',
  '--innodb-doublewrite=OFF',
  '--innodb-use-native-aio=0',
  '--sync-binlog=0',
  // Oracle's defaults, which conda-forge's build changes.
  '--character-set-server=utf8mb4',
  '--collation-server=utf8mb4_0900_ai_ci',
];

const SERVER_OPTIONS = [
  `--bind-address=${LOOPBACK}`,
  '--loose-mysqlx=OFF',
  // It takes half of an idle server's memory.
  '--performance-schema=OFF',
  '--skip-name-resolve',
  '--max-connections=400',
  '--relay-log=relay',
  '--gtid-mode=ON',
  '--enforce-gtid-consistency=ON',
];

const MYSQL: BinlogProduct = {
  readOnly: 'super_read_only',
  semiSync: { primary: 'rpl_semi_sync_source', replica: 'rpl_semi_sync_replica' },
  receivedColumn: 'Retrieved_Gtid_Set',

  async startReplica(replica, primary) {
    await replica.query(
      `CHANGE REPLICATION SOURCE TO SOURCE_HOST = ?, SOURCE_PORT = ?, SOURCE_USER = ?,
         SOURCE_PASSWORD = ?, GET_SOURCE_PUBLIC_KEY = 1, SOURCE_AUTO_POSITION = 1,
         SOURCE_CONNECT_RETRY = 1;
       START REPLICA`,
      [primary.host, primary.port, mysqlDialect.superuser, primary.address.password],
    );
  },

  async allowWrites(replica) {
    await replica.query('SET GLOBAL read_only = OFF');
  },
};

/** Not looked for on the PATH, where `mysqld` is often MariaDB. */
export function findMysql(): string | undefined {
  return installationIn('MYSQL_DIR', 'mysqld');
}

export function startMysql(options: ClusterOptions): Promise<OwnedCluster> {
  const { synchronous, tls, installation = findMysql() } = options;
  const flags = options.lowerCase ? ['--lower-case-table-names=1'] : [];
  return Sandbox.create('mysql', async (sandbox) => {
    if (!installation) throw new Error('Set MYSQL_DIR to the folder that holds bin/mysqld.');
    const program = path.join(installation, 'bin', 'mysqld');
    const password = randomPassword();
    const [cert, key] = tls ? writeTls(sandbox, tls) : [];
    const replication = new BinlogReplication(sandbox, MYSQL);
    const command = (name: string, port: number): ServerCommand => ({
      name,
      program,
      args: [
        `--defaults-file=${replication.optionFile(name)}`,
        `--datadir=${sandbox.path(name)}`,
        `--socket=${name}.sock`,
        `--port=${port}`,
        `--server-id=${port}`,
        ...STORAGE_OPTIONS,
        ...SERVER_OPTIONS,
        ...flags,
        ...(synchronous ? ['--plugin-load=semisync_source.so;semisync_replica.so'] : []),
        ...(tls ? [`--ssl-cert=${cert}`, `--ssl-key=${key}`] : []),
      ],
      stopSignal: 'SIGTERM',
      killSignal: 'SIGKILL',
    });

    await createDataFolder(sandbox, program, 'primary', password, flags);
    return startServers(sandbox, { engine: 'mysql', password, command, replication }, options);
  });
}

/** Leaves one account that can log in: the superuser, with a password. */
async function createDataFolder(
  sandbox: Sandbox,
  program: string,
  name: string,
  password: string,
  flags: string[],
): Promise<void> {
  const { superuser, defaultDatabase } = mysqlDialect;
  const setUp = sandbox.write('set-up.sql', [
    `RENAME USER root@localhost TO ${superuser};`,
    `ALTER USER ${superuser} IDENTIFIED BY '${password}';`,
    `CREATE DATABASE ${defaultDatabase};`,
  ]);
  await sandbox.run(program, [
    '--no-defaults',
    '--initialize-insecure',
    `--datadir=${sandbox.path(name)}`,
    `--init-file=${setUp}`,
    ...STORAGE_OPTIONS,
    ...flags,
  ]);
  // It holds the server's UUID, which a copy must not share.
  rmSync(sandbox.path(name, 'auto.cnf'));
}
