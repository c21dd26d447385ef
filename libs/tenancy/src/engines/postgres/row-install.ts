// Brings PostgreSQL's policies, triggers and grants up to the entities. It locks only the tables
// that lack something, and removes nothing that another release may rely on.

import type { AdminSession } from '../administration';
import { isBroken } from '../guards';
import { DML } from './administration';
import { changeTable, unlessItFails } from './locking';
import { identifier } from './quoting';
import {
  bypassingViews,
  columnsByTable,
  type PresentTable,
  presentTables,
  tablesIn,
  type TableState,
  unmappedTenantTables,
} from './row-catalog';
import { ADMIN_POLICY, adminPolicy, POLICY, REPORTING_POLICY } from './row-policies';

/** Alters one table of the placement. */
export function alter({ sql }: AdminSession, table: string, statements: string[]): Promise<void> {
  // A table with deferred checks pending cannot be altered.
  const settled = statements.length > 0 ? ['SET CONSTRAINTS ALL IMMEDIATE', ...statements] : [];
  return changeTable(sql, table, settled);
}

/** Statements that let the admin role see all rows of a table, unless it does already. */
export async function admitting(admin: AdminSession, state: TableState): Promise<string[]> {
  if (state.admitsAdmin) return [];
  // Unlike a role's name, pg_database_owner holds in a copy that is restored without owners.
  const [owns] = await admin.sql("SELECT WHERE pg_has_role('pg_database_owner', 'USAGE')");
  const role = owns ? 'pg_database_owner' : 'CURRENT_USER';
  const [isAdmin = '', ...policy] = adminPolicy(admin.placement.schema, state.name, role);
  return [unlessItFails(isAdmin, 'duplicate_function OR unique_violation'), ...policy];
}

/** Gives the admin policy to each protected table that lacks it, one table at a time. */
export async function admitAdmin(admin: AdminSession): Promise<void> {
  for (const state of await tablesIn(admin.sql, admin.placement)) {
    if (state.owned && state.policies.includes(POLICY))
      await alter(admin, state.name, await admitting(admin, state));
  }
}

export function dropGuard({ placement }: AdminSession, name: string): string {
  return `DROP FUNCTION IF EXISTS ${identifier(placement.schema, name)} CASCADE`;
}

function isProtected({ triggers, column, state }: PresentTable): boolean {
  return (
    state.forced &&
    state.intact &&
    triggers.every((name) => state.triggers.includes(name)) &&
    (column === undefined || state.filled.includes(column))
  );
}

function reporting({ placement, reportingRole }: AdminSession, state: TableState): string[] {
  if (!reportingRole || state.reporters.some((role) => identifier(role) === reportingRole))
    return [];
  const policy = `${REPORTING_POLICY} ON ${identifier(placement.schema, state.name)}`;
  return [
    `DROP POLICY IF EXISTS ${policy}`,
    `CREATE POLICY ${policy} FOR SELECT TO ${reportingRole} USING (true)`,
  ];
}

/** @param isOlder A newer release has migrated the tables, so what is whole stays as it is. */
export async function protectTables(admin: AdminSession, isOlder = false): Promise<void> {
  const { sql, placement, layout } = admin;
  const states = await tablesIn(sql, placement);
  const columns = columnsByTable(states);
  for (const { name: table, guards, owned } of states) {
    const broken = guards.filter(({ body }) =>
      isBroken({ table, body }, columns, placement.schema),
    );
    const drops = broken.map(({ name }) => dropGuard(admin, name));
    if (owned) await alter(admin, table, drops);
    for (const { name } of broken) forgetTrigger(states, name);
  }
  for (const table of presentTables(states, placement, layout)) {
    const { name, state, version, statements } = table;
    const isCurrent = isProtected(table) && (isOlder || state.version === version);
    const changes = [...(isCurrent ? [] : statements), ...reporting(admin, state)];
    if (changes.length > 0 || state.owned)
      await alter(admin, name, [...changes, ...(await admitting(admin, state))]);
  }
}

function forgetTrigger(states: TableState[], name: string): void {
  for (const state of states) state.triggers = state.triggers.filter((each) => each !== name);
}

/** Whether any tenant could use a table: it has no row security, or a policy that admits rows. */
function isUsable({ enabled, intact, policies }: TableState): boolean {
  const library = [POLICY, ADMIN_POLICY, REPORTING_POLICY];
  return !enabled || intact || policies.some((name) => !library.includes(name));
}

/**
 * Makes views obey the policies, and grants what the roles lack. A table that holds tenants' rows
 * and has no policy is left out, as is every view that would read past a policy.
 */
export async function grantTables(admin: AdminSession): Promise<void> {
  const { sql, placement, layout, runtimeRole, reportingRole } = admin;
  const states = await tablesIn(sql, placement);
  const withheld = [
    ...unmappedTenantTables(states, layout),
    ...states.filter(
      ({ name, partitionOf, enabled }) => !enabled && layout.isTenantTable(partitionOf ?? name),
    ),
    ...states.filter((state) => !isUsable(state)),
  ].map(({ name }) => identifier(placement.schema, name));
  const closed = [...withheld];
  for (const view of await bypassingViews(sql, { withheld, reader: runtimeRole })) {
    const { name, schema, materialized, owned, readable } = view;
    if (materialized || !owned) closed.push(name);
    if (!owned || (schema !== placement.schema && !readable)) continue;
    if (!materialized)
      await alter(admin, name, [`ALTER VIEW ${name} SET (security_invoker = true)`]);
    else if (runtimeRole && readable) await sql(`REVOKE ALL ON ${name} FROM ${runtimeRole}`);
  }
  if (runtimeRole) await grant(admin, runtimeRole, DML, closed);
  if (reportingRole) await grant(admin, reportingRole, 'SELECT', []);
}

async function grant(
  { sql, placement }: AdminSession,
  role: string,
  privileges: string,
  except: string[],
): Promise<void> {
  const schema = identifier(placement.schema);
  const lacking = await sql<{ statement: string }>(
    `SELECT format('GRANT USAGE ON SCHEMA %s', $1::text) AS statement
     WHERE NOT has_schema_privilege($2::regrole, $1::text::regnamespace::oid, 'USAGE')
     UNION ALL
     SELECT format('GRANT %s ON %s', array_to_string(wanted, ', '), c.oid::regclass)
     FROM pg_class c, string_to_array(CASE relkind WHEN 'S' THEN 'USAGE, SELECT' ELSE $3 END, ', ') wanted
     WHERE relnamespace = $1::text::regnamespace AND relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
       AND pg_has_role(relowner, 'USAGE') AND c.oid <> ALL($4::regclass[])
       AND EXISTS (SELECT FROM unnest(wanted) privilege WHERE NOT CASE relkind
         WHEN 'S' THEN has_sequence_privilege($2::regrole, c.oid, privilege)
         ELSE has_table_privilege($2::regrole, c.oid, privilege) END)`,
    [schema, role, privileges, except],
  );
  await sql(lacking.map(({ statement }) => `${statement} TO ${role}`).join(';'));
}
