import path from 'node:path';
import { type OwnedCluster, randomPassword } from './cluster';
import { findPostgres } from './find-postgres';
import { LOOPBACK } from './free-port';
import { postgresDialect } from './postgres-dialect';
import { postgresReplication } from './postgres-replication';
import { Sandbox } from './sandbox';
import type { ServerCommand } from './server-process';
import { serversCanExecute } from './server-user';
import { type ClusterOptions, startServers } from './start-servers';
import { writeTls } from './tls';

// synchronous_commit stays on: without it a commit reaches the replica late.
const SETTINGS = [
  `listen_addresses=${LOOPBACK}`,
  'unix_socket_directories=',
  // The benchmark's variants together hold up to 520.
  'max_connections=600',
  'fsync=off',
  'full_page_writes=off',
  'jit=off',
  // A container's /dev/shm is often too small.
  'dynamic_shared_memory_type=' + (process.platform === 'win32' ? 'windows' : 'mmap'),
  'hot_standby_feedback=on',
  'wal_retrieve_retry_interval=100ms',
];

// Each replica's slot keeps the log that it still needs, so the rest can be recycled early.
const WITH_REPLICAS = ['max_wal_size=128MB'];

export function startPostgres(options: ClusterOptions): Promise<OwnedCluster> {
  const { replicas, tls, installation = findPostgres()?.folder } = options;
  return Sandbox.create('postgres', async (sandbox) => {
    const bin = runnableBinaries(sandbox, installation);
    const password = randomPassword();
    const [cert, key] = tls ? writeTls(sandbox, tls) : [];
    const ssl = tls ? ['ssl=on', `ssl_cert_file=${cert}`, `ssl_key_file=${key}`] : [];
    const wal = replicas === 0 ? [] : WITH_REPLICAS;
    const command = (name: string, port: number): ServerCommand => ({
      name,
      program: path.join(bin, 'postgres'),
      args: [
        ...['-D', sandbox.path(name), '-p', String(port)],
        ...[...SETTINGS, ...ssl, ...wal].flatMap((setting) => ['-c', setting]),
      ],
      stopSignal: 'SIGINT',
      killSignal: 'SIGQUIT',
    });

    await sandbox.run(path.join(bin, 'initdb'), [
      `--pgdata=${sandbox.path('primary')}`,
      `--username=${postgresDialect.superuser}`,
      `--pwfile=${sandbox.write('password', [password])}`,
      '--auth=scram-sha-256',
      '--encoding=UTF8',
      '--locale=C',
      '--no-sync',
    ]);
    const replication = postgresReplication(sandbox, bin);
    return startServers(sandbox, { engine: 'postgres', password, command, replication }, options);
  });
}

function runnableBinaries(sandbox: Sandbox, installed: string | undefined): string {
  if (!installed) throw new Error('Install PostgreSQL 15 or later, and set POSTGRES_DIR to it.');
  // Root's checkout may be in a folder that the server's user cannot enter.
  const reachable = serversCanExecute(path.join(installed, 'bin', 'postgres'));
  return path.join(reachable ? installed : sandbox.copy(installed, 'postgres'), 'bin');
}
