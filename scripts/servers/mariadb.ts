import { type OwnedCluster, randomPassword } from './cluster';
import { requireProgram } from './find-program';
import { LOOPBACK } from './free-port';
import { mariadbDialect } from './mysql-dialects';
import type { Replica } from './replica';
import { Sandbox } from './sandbox';
import type { Server } from './server';
import type { ServerCommand } from './server-process';
import { startServers } from './start-servers';
import { type Tls, writeTls } from './tls';

const STORAGE_OPTIONS = [
  '--innodb-log-file-size=16M',
  '--innodb-flush-log-at-trx-commit=0',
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
  '--relay-log=relay',
  '--binlog-format=ROW',
];

export function startMariadb(replicaCount: number, tls?: Tls): Promise<OwnedCluster> {
  return Sandbox.create('mariadb', async (sandbox) => {
    const password = randomPassword();
    const [cert, key] = tls ? writeTls(sandbox, tls) : [];
    const command = (name: string, port: number, ...options: string[]): ServerCommand => ({
      name,
      program: requireProgram('mariadbd'),
      args: [
        '--no-defaults',
        `--datadir=${sandbox.path(name)}`,
        `--socket=${name}.sock`,
        `--port=${port}`,
        `--server-id=${port}`,
        ...STORAGE_OPTIONS,
        ...SERVER_OPTIONS,
        ...(tls ? [`--ssl-cert=${cert}`, `--ssl-key=${key}`] : []),
        ...options,
      ],
      stopSignal: 'SIGTERM',
      killSignal: 'SIGKILL',
    });

    await createDataFolder(sandbox, 'primary', password);
    const cluster = await startServers(sandbox, {
      engine: 'mariadb',
      password,
      replicaCount,
      command,
      replicaCommand: (name, port) => command(name, port, '--read-only'),
    });
    await Promise.all(cluster.replicas.map((replica) => follow(replica, cluster.primary)));
    return cluster;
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

async function follow(replica: Replica, primary: Server): Promise<void> {
  const { superuser } = mariadbDialect;
  await replica.query(
    // Without the REVOKE, read_only would not stop the superuser.
    `SET sql_log_bin = 0;
     CHANGE MASTER TO MASTER_HOST = ?, MASTER_PORT = ?, MASTER_USER = ?, MASTER_PASSWORD = ?,
       MASTER_USE_GTID = slave_pos, MASTER_CONNECT_RETRY = 1;
     START REPLICA;
     REVOKE READ_ONLY ADMIN ON *.* FROM ${superuser}`,
    [primary.host, primary.port, superuser, primary.address.password],
  );
}
