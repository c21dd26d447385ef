// Finds the routines beside row tenants' tables that run as a role which no policy binds, and read
// those tables. It reads their text, so it does not see a name that is put together at run time.

import type { CatalogReader } from '../administration';
import { POSTGRES } from '../dialect';
import { captures, means, NAME } from '../sql-names';
import { TENANT_SETTING } from './names';
import { identifier } from './quoting';

/** An insert is left out: it gives its row to the current tenant. */
const READS = String.raw`\b(?:from|join|update|using|merge\s+into)[\s(]+(?:only\s+)?(?:(${NAME})\s*\.\s*)?(${NAME})`;

export async function routineProblems({
  sql,
  placement,
  layout,
}: CatalogReader): Promise<string[]> {
  // A trigger fires whether or not its function is granted.
  const routines = await sql<{ name: string; owner: string; body: string }>(
    `SELECT p.oid::regprocedure::text AS name, rolname AS owner, coalesce(pg_get_function_sqlbody(p.oid), prosrc) AS body
     FROM pg_proc p JOIN pg_roles r ON r.oid = proowner
     WHERE pronamespace = to_regnamespace($1) AND prosecdef AND (rolsuper OR rolbypassrls)
       AND (prorettype = 'trigger'::regtype OR has_function_privilege(p.oid, 'EXECUTE'))
       AND NOT EXISTS (SELECT FROM unnest(proconfig) setting WHERE setting ~* '^row_security=(off|false)$')
       AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid) = (p.tableoid, p.oid) AND deptype = 'e')`,
    [identifier(placement.schema)],
  );
  const tables = [
    ...layout.tenantTables.map(({ name }) => name),
    ...layout.tenantViews.map(({ tableName }) => tableName),
  ];
  return routines.flatMap(({ name, owner, body }) => {
    // One that reads the tenant's setting filters by itself.
    if (body.includes(TENANT_SETTING)) return [];
    const read = captures(READS, POSTGRES.runnable(body)).flatMap(([schema, table = '']) =>
      !schema || means(schema, placement.schema ?? '') ? table : [],
    );
    const table = tables.find((each) => read.some((written) => means(written, each)));
    return table
      ? `the routine ${name} runs as "${owner}", so it reaches every tenant's rows of "${table}". Run: ALTER ROUTINE ${name} SECURITY INVOKER. If it is meant to, run: ALTER ROUTINE ${name} SET row_security = off`
      : [];
  });
}
