// Finds what would defeat row isolation on PostgreSQL, such as a role that bypasses policies or a
// table without one. It only reads, and each problem says how to fix it.

import { type CatalogReader, REINSTALL } from '../administration';
import { citusProblems } from './citus';
import { presentTables, tablesIn, type TableState } from './row-catalog';
import { ADMIN_POLICY, POLICY, type ProtectedTable, REPORTING_POLICY } from './row-policies';
import { routineProblems } from './row-routines';
import { viewsOverTenants } from './row-views';

function protectionProblem(
  { name, triggers }: ProtectedTable,
  state: TableState,
): string | undefined {
  if (!state.forced || !state.policies.includes(POLICY)) {
    return `the table "${name}" has no forced row-level-security policy. ${REINSTALL}`;
  }
  if (!state.intact) return `the policy "${POLICY}" on "${name}" was altered. ${REINSTALL}`;
  const foreign = state.policies.find((p) => ![POLICY, ADMIN_POLICY, REPORTING_POLICY].includes(p));
  if (foreign) {
    return `the policy "${foreign}" on "${name}" is permissive, so it can admit other tenants' rows. Create it AS RESTRICTIVE`;
  }
  const missing = triggers.find((trigger) => !state.triggers.includes(trigger));
  return missing && `the trigger "${missing}" on "${name}" is missing or disabled. ${REINSTALL}`;
}

export async function roleProblems({ sql }: CatalogReader): Promise<string[]> {
  const roles = await sql<{ name: string; superuser: boolean }>(
    'SELECT rolname AS name, rolsuper AS superuser FROM pg_roles WHERE rolname = current_user AND (rolsuper OR rolbypassrls)',
  );
  return roles.map(
    ({ name, superuser }) =>
      `the role "${name}" ${superuser ? 'is a superuser' : 'has BYPASSRLS'}, so row policies do not bind it. Put a role with neither SUPERUSER nor BYPASSRLS in url, and this one in adminUrl`,
  );
}

export async function tableProblems(runtime: CatalogReader): Promise<string[]> {
  const { sql, placement, layout } = runtime;
  const ofCitus = await citusProblems(runtime);
  if (ofCitus.length > 0) return ofCitus;
  const states = await tablesIn(runtime);
  const present = new Map(presentTables(states, placement, layout).map((t) => [t.name, t]));
  const shared = new Set([...layout.shared].map(({ tableName }) => tableName));
  const tenantColumns = new Set(layout.tenantTables.map(({ column }) => column?.name));
  const reportsOnAll = await sql<{ name: string }>(
    `SELECT relname AS name FROM pg_policy JOIN pg_class c ON c.oid = polrelid, unnest(polroles) r
       WHERE polname = '${REPORTING_POLICY}' AND (r = 0 OR pg_has_role(r, 'USAGE'))`,
  );
  const problems = reportsOnAll.map(
    ({ name }) =>
      `the runtime role has the reporting role's rights on "${name}". Use unrelated roles`,
  );
  for (const state of states) {
    const { name, forced, columns, readable } = state;
    const table = present.get(name);
    const holdsTenants = !shared.has(name) && columns.some((column) => tenantColumns.has(column));
    if (table) {
      // A partition added since the last install is harmless until the role is granted it.
      const problem = (readable || !state.partitionOf) && protectionProblem(table, state);
      if (problem) problems.push(problem);
    } else if (layout.tenantTables.some((candidate) => candidate.name === name)) {
      problems.push(
        `the table "${name}" lacks a column that says whose its rows are. Add it in a migration`,
      );
    } else if (holdsTenants && readable && !forced) {
      problems.push(
        `the table "${name}" has a tenant column, but is no entity's and has no policy. Map it to an entity, or give it forced row-level security of its own`,
      );
    }
  }
  for (const { name, materialized, bypasses, reachable } of await viewsOverTenants(runtime)) {
    if (!bypasses || !reachable) continue;
    problems.push(
      materialized
        ? `the materialized view ${name} holds every tenant's rows. Revoke it from the runtime role, or make it a plain view`
        : `the view ${name} bypasses the policies. Run: ALTER VIEW ${name} SET (security_invoker = true). Or revoke it from the runtime role`,
    );
  }
  return [...problems, ...(await routineProblems(runtime))];
}
