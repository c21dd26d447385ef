// Finds the views over row tenants' tables that do not read with the rights of whoever asks:
// materialized ones, and those without `security_invoker`. It changes nothing.

import type { CatalogReader } from '../administration';
import { isAppsOwn } from './grants';
import { identifier } from './quoting';
import { POLICY } from './row-policies';

export interface ViewState {
  /** With its schema, and quoted. */
  name: string;
  /** Its name alone, if it is in the placement's schema. */
  localName: string | null;
  materialized: boolean;
  /** It can show other tenants' rows. It cannot if the policies bind the owners that it reads as. */
  bypasses: boolean;
  /** The runtime role may read or write it. */
  reachable: boolean;
  /** A third role may read it and not its tables, and so would lose it to `security_invoker`. */
  servesOthers: boolean;
  /** The role that asks may alter it. With `isApps`, it is the app's too. */
  owned: boolean;
  isApps: boolean;
}

const IS_INVOKER = `EXISTS (SELECT FROM pg_options_to_table(c.reloptions)
  WHERE option_name = 'security_invoker' AND option_value::boolean)`;

const OWNER_SEES_ALL = `(SELECT rolsuper OR rolbypassrls FROM pg_roles WHERE oid = c.relowner)
  OR EXISTS (SELECT FROM pg_policy, unnest(polroles) role WHERE polrelid = exposed.oid
    AND polpermissive AND polname <> '${POLICY}' AND (role = 0 OR pg_has_role(c.relowner, role, 'USAGE')))`;

export const READS = `(SELECT ev_class AS reader, refobjid AS source FROM pg_depend
  JOIN pg_rewrite r ON r.oid = objid AND classid = 'pg_rewrite'::regclass
  WHERE refclassid = 'pg_class'::regclass AND refobjid <> ev_class)`;

/**
 * @param withheld The placement's tables that hold tenants' rows, and have no usable policy.
 * @param runtimeRole If it is not the role that asks.
 */
export function viewsOverTenants(
  { sql, placement, layout }: CatalogReader,
  { withheld = [], runtimeRole }: { withheld?: string[]; runtimeRole?: string } = {},
): Promise<ViewState[]> {
  return sql(
    `WITH RECURSIVE exposed(oid, bypasses) AS (
       SELECT polrelid, NOT (relrowsecurity AND relforcerowsecurity)
       FROM pg_policy JOIN pg_class c ON c.oid = polrelid WHERE polname = '${POLICY}'
       UNION SELECT oid, true FROM pg_class WHERE relnamespace = to_regnamespace($1) AND relname = ANY($2)
       UNION SELECT c.oid, bypasses OR relkind = 'm' OR NOT ${IS_INVOKER} AND (${OWNER_SEES_ALL})
       FROM exposed JOIN ${READS} reads ON source = exposed.oid JOIN pg_class c ON c.oid = reader)
     SELECT format('%s.%I', relnamespace::regnamespace, relname) AS name,
       CASE WHEN relnamespace = to_regnamespace($1) THEN relname END AS "localName",
       relkind = 'm' AS materialized, bypasses,
       (has_any_column_privilege(runtime, c.oid, 'SELECT, INSERT, UPDATE') OR has_table_privilege(runtime, c.oid, 'DELETE'))
         -- Through another view, it takes no right on the schema.
         AND (has_schema_privilege(runtime, relnamespace, 'USAGE') OR relnamespace = to_regnamespace($1)
           OR EXISTS (SELECT FROM ${READS} reads JOIN pg_class above ON above.oid = reader
             WHERE source = c.oid AND has_schema_privilege(runtime, above.relnamespace, 'USAGE'))) AS reachable,
       EXISTS (SELECT FROM aclexplode(relacl), ${READS} reads
         WHERE reader = c.oid AND grantee NOT IN (0, runtime, relowner)
           AND NOT has_table_privilege(grantee, source, 'SELECT')) AS "servesOthers",
       pg_has_role(relowner, 'USAGE') AS owned, ${isAppsOwn(layout)} AS "isApps"
     FROM (SELECT oid, bool_or(bypasses) AS bypasses FROM exposed GROUP BY oid) found
     JOIN pg_class c ON c.oid = found.oid
     CROSS JOIN (SELECT coalesce($3, quote_ident(current_user))::regrole::oid AS runtime) role
     WHERE relkind = 'm' OR relkind = 'v' AND NOT ${IS_INVOKER}`,
    [identifier(placement.schema), withheld, runtimeRole],
  );
}
