// Finds the materialized views, in any schema, that hold rows of some tables.
import { type Table } from '../../transfer/tables';
import type { MaterializedView } from '../../transfer/transfer-engine';
import { IS_OWNED, jsonRows } from '../inventory';
import { changeTable } from '../locking';
import { literal } from '../quoting';
import { ADMIN_POLICY } from '../row-policies';
import { READS } from '../row-views';
import { type PostgresReader, refreshing } from './postgres-reader';

/** The condition that no policy of the table `t` hides a row from the role `o`, on the admin's connection. */
const SEES_ALL = `NOT t.relrowsecurity OR o.rolsuper OR o.rolbypassrls
  OR NOT t.relforcerowsecurity AND pg_has_role(o.oid, t.relowner, 'USAGE')
  OR (SELECT bool_or(polname = '${ADMIN_POLICY}') AND bool_and(polpermissive OR polcmd NOT IN ('r', '*'))
    FROM pg_policy, unnest(polroles) role WHERE polrelid = t.oid AND (role = 0 OR pg_has_role(o.oid, role, 'USAGE')))`;

/** A refresh reads as the owners of the view `c`, and of the views below it. */
const IS_PARTIAL = `EXISTS (WITH RECURSIVE below(oid) AS (
    SELECT c.oid UNION SELECT source FROM below JOIN ${READS} reads ON reader = below.oid)
  SELECT FROM below one JOIN pg_class v ON v.oid = one.oid AND v.relkind IN ('v', 'm') JOIN pg_roles o ON o.oid = v.relowner,
    below other JOIN pg_class t ON t.oid = other.oid WHERE (${SEES_ALL}) IS NOT TRUE)`;

export async function materializedViewsOver(
  reader: PostgresReader,
  tables: readonly Table[],
): Promise<MaterializedView[]> {
  const names = tables
    .flatMap((table) => [table, ...(table.partitions ?? [])])
    .map((table) => literal(reader.fullName(table)));
  const found = await jsonRows<Omit<MaterializedView, 'refresh'>>(
    reader.sql,
    `WITH RECURSIVE above(oid, path) AS (
       SELECT unnest(ARRAY[${names.join()}]::regclass[])::oid, '{}'::oid[]
       UNION SELECT reader, path || reader FROM above JOIN ${READS} reads ON source = above.oid WHERE reader <> ALL(path))
     SELECT jsonb_build_object('name', format('%s.%I', relnamespace::regnamespace, relname),
       'canRefresh', ${IS_OWNED} AND NOT ${IS_PARTIAL})
     FROM (SELECT oid, max(cardinality(path)) AS depth FROM above GROUP BY oid) found JOIN pg_class c ON c.oid = found.oid
     WHERE relkind = 'm' AND relispopulated ORDER BY depth`,
  );
  return found.map((view) => ({
    ...view,
    refresh: () => changeTable(reader.sql, view.name, refreshing(view.name)),
  }));
}
