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
