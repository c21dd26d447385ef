import { existsSync, readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { parse } from 'yaml';
import { requireProgram } from '../../scripts/servers/find-program';
import type { Sandbox } from '../../scripts/servers/sandbox';
import { freePort, sharedCluster, waitFor } from '../support/servers';
import { ROOT, run } from './built-shop';

export interface ComposeService {
  image?: string;
  command?: string;
  environment?: Record<string, string>;
  ports?: string[];
  volumes?: string[];
  healthcheck?: object;
  deploy?: { replicas: number };
}

const read = (file: string) => readFileSync(path.join(ROOT, file), 'utf8');

export const compose: Record<string, ComposeService> = parse(read('docker-compose.yml'), {
  merge: true,
}).services;

/** The files of the repository that a service mounts. */
const mountsOf = (service: string) =>
  compose[service]!.volumes!.filter((v) => v.startsWith('./')).map((v) => v.split(':')[0]!);

const succeeds = (work: Promise<unknown>) => work.then(Boolean, () => false);

/** The primary and the replica, by Compose's scripts, on Debian's PostgreSQL, which has psql. */
export async function startPostgresPair(sandbox: Sandbox) {
  const bin = readdirSync('/usr/lib/postgresql')
    .map((version) => `/usr/lib/postgresql/${version}/bin`)
    .findLast((folder) => existsSync(path.join(folder, 'initdb')))!;
  const [primary, replica] = [await freePort(), await freePort()];
  const inContainer = (service: string, ...command: string[]) => [
    ...Object.entries({
      PATH: `${bin}:/usr/bin:/bin`,
      PGDATA: sandbox.path(service),
      PGUSER: 'postgres',
      PGPASSWORD: compose.primary!.environment!.POSTGRES_PASSWORD,
      ...compose[service]!.environment,
      PGHOST: '127.0.0.1',
      PGPORT: primary,
    }).map(([name, value]) => `${name}=${value}`),
    ...command,
  ];
  const mounted = (file: string) => sandbox.write(path.basename(file), [read(file)]);
  async function serve(service: string, port: number, command: string[]) {
    const local = ['-p', String(port), '-h', '127.0.0.1', '-k', ''];
    await sandbox.spawn(service, 'env', inContainer(service, ...command, ...local), 'SIGQUIT');
    const isReady = () => run(`${bin}/pg_isready`, ['-h', '127.0.0.1', '-p', String(port)]);
    await waitFor(service, () => succeeds(isReady())).catch(() => {
      throw new Error(`The ${service} did not start:\n${sandbox.log(service)}`);
    });
  }
  const onPrimary = (...command: string[]) =>
    sandbox.run('env', inContainer('primary', ...command));

  const passwordFile = sandbox.write('password', [
    compose.primary!.environment!.POSTGRES_PASSWORD!,
  ]);
  await onPrimary(
    'initdb',
    '-U',
    'postgres',
    '-A',
    'scram-sha-256',
    '--pwfile',
    passwordFile,
    '-N',
  );
  // The image admits no replication from other hosts, so here only the script may open the way.
  await onPrimary('sh', '-c', 'echo "host all all all scram-sha-256" >"$PGDATA/pg_hba.conf"');
  const scripts = mountsOf('primary').map(mounted);
  for (const script of scripts.filter((file) => file.endsWith('.sh')))
    await onPrimary('sh', script);
  await serve('primary', primary, compose.primary!.command!.split(' '));
  for (const script of scripts.filter((file) => file.endsWith('.sql')))
    await onPrimary('psql', '-v', 'ON_ERROR_STOP=1', '-f', script);
  await serve('replica', replica, ['sh', ...mountsOf('replica').map(mounted)]);
  return { primary, replica };
}

/** Does what the mariadb image does with its environment. */
export async function createCatalog() {
  const { MARIADB_DATABASE, MARIADB_USER, MARIADB_PASSWORD } = compose.catalog!.environment!;
  const { primary } = sharedCluster('mariadb');
  await primary.query(`
    CREATE DATABASE ${MARIADB_DATABASE};
    GRANT ALL ON ${MARIADB_DATABASE}.* TO ${MARIADB_USER} IDENTIFIED BY '${MARIADB_PASSWORD}'`);
  return primary;
}

/** The mounted configuration on real nginx, with only its addresses changed. Resolves to its URL. */
export async function startNginx(sandbox: Sandbox, gateway: string): Promise<string> {
  const address = `127.0.0.1:${await freePort()}`;
  const site = read(mountsOf('nginx')[0]!)
    .replace('listen 8080', `listen ${address}`)
    .replace(/resolver .*;/, '')
    .replace('http://gateway:3000', gateway);
  const folders = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  const file = sandbox.write('nginx.conf', [
    'daemon off; pid nginx.pid; error_log stderr; events {}',
    `http { access_log off; ${folders.map((name) => `${name}_temp_path ${name};`).join(' ')}`,
    site,
    '}',
  ]);
  const [nginx, args] = [requireProgram('nginx'), ['-p', sandbox.path(), '-c', file]];
  await sandbox.run(nginx, [...args, '-t']);
  await sandbox.spawn('nginx', nginx, args, 'SIGTERM');
  await waitFor('nginx', () => succeeds(fetch(`http://${address}/health`, { method: 'HEAD' })));
  return `http://${address}`;
}
