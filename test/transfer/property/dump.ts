// What a placement holds, by the database's own dump program. MariaDB's dumps MySQL too.
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { findPostgres } from '../../../scripts/servers/find-postgres';
import type { Cluster } from '../../support/servers';

export interface Place {
  readonly database: string;
  /** Only on PostgreSQL. */
  readonly schema?: string;
}

export interface Dump {
  /** Each starts with its tenant column. */
  readonly rows: { table: string; text: string }[];
  /** The next number of each sequence, and of each table's counter on MySQL, by its name in SQL. */
  readonly numbers: Map<string, bigint>;
  /** All else, in pieces. */
  readonly definitions: string[];
}

async function run(program: string, args: string[], env = {}): Promise<string> {
  const options = {
    maxBuffer: 2 ** 30,
    encoding: 'latin1' as const,
    env: { ...process.env, ...env },
  };
  return (await promisify(execFile)(program, args, options)).stdout;
}

/** A dump is read as bytes, since its values need not be UTF-8. Its names are. */
const decoded = (name: string) => Buffer.from(name, 'latin1').toString();

async function dumpPostgres({ primary }: Cluster, { database, schema = 'public' }: Place) {
  const program = join(findPostgres()!.folder, 'bin/pg_dump');
  const text = await run(program, [
    `--schema=${schema}`,
    '--encoding=UTF8',
    primary.url({ database }),
  ]);
  const { rows, numbers }: Omit<Dump, 'definitions'> = { rows: [], numbers: new Map() };
  const rest = text
    .replaceAll(`${schema}.`, '')
    .replace(/^COPY (.*?) \(.*\n([^]*?)^\\\.$/gm, (_, table: string, lines: string) => {
      for (const line of lines.split('\n').slice(0, -1))
        rows.push({ table: decoded(table), text: line });
      return '';
    })
    .replace(/^(?:--|\\(?:un)?restrict).*\n/gm, '');
  const settings = /^SELECT pg_catalog\.setval\('(.*)', (-?\d+), (true|false)\);$/gm;
  for (const [, literal = '', value = '', isCalled] of rest.matchAll(settings)) {
    const name = literal.replaceAll("''", "'");
    const start = Math.max(
      rest.indexOf(`CREATE SEQUENCE ${name}\n`),
      rest.indexOf(`SEQUENCE NAME ${name}\n`),
    );
    const [, step = ''] = /INCREMENT BY (-?\d+)/.exec(rest.slice(start, start + 500))!;
    numbers.set(decoded(name), BigInt(value) + (isCalled === 'true' ? BigInt(step) : 0n));
  }
  return { rows, numbers, definitions: rest.replace(settings, '').split(/\n\n+/) };
}

async function dumpMysql({ primary }: Cluster, { database }: Place) {
  const { hostname, port, username, password } = new URL(primary.url({ database }));
  const login = [
    '--no-defaults',
    `--host=${hostname}`,
    `--port=${port}`,
    `--user=${username}`,
    '--skip-ssl',
  ];
  const form = [
    '--compact',
    '--hex-blob',
    '--skip-extended-insert',
    '--default-character-set=utf8mb4',
  ];
  const text = await run(
    'mariadb-dump',
    [...login, ...form, '--skip-lock-tables', '--max-allowed-packet=1G', database],
    {
      MYSQL_PWD: password,
    },
  );
  const { rows, numbers }: Omit<Dump, 'definitions'> = { rows: [], numbers: new Map() };
  const rest = text
    .replace(
      /^INSERT INTO (`(?:[^`]|``)*`) (?:\(.*?\) )?VALUES\s\('?([^\n]*)\n/gm,
      (_, table: string, values: string) => {
        rows.push({ table: decoded(table), text: values });
        return '';
      },
    )
    .replace(
      /^(?:SELECT|DO) SETVAL\(`(.*)`, (-?\d+), 0\);\n/gm,
      (_, name: string, next: string) => {
        numbers.set(name, BigInt(next));
        return '';
      },
    );
  const definitions = rest.split(/;\n/).map((piece) => {
    const [, table] = /^CREATE TABLE (`.*`) \([^]* AUTO_INCREMENT,/.exec(piece) ?? [];
    const counter = / AUTO_INCREMENT=(\d+)/;
    if (table) numbers.set(decoded(table), BigInt(counter.exec(piece)?.[1] ?? 1));
    return piece.replace(counter, '');
  });
  return { rows, numbers, definitions };
}

export function dump(cluster: Cluster, place: Place): Promise<Dump> {
  return cluster.type === 'postgres' ? dumpPostgres(cluster, place) : dumpMysql(cluster, place);
}
