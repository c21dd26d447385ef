// Brings PostgreSQL's policies, triggers and grants up to the entities. It locks only the tables
// that lack something, and removes nothing that another release may rely on.

import type { AdminSession } from '../administration';
import { isBroken } from '../guards';
import { refuseCitusTables } from './citus';
import { DML, grant } from './grants';
import { changeTable, unlessItFails } from './locking';
import { identifier } from './quoting';
import { reportingCondition } from './report';
import {
  columnsByTable,
  type PresentTable,
  presentTables,
  tablesIn,
  type TableState,
  unmappedTenantTables,
} from './row-catalog';
import {
  ADMIN_POLICY,
  adminPolicy,
  IS_ADMIN_BODY,
  isAdminFunction,
  POLICY,
  REPORTING_POLICY,
} from './row-policies';
import { viewsOverTenants } from './row-views';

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
  for (const state of await tablesIn(admin)) {
    if (state.owned && state.policies.includes(POLICY))
      await alter(admin, state.name, await admitting(admin, state));
  }
}

async function updateIsAdmin({ sql, placement: { schema } }: AdminSession): Promise<void> {
  const outdated = await sql(
    `SELECT FROM pg_proc WHERE proname = 'tenancy_is_admin' AND pronamespace = to_regnamespace($1)
       AND prosrc <> $2 AND pg_has_role(proowner, 'USAGE') AND has_schema_privilege(pronamespace, 'CREATE')`,
    [identifier(schema), IS_ADMIN_BODY],
  );
  if (outdated.length > 0) await sql(`CREATE OR REPLACE ${isAdminFunction(schema)}`);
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

/** @param column The table's tenant column. */
function reporting(
  { placement, reportingRole }: AdminSession,
  state: TableState,
  column?: string,
): string[] {
  if (!reportingRole || state.reporters.some((role) => identifier(role) === reportingRole))
    return [];
  const policy = `${REPORTING_POLICY} ON ${identifier(placement.schema, state.name)}`;
  return [
    `DROP POLICY IF EXISTS ${policy}`,
    `CREATE POLICY ${policy} FOR SELECT TO ${reportingRole} USING (${reportingCondition(placement.schema, column)})`,
  ];
}

/** @param isOlder A newer release has migrated the tables, so what is whole stays as it is. */
export async function protectTables(admin: AdminSession, isOlder = false): Promise<void> {
  const { placement, layout } = admin;
  await refuseCitusTables(admin);
  if (!isOlder) await updateIsAdmin(admin);
  const states = await tablesIn(admin);
  const columns = columnsByTable(states);
  for (const { name: table, guards, owned } of states) {
    const broken = guards.filter(({ body }) =>
      isBroken({ table, body }, columns, placement.schema),
    );
    const drops = broken.map(({ name }) => dropGuard(admin, name));
    if (owned) await alter(admin, table, drops);
    for (const { name } of broken) forgetTrigger(states, name);
  }
  const present = presentTables(states, placement, layout);
  // A table whose entity is retired, or is another service's, keeps its policies.
  for (const state of states) {
    const isMapped = present.some(({ name }) => name === state.name);
    if (!isMapped && state.owned && state.policies.includes(REPORTING_POLICY))
      await alter(
        admin,
        state.name,
        state.reporters.length > 0 ? [] : reporting(admin, state, state.filled[0]),
      );
  }
  for (const table of present) {
    const { name, state, version, statements, column } = table;
    const isCurrent = isProtected(table) && (isOlder || state.version === version);
    const changes = [...(isCurrent ? [] : statements), ...reporting(admin, state, column)];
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
 * and has no policy is left out, as is every view that would read past a policy. A view that is not
 * the app's changes only if the runtime role could reach other tenants' rows through it.
 */
export async function grantTables(admin: AdminSession): Promise<void> {
  const { sql, layout, runtimeRole, reportingRole } = admin;
  const states = await tablesIn(admin);
  const withheld = [
    ...unmappedTenantTables(states, layout),
    ...states.filter(
      ({ name, partitionOf, enabled }) => !enabled && layout.isTenantTable(partitionOf ?? name),
    ),
    ...states.filter((state) => !isUsable(state)),
  ].map(({ name }) => name);
  const closed = [...withheld];
  for (const view of await viewsOverTenants(admin, { withheld, runtimeRole })) {
    const { name, localName, materialized, reachable } = view;
    const isEntity = layout.tenantViews.some(({ tableName }) => tableName === localName);
    const isForApp = localName && view.isApps && (isEntity || reachable || !view.servesOthers);
    const changes = isForApp || (view.owned && view.bypasses && reachable);
    if (localName && (materialized || !changes)) closed.push(localName);
    if (!changes) continue;
    if (!materialized)
      await alter(admin, name, [`ALTER VIEW ${name} SET (security_invoker = true)`]);
    else if (runtimeRole && reachable) await sql(`REVOKE ALL ON ${name} FROM ${runtimeRole}`);
  }
  if (runtimeRole) await grant(admin, runtimeRole, DML, closed);
  if (reportingRole) await grantReporting(admin, reportingRole, states);
}

/** A table of tenants' rows that has no policy would show a report the old rows of a moved tenant. */
async function grantReporting(
  admin: AdminSession,
  role: string,
  states: TableState[],
): Promise<void> {
  const { sql, placement, layout } = admin;
  const withheld = unmappedTenantTables(states, layout).flatMap(({ name, isApps }) =>
    isApps ? name : [],
  );
  await grant(admin, role, 'SELECT', withheld);
  if (withheld.length === 0) return;
  const granted = await sql<{ name: string }>(
    `SELECT name FROM unnest($1::text[]) name WHERE has_table_privilege($2::regrole, name, 'SELECT')`,
    [withheld.map((name) => identifier(placement.schema, name)), role],
  );
  await sql(granted.map(({ name }) => `REVOKE SELECT ON ${name} FROM ${role}`).join(';'));
}
