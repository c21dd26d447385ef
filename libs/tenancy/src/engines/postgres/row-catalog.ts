// Reads from PostgreSQL's catalog what row isolation has in place: policies, triggers and views. It
// changes nothing. row-security.ts installs from it, and row-problems.ts checks it.

import type { Sql } from '../administration';
import type { Placement } from '../endpoint';
import type { EntityLayout } from '../entity-layout';
import { TENANT_SETTING } from './names';
import { identifier } from './quoting';
import { POLICY, type ProtectedTable, protectedTables } from './row-policies';

export interface TableState {
  name: string;
  forced: boolean;
  version: string | null;
  /** The policy still has the shape that it was given: one condition, on the tenant. */
  intact: boolean;
  policies: string[];
  triggers: string[];
  partitionOf: string | null;
  columns: string[];
  readable: boolean;
}

/** Every table of the schema, with its permissive policies: any one of those can admit a row. */
export function tablesIn(sql: Sql, { schema }: Placement): Promise<TableState[]> {
  return sql(
    `SELECT relname AS name, relrowsecurity AND relforcerowsecurity AS forced,
       (SELECT obj_description(p.oid, 'pg_policy') FROM pg_policy p
        WHERE polrelid = c.oid AND polname = '${POLICY}') AS version,
       ARRAY(SELECT polname::text FROM pg_policy WHERE polrelid = c.oid AND polpermissive) AS policies,
       EXISTS (SELECT FROM pg_policy, pg_get_expr(polqual, polrelid) condition
         WHERE polrelid = c.oid AND polname = '${POLICY}' AND polwithcheck IS NULL
           AND condition ~ '${TENANT_SETTING}|tenancy_parent' AND condition !~ ' OR ') AS intact,
       ARRAY(SELECT tgname::text FROM pg_trigger WHERE tgrelid = c.oid AND tgenabled IN ('O', 'A')) AS triggers,
       (SELECT r.relname FROM pg_class r WHERE c.relispartition AND r.oid = pg_partition_root(c.oid)) AS "partitionOf",
       ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0) AS columns,
       has_table_privilege(c.oid, 'SELECT, UPDATE, DELETE') AS readable
     FROM pg_class c WHERE relnamespace = to_regnamespace($1) AND relkind IN ('r', 'p')`,
    [identifier(schema)],
  );
}

/**
 * Finds the views that bypass the policies: materialized ones, and those without
 * `security_invoker`, which read with their owner's rights.
 */
export function bypassingViews(
  sql: Sql,
): Promise<{ name: string; materialized: boolean; readable: boolean }[]> {
  return sql(
    `WITH RECURSIVE exposed(oid) AS (
       SELECT polrelid FROM pg_policy WHERE polname = '${POLICY}'
       UNION
       SELECT ev_class FROM exposed
       JOIN pg_depend ON refobjid = exposed.oid AND refclassid = 'pg_class'::regclass
       JOIN pg_rewrite r ON r.oid = objid AND classid = 'pg_rewrite'::regclass)
     SELECT format('%s.%I', relnamespace::regnamespace, relname) AS name, relkind = 'm' AS materialized,
       has_table_privilege(oid, 'SELECT, UPDATE, DELETE') AS readable
     FROM exposed JOIN pg_class USING (oid)
     WHERE relkind = 'm' OR relkind = 'v' AND NOT EXISTS (
       SELECT FROM pg_options_to_table(reloptions)
       WHERE option_name = 'security_invoker' AND option_value::boolean)`,
  );
}

export function columnsByTable(states: TableState[]): Map<string, string[]> {
  return new Map(states.map(({ name, columns }) => [name, columns]));
}

/** The tenant tables that exist so far and their partitions, each with its current state. */
export function presentTables(
  states: TableState[],
  placement: Placement,
  layout: EntityLayout,
): (ProtectedTable & { state: TableState })[] {
  const tables = layout.tablesPresentIn(columnsByTable(states));
  // A partition that is queried directly needs its own policy. It inherits its row triggers.
  const partitions = states.flatMap(({ name, partitionOf }) => {
    const parent = tables.find((table) => table.name === partitionOf);
    return parent ? [{ ...parent, name, references: parent.column ? [] : parent.references }] : [];
  });
  const byName = new Map(states.map((state) => [state.name, state]));
  return protectedTables(placement, layout, [...tables, ...partitions]).flatMap((table) => {
    const state = byName.get(table.name);
    return state ? [{ ...table, state }] : [];
  });
}
