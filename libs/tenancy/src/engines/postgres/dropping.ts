// Drops a tenant's database or schema on PostgreSQL, as a role that need not be a superuser. Each
// wait is bounded, and a failure leaves all as it was.

import { Logger } from '@nestjs/common';
import type { QueryRunner } from 'typeorm';
import { TenancyError } from '../../errors';
import { type AdminSession, DROP_WAIT_SECONDS, type Sql } from '../administration';
import { driverErrorOf } from '../engine';
import { installedExtensions } from './forwarders';
import { whenUnlocked } from './locking';
import { SUPPORT_SCHEMA } from './names';
import { identifier } from './quoting';

const DENIED = '42501';
const IN_USE = '55006';
// In each, the server keeps new connections out, and waits 5 s for the others to end.
const ATTEMPTS = DROP_WAIT_SECONDS / 5;

const CONNECTIONS = `pg_stat_activity JOIN pg_roles r ON r.oid = usesysid WHERE datname = $1`;
const END_CONNECTIONS = `SELECT pg_terminate_backend(pid) FROM ${CONNECTIONS}
  AND NOT rolsuper AND (pg_has_role(usesysid, 'USAGE') OR pg_has_role('pg_signal_backend', 'USAGE'))`;

export async function dropDatabase(
  runner: QueryRunner,
  name: string,
  asRuntimeRole: Sql,
): Promise<void> {
  const sql: Sql = (text, values) => runner.query(text, values);
  const drop = `DROP DATABASE IF EXISTS ${identifier(name)}`;
  const succeeds = (statement: string, refusals: string[]) =>
    sql(statement).then(
      () => true,
      (error: unknown) => {
        if (refusals.includes(driverErrorOf(error).code ?? '')) return false;
        throw error;
      },
    );
  // FORCE ends no connection unless the admin role may end them all.
  if (await succeeds(`${drop} WITH (FORCE)`, [DENIED, IN_USE])) return;
  const [stranger] = await sql(
    "SELECT FROM pg_database WHERE datname = $1 AND NOT pg_has_role(datdba, 'USAGE')",
    [name],
  );
  if (stranger) {
    throw new Error(
      `The database "${name}" was not dropped, because the admin role does not own it. Make it the owner, and try again`,
    );
  }
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    // Each role may end its own. If it cannot, they may still end by themselves.
    for (const as of [sql, asRuntimeRole]) await as(END_CONNECTIONS, [name]).catch(() => undefined);
    if (await succeeds(drop, [IN_USE])) return;
  }
  const roles = await sql<{ name: string }>(`SELECT DISTINCT rolname AS name FROM ${CONNECTIONS}`, [
    name,
  ]);
  // What is left may be no connection, such as a prepared transaction. The server names that.
  if (roles.length === 0) return void (await sql(drop));
  throw new Error(
    `The database "${name}" was not dropped, because the admin role may not end the connections of ${roles.map((role) => identifier(role.name)).join(' and ')} to it. End them, and try again`,
  );
}

/**
 * What may go with a schema: its objects, their parts, casts of its types, and views. A view's rule
 * stands for the view.
 */
const DROPPED = `WITH RECURSIVE dropped (classid, objid) AS (
  SELECT 'pg_namespace'::regclass::oid, to_regnamespace($1)::oid
  UNION
  SELECT CASE WHEN ev_class IS NULL THEN d.classid ELSE 'pg_class'::regclass::oid END, coalesce(ev_class, d.objid)
  FROM dropped JOIN pg_depend d ON (d.refclassid, d.refobjid) = (dropped.classid, dropped.objid)
  LEFT JOIN pg_rewrite r ON d.classid = 'pg_rewrite'::regclass AND r.oid = d.objid AND rulename = '_RETURN' AND deptype = 'n'
  WHERE deptype <> 'n' OR ev_class IS NOT NULL OR d.refclassid = 'pg_namespace'::regclass
    OR (d.classid = 'pg_cast'::regclass AND d.refclassid = 'pg_type'::regclass))`;

export async function requireNoDependents(admin: AdminSession): Promise<void> {
  const { sql, placement } = admin;
  const { schema, isolation } = placement;
  if (isolation !== 'schema') return;
  const extension = (await installedExtensions(admin)).find((each) => each.schema === schema);
  if (extension) {
    throw new TenancyError(
      'ISOLATION_UNSAFE',
      `The schema "${schema}" holds the extension ${extension.name}, which other tenants would lose with it. First run: ALTER EXTENSION ${identifier(extension.name)} SET SCHEMA ${SUPPORT_SCHEMA}`,
    );
  }
  const [other] = await sql<{ type: string; name: string; table: string | null }>(
    `${DROPPED}
     SELECT o.type, o.identity AS name, (SELECT c.oid::regclass::text FROM pg_depend up JOIN pg_class c ON c.oid = up.refobjid
       WHERE (up.classid, up.objid) = (d.classid, d.objid) AND up.refclassid = 'pg_class'::regclass AND up.deptype = 'a' LIMIT 1) AS table
     FROM (SELECT d.classid, d.objid FROM dropped JOIN pg_depend d ON (d.refclassid, d.refobjid) = (dropped.classid, dropped.objid)
       EXCEPT SELECT * FROM dropped LIMIT 1) d, pg_identify_object(d.classid, d.objid, 0) o`,
    [identifier(schema)],
  );
  if (other) {
    const subject = other.table ? `table ${other.table}` : `${other.type} ${other.name}`;
    throw new TenancyError(
      'TENANT_INVALID',
      `The ${subject} refers to a table, or uses a type, a sequence or a function, of the schema "${schema}", and all or part of it would be dropped with it. Drop or change that first.`,
    );
  }
}

export async function dropSchema(admin: AdminSession): Promise<void> {
  const { sql } = admin;
  const { schema } = admin.placement;
  await requireNoDependents(admin);
  const views = await sql<{ name: string }>(
    `${DROPPED}
     SELECT v.oid::regclass::text AS name FROM dropped JOIN pg_class v ON classid = 'pg_class'::regclass AND v.oid = objid
     WHERE relkind IN ('v', 'm') AND relnamespace <> to_regnamespace($1)`,
    [identifier(schema)],
  );
  const drop = `DROP SCHEMA IF EXISTS ${identifier(schema)} CASCADE`;
  await whenUnlocked(sql, `The schema "${schema}"`, [drop], DROP_WAIT_SECONDS);
  for (const { name } of views)
    new Logger('Tenancy').warn(`The view ${name} read the schema "${schema}", and went with it.`);
}
