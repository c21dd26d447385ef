import path from 'node:path';
import { type OwnedCluster, randomPassword } from './cluster';
import { findPostgres } from './find-postgres';
import { LOOPBACK } from './free-port';
import { postgresDialect } from './postgres-dialect';
import { Sandbox } from './sandbox';
import type { ServerCommand } from './server-process';
import { serversCanExecute } from './server-user';
import { startServers } from './start-servers';
import { type Tls, writeTls } from './tls';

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

export function startPostgres(
  replicaCount: number,
  tls?: Tls,
  installation = findPostgres()?.folder,
): Promise<OwnedCluster> {
  return Sandbox.create('postgres', async (sandbox) => {
    const bin = runnableBinaries(sandbox, installation);
    const password = randomPassword();
    const [cert, key] = tls ? writeTls(sandbox, tls) : [];
    const ssl = tls ? ['ssl=on', `ssl_cert_file=${cert}`, `ssl_key_file=${key}`] : [];
    const wal = replicaCount > 0 ? WITH_REPLICAS : [];
    const command = (name: string, port: number, ...settings: string[]): ServerCommand => ({
      name,
      program: path.join(bin, 'postgres'),
      args: [
        ...['-D', sandbox.path(name), '-p', String(port)],
        ...[...SETTINGS, ...ssl, ...wal, ...settings].flatMap((setting) => ['-c', setting]),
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
    const slots: string[] = [];
    const cluster = await startServers(sandbox, {
      engine: 'postgres',
      password,
      replicaCount,
      command,
      replicaCommand: (name, port, primary) => {
        sandbox.write(path.join(name, 'standby.signal'), []);
        const slot = name.replace('-', '_');
        slots.push(slot);
        const source = [`primary_conninfo=${primary.url()}`, `primary_slot_name=${slot}`];
        return command(name, port, ...source);
      },
    });
    for (const slot of slots)
      await cluster.primary.query('SELECT pg_create_physical_replication_slot($1, true)', [slot]);
    return cluster;
  });
}

function runnableBinaries(sandbox: Sandbox, installed: string | undefined): string {
  if (!installed) throw new Error('Install PostgreSQL 15 or later, and set POSTGRES_DIR to it.');
  // Root's checkout may be in a folder that the server's user cannot enter.
  const reachable = serversCanExecute(path.join(installed, 'bin', 'postgres'));
  return path.join(reachable ? installed : sandbox.copy(installed, 'postgres'), 'bin');
}
