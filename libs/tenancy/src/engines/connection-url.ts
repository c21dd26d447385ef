// Parses a connection URL into TypeORM's options, with the dialect in url/ for the driver's type.
// An unknown parameter is refused, and no error repeats the URL, which may hold a password.

import { defined } from '../defined';
import { TenancyError } from '../errors';
import { mssqlOptions } from './url/mssql-url';
import { mysqlOptions } from './url/mysql-url';
import { postgresOptions } from './url/postgres-url';
import { refuseSeveralHosts, type ServerUrl, splitServerUrl } from './url/server-url';
import { SQLITE_TYPES, sqliteOptions } from './url/sqlite-url';
import { type UrlOptions, UrlProblem } from './url/url-options';

export type { UrlOptions };

interface Dialect {
  types: string[];
  schemes: string[];
  jdbcSchemes: string[];
  options: (url: ServerUrl) => UrlOptions;
}

const FAILS_OVER = ['postgres', 'mysql', 'mariadb'];

const DIALECTS: readonly Dialect[] = [
  {
    types: ['postgres', 'cockroachdb'],
    schemes: ['postgres', 'postgresql', 'cockroachdb'],
    jdbcSchemes: ['postgresql'],
    options: postgresOptions,
  },
  {
    types: ['mysql', 'mariadb'],
    schemes: ['mysql', 'mariadb', 'mysql2'],
    jdbcSchemes: ['mysql', 'mariadb'],
    options: mysqlOptions,
  },
  {
    types: ['mssql'],
    schemes: ['mssql', 'sqlserver'],
    jdbcSchemes: ['sqlserver'],
    options: mssqlOptions,
  },
  {
    types: ['oracle'],
    schemes: ['oracle'],
    jdbcSchemes: [],
    // Oracle's driver connects by service name, and ignores `database`.
    options: ({ address }) => ({ ...address, serviceName: address.database }),
  },
  {
    types: ['sap'],
    schemes: ['sap', 'hana', 'hdb'],
    jdbcSchemes: [],
    options: ({ address }) => address,
  },
];

/** The TypeORM options that a native or JDBC URL states. `path` names the option in errors. */
export function parseUrl(type: string, url: string, path: string): UrlOptions {
  try {
    const text = url.trim();
    if (/\p{Cc}/u.test(text)) throw new UrlProblem('holds a control character. Remove it.');
    return defined(SQLITE_TYPES.includes(type) ? sqliteOptions(text) : serverOptions(type, text));
  } catch (error) {
    if (!(error instanceof UrlProblem)) throw error;
    throw new TenancyError('OPTIONS_INVALID', `${path} ${error.message}`);
  }
}

function serverOptions(type: string, text: string): UrlOptions {
  const dialect = DIALECTS.find(({ types }) => types.includes(type)) ?? genericDialect(type);
  const prefixes = [
    ...dialect.schemes.map((scheme) => `${scheme}://`),
    ...dialect.jdbcSchemes.map((scheme) => `jdbc:${scheme}://`),
  ];
  if (/^jdbc:\w+:(loadbalance|replication|sequential|failover|aurora):/i.test(text)) {
    throw new UrlProblem(
      'has a JDBC multi-host mode. Leave the mode out: of a plain list of hosts, the one that takes writes is used. List those for reads in replicas.',
    );
  }
  if (!prefixes.some((prefix) => text.toLowerCase().startsWith(prefix))) {
    throw new UrlProblem(
      `is not a URL for the type "${type}". Start it with ${prefixes.join(' or ')}, or change the type.`,
    );
  }
  const url = splitServerUrl(text);
  const options = dialect.options(url);
  if ((options.hosts ?? url.address.hosts) && !FAILS_OVER.includes(type)) refuseSeveralHosts();
  url.parameters.refuseUnread();
  return options;
}

function genericDialect(type: string): Dialect {
  return { types: [type], schemes: [type], jdbcSchemes: [], options: ({ address }) => address };
}
