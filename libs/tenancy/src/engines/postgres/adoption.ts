// How `tenancy adopt` checks rights, creates a role and adds a tenant column on PostgreSQL.

import { createHash, createHmac, pbkdf2Sync, randomBytes } from 'node:crypto';
import type { Adoption, Key } from '../adoption';
import { identifier, literal } from './quoting';

const SCRAM_ITERATIONS = 4096;

function create(table: string, { name, columns, unique, isConstraint, where }: Key): string {
  const list = columns.map((column) => identifier(column)).join(', ');
  if (isConstraint)
    return `ALTER TABLE ${table} ADD CONSTRAINT ${identifier(name)} UNIQUE (${list})`;
  return `CREATE ${unique ? 'UNIQUE ' : ''}INDEX ${identifier(name)} ON ${table} (${list})${where ? ` WHERE ${where}` : ''}`;
}

function drop(table: string, { name, isConstraint }: Key): string {
  return `${isConstraint ? `ALTER TABLE ${table} DROP CONSTRAINT` : 'DROP INDEX'} ${identifier(name)}`;
}

export const postgresAdoption: Adoption = {
  async missingRights({ sql, placement, layout }) {
    const rows = await sql<{ fix: string }>(
      `SELECT format('ALTER ROLE %I CREATEDB', rolname) AS fix FROM pg_roles
       WHERE $1 = 'database' AND rolname = current_user AND NOT rolcreatedb AND NOT rolsuper
       UNION ALL SELECT format('GRANT CREATE ON DATABASE %I TO %I', current_database(), current_user)
       WHERE $1 = 'schema' AND NOT has_database_privilege(current_database(), 'CREATE')
       UNION ALL SELECT format('ALTER TABLE %s OWNER TO %I', oid::regclass, current_user) FROM pg_class
       WHERE relnamespace = to_regnamespace($2) AND relname = ANY($3) AND NOT pg_has_role(relowner, 'USAGE')`,
      [
        placement.isolation,
        identifier(placement.schema),
        layout.tenantTables.map(({ name }) => name),
      ],
    );
    return rows.map(({ fix }) => fix);
  },

  hasRole: async ({ sql }, name) =>
    (await sql('SELECT FROM pg_roles WHERE rolname = $1', [name])).length > 0,

  mayCreateRole: async ({ sql }) =>
    (await sql('SELECT FROM pg_roles WHERE rolname = current_user AND (rolsuper OR rolcreaterole)'))
      .length > 0,

  createRole: (name, password) =>
    `CREATE ROLE ${identifier(name)} LOGIN${password ? ` PASSWORD ${password}` : ''}`,

  // The verifier of RFC 5802, as the server would store it. The server may log its statements.
  password(text) {
    const salt = randomBytes(16);
    const salted = pbkdf2Sync(text.normalize('NFKC'), salt, SCRAM_ITERATIONS, 32, 'sha256');
    const keyFor = (party: string) => createHmac('sha256', salted).update(`${party} Key`).digest();
    const stored = createHash('sha256').update(keyFor('Client')).digest('base64');
    return literal(
      `SCRAM-SHA-256$${SCRAM_ITERATIONS}:${salt.toString('base64')}$${stored}:${keyFor('Server').toString('base64')}`,
    );
  },

  addColumn({ table: name, column, definition, added, dropped }) {
    const table = identifier(name);
    return {
      up: [
        `ALTER TABLE ${table} ADD ${identifier(column)} ${definition}`,
        ...dropped.map((key) => drop(table, key)),
        ...added.map((key) => create(table, key)),
      ],
      // The column takes its keys along.
      down: [
        `ALTER TABLE ${table} DROP COLUMN ${identifier(column)}`,
        ...dropped.map((key) => create(table, key)),
      ],
    };
  },
};
