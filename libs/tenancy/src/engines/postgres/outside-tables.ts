// Finds the tables of other schemas that have row tenants' tenant column, on PostgreSQL.
import type { CatalogReader } from '../administration';
import { FORWARDER_SCHEMA, OUTBOX_SCHEMA, SUPPORT_SCHEMA } from './names';
import { literal } from './quoting';
import { POLICY } from './row-policies';

const listOf = (names: string[]) => `ARRAY[${names.map(literal).join()}]::name[]`;

/** The condition that a schema is a tenant's own. */
export const isMarked = (schema: string) =>
  `EXISTS (SELECT FROM pg_description WHERE (objoid, classoid) = (${schema}, 'pg_namespace'::regclass) AND description LIKE 'tenancy:%')`;

/**
 * A query for each such table's `oid`, and for `written`: whether a trigger of the tables in `held.oids` inserts into it.
 * Any other is listed only if it has their owner. The schemas of tenants, and of other
 * data sources, are passed over by their marker, their tables' names or their policies.
 */
export function tablesWithTenantColumn({
  placement,
  layout,
}: Pick<CatalogReader, 'placement' | 'layout'>): string {
  if (placement.isolation !== 'row') return 'SELECT 0::oid AS oid, false AS written WHERE false';
  const { tenantTables, dataSource } = layout;
  const columns = listOf(tenantTables.flatMap(({ column }) => column?.name.toLowerCase() ?? []));
  const migrations = ['migrations', dataSource.options.migrationsTableName ?? 'migrations'];
  const has = (names: string[]) =>
    `EXISTS (SELECT FROM pg_class WHERE relname = ANY(${listOf(names)}) AND relnamespace = n.oid OFFSET 0)`;
  const members = (schema: string) =>
    `ARRAY(SELECT objid FROM pg_depend WHERE (refclassid, refobjid, classid) = ('pg_namespace'::regclass, ${schema}, 'pg_class'::regclass))`;
  // A name without a schema counts in each schema that the functions name, unless the placement has such a table.
  const isWritten = `(lower(nspname || '.' || relname) = ANY(targets) OR named AND lower(relname) = ANY(targets)
    AND relname NOT IN (SELECT relname FROM pg_class WHERE oid = ANY(held.oids)))`;
  return `WITH source(text) AS MATERIALIZED (SELECT DISTINCT lower(replace(concat_ws(' ', prosrc, proconfig), '"', ''))
       FROM held, pg_trigger JOIN pg_proc p ON p.oid = tgfoid WHERE tgrelid = ANY(held.oids) AND NOT tgisinternal),
     code(words, targets) AS MATERIALIZED (SELECT ARRAY(SELECT DISTINCT regexp_split_to_table(text, '[^[:alnum:]_]+') FROM source),
       ARRAY(SELECT (regexp_matches(text, '(?:insert|merge)[[:space:]]+into[[:space:]]+([[:alnum:]_.]+)', 'g'))[1] FROM source)),
     unmarked AS MATERIALIZED (SELECT n.oid, nspname, lower(nspname) = ANY(words) AS named FROM code, pg_namespace n
       WHERE nspname !~ '^(pg_|information_schema$)'
         AND nspname <> ALL(${listOf([placement.schema ?? '', SUPPORT_SCHEMA, FORWARDER_SCHEMA, OUTBOX_SCHEMA])})
         AND NOT ${isMarked('n.oid')}),
     unclaimed AS MATERIALIZED (SELECT nspname, named, ${members('n.oid')} AS members FROM unmarked n
       WHERE NOT ${has(migrations)} AND (named OR NOT ${has(tenantTables.map(({ name }) => name))}))
   SELECT c.oid, ${isWritten} AS written FROM held, code, unclaimed JOIN pg_class c ON c.oid = ANY(members)
   WHERE relkind IN ('r', 'p') AND relname !~ '^tenancy_kept_'
     AND NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = ANY(members) AND polname = '${POLICY}')
     AND (${isWritten} OR relowner IN (SELECT relowner FROM pg_class WHERE oid = ANY(held.oids)))
     AND EXISTS (SELECT FROM pg_attribute a JOIN pg_type y ON y.oid = atttypid WHERE attrelid = c.oid AND lower(attname) = ANY(${columns})
       AND (typcategory = 'S' OR typcategory IN (SELECT typcategory FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid
         WHERE attrelid = ANY(held.oids) AND lower(attname) = lower(a.attname))))`;
}
