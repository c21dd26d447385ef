// How `tenancy adopt` checks rights, creates an account and adds a tenant column on MySQL.

import type { Sql } from '../administration';
import type { Adoption, Key } from '../adoption';
import { viewDatabase } from './names';
import { identifier, literal } from './quoting';

function add({ name, columns, unique }: Key): string {
  return `ADD ${unique ? 'UNIQUE ' : ''}INDEX ${identifier(name)} (${columns.map((column) => identifier(column)).join(', ')})`;
}

function drop({ name }: Key): string {
  return `DROP INDEX ${identifier(name)}`;
}

/** What a role holds is not listed, so an account that has one gets the benefit of the doubt. */
async function hasGrant(sql: Sql, matches: (grant: string) => boolean): Promise<boolean> {
  const grants = (await sql<Record<string, string>>('SHOW GRANTS')).flatMap((row) =>
    Object.values(row),
  );
  return grants.some((grant) => !grant.includes(' ON ') || matches(grant));
}

/** How a new account logs in. MariaDB has neither setting. */
async function defaultPlugin(sql: Sql): Promise<string | undefined> {
  const rows = await sql<{ Variable_name: string; Value: string }>(
    "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('authentication_policy', 'default_authentication_plugin')",
  );
  const valueOf = (name: string) => rows.find((row) => row.Variable_name === name)?.Value;
  const [stated] = /^[*:]*(\w*)/.exec(valueOf('authentication_policy') ?? '')?.slice(1) ?? [];
  if (rows.length === 0) return undefined;
  return stated || (valueOf('default_authentication_plugin') ?? 'caching_sha2_password');
}

export const mysqlAdoption: Adoption = {
  async missingRights({ sql, ignoresCase, placement: { isolation, database } }) {
    const own = ignoresCase ? database?.toLowerCase() : database;
    const others = isolation === 'row' ? viewDatabase(database) : 'tenant\\_%';
    const reaches = await hasGrant(
      sql,
      (grant) =>
        /^GRANT (?:ALL|.*\bCREATE\b)/.test(grant) &&
        !grant.replaceAll('\\', '').includes(` ON ${identifier(own)}.`),
    );
    const [{ account = '' } = {}] = await sql<{ account?: string }>(
      'SELECT CURRENT_USER() AS account',
    );
    const grantee = account.replace(
      /^(.*)@(.*)$/,
      (_all, user: string, host: string) => `${literal(user)}@${literal(host)}`,
    );
    return reaches ? [] : [`GRANT ALL ON ${identifier(others)}.* TO ${grantee} WITH GRANT OPTION`];
  },

  // An admin that may not list accounts could not create one either.
  hasRole: ({ sql }, name) =>
    sql('SELECT 1 FROM mysql.user WHERE User = ?', [name]).then(
      (rows) => rows.length > 0,
      () => true,
    ),

  mayCreateRole: ({ sql }) =>
    hasGrant(sql, (grant) => /^GRANT (?:ALL PRIVILEGES|.*CREATE USER.*) ON \*\.\*/.test(grant)),

  // The admin's own login may work only because the server has its password in a cache.
  async loginProblem({ sql }, { password, ssl, socketPath, extra = {} }) {
    const given = { ssl, socketPath, ...extra };
    const ways = ['ssl', 'socketPath', 'serverPublicKey', 'allowPublicKeyRetrieval', 'authPlugins'];
    if (!password || Object.entries(given).some(([name, value]) => value && ways.includes(name)))
      return undefined;
    const plugin = await defaultPlugin(sql);
    return plugin?.includes('sha2')
      ? `the server gives a new account ${plugin}, which needs TLS or the server's public key. Add sslMode=REQUIRED or serverRSAPublicKeyFile to url, or allowPublicKeyRetrieval=true on a network that you trust`
      : undefined;
  },

  createRole: (name, password) =>
    `CREATE USER ${literal(name)}@'%'${password ? ` IDENTIFIED BY ${password}` : ''}`,

  // The server rewrites this statement in its logs, and takes no hex in it.
  password: (text) => `'${text.replace(/['\\]/g, '$&$&')}'`,

  // One statement for each table, since each commits.
  addColumn({ table, column, definition, dropped, ...keys }) {
    const added = [...keys.added, ...keys.forForeignKeys];
    const alter = (...clauses: string[]) => [
      `ALTER TABLE ${identifier(table)} ${clauses.join(', ')}`,
    ];
    return {
      up: alter(`ADD ${identifier(column)} ${definition}`, ...dropped.map(drop), ...added.map(add)),
      down: alter(...added.map(drop), `DROP COLUMN ${identifier(column)}`, ...dropped.map(add)),
    };
  },
};
