import type { Address, Endpoint } from './endpoint';
import { requireProgram } from './find-program';
import { freePort, LOOPBACK } from './free-port';
import { Sandbox } from './sandbox';
import { Server } from './server';

/** PgBouncer in transaction mode. It passes on any database and any role of its server. */
export class PgBouncer extends Server {
  constructor(
    address: Address,
    private readonly sandbox: Sandbox,
    configFile: string,
  ) {
    super(address, sandbox, {
      name: 'pgbouncer',
      program: requireProgram('pgbouncer'),
      args: [configFile],
      stopSignal: 'SIGKILL',
      killSignal: 'SIGKILL',
    });
  }

  /** Stops it for good and deletes its files. */
  remove(): Promise<void> {
    return this.sandbox.remove();
  }
}

/** `poolSize` is the number of server connections for each pair of database and role. */
export function startPgBouncer(postgres: Endpoint, { poolSize = 5 } = {}): Promise<PgBouncer> {
  return Sandbox.create('pgbouncer', async (sandbox) => {
    const { superuser } = postgres.dialect;
    const address = { ...postgres.address, port: await freePort() };
    const configFile = sandbox.write('pgbouncer.ini', [
      '[databases]',
      `* = host=${postgres.host} port=${postgres.port}`,
      '[pgbouncer]',
      `listen_addr = ${LOOPBACK}`,
      `listen_port = ${address.port}`,
      'unix_socket_dir =',
      'pool_mode = transaction',
      `default_pool_size = ${poolSize}`,
      'max_client_conn = 400',
      'server_login_retry = 1',
      'auth_type = scram-sha-256',
      `auth_file = ${sandbox.write('users.txt', [`"${superuser}" "${address.password}"`])}`,
      `auth_user = ${superuser}`,
      `admin_users = ${superuser}`,
    ]);
    const pgbouncer = new PgBouncer(address, sandbox, configFile);
    await pgbouncer.start();
    return pgbouncer;
  });
}
