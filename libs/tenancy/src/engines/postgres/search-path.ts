// Reads the search path that the server gives a role, from its own, the database's or the URL's
// settings. A binding replaces that path, and so must carry on what it says.

import type { SearchPath, SearchPathQuestion, Sql } from '../administration';
import { identifier } from './quoting';
import { POLICY } from './row-policies';

interface Entry {
  name: string;
  /** Whose path it is on. `public` is listed once more, as the `fallback`. */
  path: 'own' | 'other' | 'fallback';
  exists: boolean;
  hasTables: boolean;
  /** The library has protected or shared tables there. */
  inUse: boolean;
  /** No role has the name of the other login, which is a pooler's then. */
  isAlias: boolean;
}

const ENTRIES = String.raw`
  WITH paths(rank, path, role, setting) AS (VALUES
    (1, 'own', current_user::text, current_setting('search_path')),
    (2, 'other', pg_get_userbyid(to_regrole($1))::text, (SELECT substr(setting, 13) FROM pg_db_role_setting, unnest(setconfig) setting
      WHERE setrole = to_regrole($1) AND starts_with(setting, 'search_path=')
        AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
      ORDER BY setdatabase DESC LIMIT 1)),
    (3, 'fallback', NULL, 'public'))
  SELECT coalesce(nspname, name) AS name, path, n.oid IS NOT NULL AS exists,
    $1 IS NOT NULL AND to_regrole($1) IS NULL AS "isAlias",
    EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid AND relname = ANY($2)) AS "hasTables",
    EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid AND relname = ANY($3)) OR EXISTS (
      SELECT FROM pg_policy JOIN pg_class c ON c.oid = polrelid WHERE relnamespace = n.oid AND polname = '${POLICY}') AS "inUse"
  FROM paths CROSS JOIN regexp_matches(setting, '"((?:[^"]|"")+)"|([^[:space:],"]+)', 'g') WITH ORDINALITY found(parts, position)
  CROSS JOIN coalesce(replace(parts[1], '""', '"'), lower(parts[2])) name
  LEFT JOIN LATERAL (SELECT oid, nspname FROM pg_namespace WHERE nspname = CASE name WHEN '$user' THEN role ELSE name END) n ON true
  WHERE name !~ '^pg_' AND (name <> '$user' OR n.oid IS NOT NULL)
  ORDER BY rank, position`;

export async function readSearchPath(sql: Sql, question: SearchPathQuestion): Promise<SearchPath> {
  const { otherLogin, tables, sharedTables } = question;
  const read = (otherRole: string | undefined) =>
    sql<Entry>(ENTRIES, [otherRole, tables, sharedTables]);
  const byLogin = await read(otherLogin && identifier(otherLogin));
  const entries = byLogin[0]?.isAlias ? await read(await question.otherRole()) : byLogin;
  const own = entries.filter(({ path }) => path === 'own');
  // The schema that has the tables comes before the one in which new tables would be made.
  const { name: schema = 'public' } =
    entries.find(({ path, inUse }) => path === 'fallback' && inUse) ??
    entries.find(({ hasTables }) => hasTables) ??
    own.find(({ exists }) => exists) ??
    own[0] ??
    {};
  // A table that a tenant lacks must not be found in the next schema.
  const others = entries.filter(
    ({ name, exists, hasTables }) => exists && !hasTables && name !== 'public',
  );
  return {
    schema,
    others: [...new Set(others.map(({ name }) => name))],
  };
}
