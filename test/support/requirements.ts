import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { BROKER_PORTS, brokerIsRunning } from '../../scripts/servers/brokers';
import { findPostgres } from '../../scripts/servers/find-postgres';
import { findProgram, installationIn } from '../../scripts/servers/find-program';
import { findMysql } from '../../scripts/servers/mysql';
import { findRclone } from '../../scripts/servers/object-store';
import { sqliteDriverLoads } from '../../scripts/sqlite-driver';
import { hasRelease } from '../released/released-build';

declare global {
  /** Set for each suite by halves-environment.js. */
  var halves: { half?: string; quickNeeds?: string[]; isInRest: boolean };
}

interface Requirement {
  isMet(): boolean;
  /** What is left out without it. */
  suites: string;
  howToGet: string;
}

const debian = (name: string, programs: string[], suites: string): Requirement => ({
  isMet: () => programs.every((program) => findProgram(program)),
  suites,
  howToGet: `apt-get install ${name}`,
});

const broker = (name: keyof typeof BROKER_PORTS, debianName: string): Requirement => ({
  isMet: () => brokerIsRunning(name),
  suites: `the suites on ${name}`,
  howToGet: `apt-get install ${debianName}, and start it on 127.0.0.1:${BROKER_PORTS[name]}`,
});

/** The last versions that cannot isolate rows. */
export const OLD_SERVERS = {
  postgres: installationIn('OLD_POSTGRES_DIR', 'postgres'),
  mysql: installationIn('OLD_MYSQL_DIR', 'mysqld'),
};

/** What some suites need and a machine may lack. List a new Debian package in .ci/run too. */
export const REQUIREMENTS = {
  postgres: {
    isMet: () => findPostgres() !== undefined,
    suites: 'every suite on PostgreSQL',
    howToGet: 'install PostgreSQL 15 or later, and set POSTGRES_DIR to its folder',
  },
  sqlite: {
    isMet: sqliteDriverLoads,
    suites: 'the suites on SQLite',
    howToGet: 'install Python, make and a C++ compiler, delete node_modules and run npm test again',
  },
  mariadb: debian('mariadb-server', ['mariadbd', 'mariadb-install-db'], 'every suite on MariaDB'),
  mysql: {
    isMet: () => findMysql() !== undefined,
    suites: 'every suite on MySQL',
    howToGet: "install MySQL, such as conda-forge's mysql-server, and set MYSQL_DIR to its folder",
  },
  oldServers: {
    isMet: () => Object.values(OLD_SERVERS).every(Boolean),
    suites: 'the refusal of old servers',
    howToGet: 'set OLD_POSTGRES_DIR to a PostgreSQL 14, and OLD_MYSQL_DIR to a MySQL 8.0.28',
  },
  citus: {
    isMet: () => Boolean(process.env.CITUS_URL),
    suites: 'the cases on Citus',
    howToGet: 'set CITUS_URL to a coordinator with two workers, as CONTRIBUTING.md says',
  },
  objectStore: {
    isMet: () => findRclone() !== undefined,
    suites: 'the recipe for an object store',
    howToGet:
      "install rclone 1.65 or later, such as conda-forge's, and set RCLONE_DIR to its folder",
  },
  pgbouncer: debian('pgbouncer', ['pgbouncer'], 'the suites behind PgBouncer'),
  kafka: debian('kcat', ['kcat'], 'the suites on Kafka'),
  redis: broker('redis', 'redis-server'),
  rabbitmq: broker('rabbitmq', 'rabbitmq-server'),
  nats: broker('nats', 'nats-server'),
  mosquitto: broker('mosquitto', 'mosquitto'),
  script: debian('bsdutils', ['script'], 'the command on a terminal'),
  redisServer: debian('redis-server', ['redis-server'], 'the query cache on Redis'),
  chromium: debian('chromium', ['chromium'], "the console and the sample's page"),
  nginx: debian('nginx', ['nginx'], "the sample's Compose set-up"),
  postgresTools: debian('postgresql', ['pg_createcluster'], "the sample's Compose set-up"),
  pgDump: {
    isMet: () => existsSync(join(findPostgres()?.folder ?? '', 'bin/pg_dump')),
    suites: 'the backups of PostgreSQL',
    howToGet: 'set POSTGRES_DIR to a PostgreSQL that has pg_dump',
  },
  mariadbDump: debian('mariadb-client', ['mariadb', 'mariadb-dump'], 'the backups of MariaDB'),
  openssl: debian('openssl', ['openssl'], 'the suites over TLS'),
  release: {
    isMet: hasRelease,
    suites: 'the suites beside the released version',
    howToGet: 'clone the repository with its history, or run git fetch --unshallow',
  },
  git: debian('git', ['git'], 'the install from a git URL'),
} satisfies Record<string, Requirement>;

export type RequirementName = keyof typeof REQUIREMENTS;

const NAMES = Object.keys(REQUIREMENTS) as RequirementName[];

function namesIn(variable: string): RequirementName[] {
  const names = (process.env[variable] ?? '').split(',').filter((name) => name && name !== 'none');
  const unknown = names.find((name) => !Object.hasOwn(REQUIREMENTS, name));
  if (unknown) throw new Error(`${variable} names "${unknown}". Use ${NAMES.join(', ')} or none.`);
  return names as RequirementName[];
}

/** `TEST_ONLY=postgres` leaves out the suites that need anything else, and `none` all of them. */
const isInScope = (name: RequirementName) =>
  !process.env.TEST_ONLY || namesIn('TEST_ONLY').includes(name);

/** `TEST_WITHOUT=mariadb,sqlite` treats those as missing. */
export function isWanted(name: RequirementName): boolean {
  return isInScope(name) && !namesIn('TEST_WITHOUT').includes(name);
}

/** Looks once, in the global set-up. */
export function detectMissing({ except }: { except: RequirementName[] }): void {
  process.env.TEST_MISSING = NAMES.filter((name) => isInScope(name) && !except.includes(name))
    .filter((name) => !isWanted(name) || !REQUIREMENTS[name].isMet())
    .join(',');
}

export const missingRequirements = () => namesIn('TEST_MISSING');

export function isAvailable(name: RequirementName): boolean {
  return isInScope(name) && !missingRequirements().includes(name);
}

/** One line for each missing requirement. */
export function describeMissing(): string[] {
  return missingRequirements().map((name) => {
    const { suites, howToGet } = REQUIREMENTS[name];
    return `Left out ${suites}: ${name} is missing. To get it: ${howToGet}`;
  });
}

/** A `describe` that is left out, and listed as such, on a machine that lacks what it needs. */
export function describeWith(
  needs: RequirementName | RequirementName[],
  title: string,
  suite: () => void,
): void {
  const all = [needs].flat();
  const missing = all.filter((name) => !isAvailable(name));
  const { half, quickNeeds } = globalThis.halves;
  const isQuick = all.every((name) => quickNeeds?.includes(name) ?? true);
  if (half === 'quick' && !isQuick) return it.todo(`${title} (left to npm run test:rest)`);

  const outer = globalThis.halves.isInRest;
  globalThis.halves.isInRest ||= !isQuick;
  if (missing.length === 0) describe(title, suite);
  else it.todo(`${title} (left out: needs ${missing.join(' and ')})`);
  globalThis.halves.isInRest = outer;
}
