// Reads from PostgreSQL's catalog what row isolation has in place: policies and triggers. It
// changes nothing. row-install.ts installs from it, and row-problems.ts checks it.

import type { CatalogReader } from '../administration';
import type { Placement } from '../endpoint';
import type { EntityLayout } from '../entity-layout';
import type { ForeignKey } from '../guards';
import { isAppsOwn } from './grants';
import { HIDDEN_SETTING, TENANT_SETTING } from './names';
import { identifier } from './quoting';
import {
  ADMIN_POLICY,
  POLICY,
  type ProtectedTable,
  protectedTables,
  REPORTING_POLICY,
} from './row-policies';

export interface TableState {
  name: string;
  /** Row security is on. With `forced`, it binds the table's owner too. */
  enabled: boolean;
  forced: boolean;
  version: string | null;
  /** The policy still has the shape that it was given: one condition, on the tenant. */
  intact: boolean;
  policies: string[];
  triggers: string[];
  partitionOf: string | null;
  columns: string[];
  /** The columns whose default is the current tenant. */
  filled: string[];
  guards: { name: string; body: string }[];
  /** The foreign keys to tables of the same schema. A `required` one has no nullable column. */
  keys: (ForeignKey & { required: boolean })[];
  /** The roles that the reporting policy admits, if it leaves out the rows that are not live. */
  reporters: string[];
  /** What the role that asks may do: read it, alter it, and see all its rows in a migration. */
  readable: boolean;
  owned: boolean;
  admitsAdmin: boolean;
  /** That role may alter it, and it is neither an extension's nor another role's. */
  isApps: boolean;
}

export type PresentTable = ProtectedTable & { state: TableState };

/** Every table of the schema, with its permissive policies: any one of those can admit a row. */
export function tablesIn({ sql, placement, layout }: CatalogReader): Promise<TableState[]> {
  return sql(
    `SELECT relname AS name, relrowsecurity AS enabled, relrowsecurity AND relforcerowsecurity AS forced,
       (SELECT obj_description(p.oid, 'pg_policy') FROM pg_policy p
        WHERE polrelid = c.oid AND polname = '${POLICY}') AS version,
       ARRAY(SELECT polname::text FROM pg_policy WHERE polrelid = c.oid AND polpermissive) AS policies,
       EXISTS (SELECT FROM pg_policy, pg_get_expr(polqual, polrelid) condition
         WHERE polrelid = c.oid AND polname = '${POLICY}' AND polwithcheck IS NULL
           AND condition ~ '${TENANT_SETTING}|tenancy_parent' AND condition !~ ' OR ') AS intact,
       ARRAY(SELECT tgname::text FROM pg_trigger WHERE tgrelid = c.oid AND tgenabled IN ('O', 'A')) AS triggers,
       (SELECT r.relname FROM pg_class r WHERE c.relispartition AND r.oid = pg_partition_root(c.oid)) AS "partitionOf",
       ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0) AS columns,
       ARRAY(SELECT attname::text FROM pg_attrdef JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
         WHERE adrelid = c.oid AND pg_get_expr(adbin, adrelid) ~ '${TENANT_SETTING}') AS filled,
       to_json(ARRAY(SELECT json_build_object('name', tgname, 'body', prosrc)
         FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
         WHERE tgrelid = c.oid AND tgparentid = 0 AND starts_with(tgname, 'tenancy_reference_'))) AS guards,
       to_json(ARRAY(SELECT json_build_object('table', parent.relname, 'required', bool_and(own.attnotnull),
           'columns', json_agg(json_build_object('own', own.attname, 'theirs', theirs.attname)))
         FROM pg_constraint k JOIN pg_class parent ON parent.oid = confrelid
         CROSS JOIN unnest(conkey, confkey) pair(own, theirs)
         JOIN pg_attribute own ON (own.attrelid, own.attnum) = (conrelid, pair.own)
         JOIN pg_attribute theirs ON (theirs.attrelid, theirs.attnum) = (confrelid, pair.theirs)
         WHERE conrelid = c.oid AND parent.relnamespace = c.relnamespace
         GROUP BY k.oid, parent.relname)) AS keys,
       ARRAY(SELECT pg_get_userbyid(unnest(polroles))::text FROM pg_policy
         WHERE polrelid = c.oid AND polname = '${REPORTING_POLICY}'
           AND pg_get_expr(polqual, polrelid) ~ '${HIDDEN_SETTING}') AS reporters,
       has_any_column_privilege(c.oid, 'SELECT, UPDATE') OR has_table_privilege(c.oid, 'DELETE') AS readable,
       pg_has_role(relowner, 'USAGE') AS owned, ${isAppsOwn(layout)} AS "isApps",
       (SELECT rolsuper OR rolbypassrls FROM pg_roles WHERE rolname = current_user) OR EXISTS (
         SELECT FROM pg_policy, unnest(polroles) role WHERE polrelid = c.oid AND polname = '${ADMIN_POLICY}'
           AND role <> 0 AND pg_has_role(role, 'USAGE')
           AND pg_get_expr(polqual, polrelid) ~ 'tenancy_is_admin') AS "admitsAdmin"
     FROM pg_class c WHERE relnamespace = to_regnamespace($1) AND relkind IN ('r', 'p')`,
    [identifier(placement.schema)],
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
): PresentTable[] {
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

/** The tables that neither an entity nor the library maps, and that have no row security. */
export function unmappedTables(states: TableState[], layout: EntityLayout): TableState[] {
  const mapped = new Set([
    ...layout.dataSource.entityMetadatas.map(({ tableName }) => tableName),
    ...layout.libraryTables.map(({ name }) => name),
  ]);
  return states.filter(
    ({ name, partitionOf, enabled }) => !enabled && !mapped.has(partitionOf ?? name),
  );
}

/** Those of them that have a tenant column, or refer to a table of tenants' rows. */
export function unmappedTenantTables(states: TableState[], layout: EntityLayout): TableState[] {
  const holdsTenants = (table: string) =>
    layout.isTenantTable(table) ||
    states.some(({ name, policies }) => name === table && policies.includes(POLICY));
  return unmappedTables(states, layout).filter(
    ({ columns, keys }) =>
      columns.some((column) => layout.isTenantColumn(column)) ||
      keys.some(({ table }) => holdsTenants(table)),
  );
}
