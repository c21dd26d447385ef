// Grants a role what it lacks on the app's tables, views and sequences. Those of an extension or of
// another role are not the library's to grant, even if the admin role could.

import type { AdminSession } from '../administration';
import type { EntityLayout } from '../entity-layout';
import { identifier, literal } from './quoting';

export const DML = 'SELECT, INSERT, UPDATE, DELETE';

/** The condition that the `pg_class` row `c` belongs to an extension. */
export const OF_EXTENSION = `EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')`;

/**
 * The condition that the `pg_class` row `c` is the app's, and that the role that asks may alter it.
 * The app's roles are that one, and the owners of the database and of the entities' tables.
 */
export function isAppsOwn({ dataSource }: EntityLayout): string {
  const tables = [
    ...dataSource.entityMetadatas.map(({ tableName }) => tableName),
    dataSource.options.migrationsTableName ?? 'migrations',
  ];
  return `(pg_has_role(c.relowner, 'USAGE') AND NOT ${OF_EXTENSION} AND (
    pg_get_userbyid(c.relowner) = current_user
    OR c.relowner = (SELECT datdba FROM pg_database WHERE datname = current_database())
    OR EXISTS (SELECT FROM pg_class mapped WHERE mapped.relname IN (${tables.map(literal).join(', ')})
      AND (mapped.relnamespace, mapped.relowner) = (c.relnamespace, c.relowner))))`;
}

/** @param except The names of tables and views in the placement's schema. */
export async function grant(
  { sql, placement, layout }: AdminSession,
  role: string,
  privileges: string,
  except: string[] = [],
): Promise<void> {
  const lacking = await sql<{ statement: string }>(
    `SELECT format('GRANT USAGE ON SCHEMA %s', $1::text) AS statement
     WHERE NOT has_schema_privilege($2::regrole, $1::text::regnamespace::oid, 'USAGE')
     UNION ALL
     SELECT format('GRANT %s ON %s', array_to_string(wanted, ', '), c.oid::regclass)
     FROM pg_class c, string_to_array(CASE relkind WHEN 'S' THEN 'USAGE, SELECT' ELSE $3 END, ', ') wanted
     WHERE relnamespace = $1::text::regnamespace AND relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
       AND ${isAppsOwn(layout)} AND relname <> ALL($4)
       AND EXISTS (SELECT FROM unnest(wanted) privilege WHERE NOT CASE relkind
         WHEN 'S' THEN has_sequence_privilege($2::regrole, c.oid, privilege)
         ELSE has_table_privilege($2::regrole, c.oid, privilege) END)`,
    [identifier(placement.schema), role, privileges, except],
  );
  await sql(lacking.map(({ statement }) => `${statement} TO ${role}`).join(';'));
}
