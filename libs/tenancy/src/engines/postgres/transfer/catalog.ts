// Reads the tables of a placement on PostgreSQL, for moves and archives. A tenant's own database
// may have tables in any schema.

import type { Table } from '../../transfer/tables';
import { OF_EXTENSION } from '../grants';
import { FORWARDER_SCHEMA, OUTBOX_SCHEMA, SUPPORT_SCHEMA, TENANT_SETTING } from '../names';
import { literal } from '../quoting';
import { ADMIN_POLICY } from '../row-policies';
import type { PostgresReader } from './postgres-reader';

export const IS_OWNED = "pg_has_role(c.relowner, 'USAGE')";

/** The end of a query on the placement's relations of some kinds, which are named `c`. */
export function relations({ link: { placement } }: PostgresReader, kinds: string): string {
  const inOthers = `${IS_OWNED} AND nspname !~ '^(pg_|information_schema$)' AND nspname NOT IN ('${SUPPORT_SCHEMA}', '${FORWARDER_SCHEMA}', '${OUTBOX_SCHEMA}')`;
  const inOwn = `nspname = ${literal(placement.schema ?? '')}`;
  const where = placement.isolation === 'database' ? `(${inOwn} OR ${inOthers})` : inOwn;
  return `FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE ${where} AND c.relkind = ANY('{${kinds}}') AND NOT ${OF_EXTENSION}`;
}

/** A `TableName` as JSON, for a row of `pg_class`. */
export function tableName({ link: { placement } }: PostgresReader, row: string): string {
  const schema = `(SELECT nullif(nspname, ${literal(placement.schema ?? '')}) FROM pg_namespace WHERE oid = ${row}.relnamespace)`;
  return `jsonb_strip_nulls(jsonb_build_object('name', ${row}.relname, 'schema', ${schema}))`;
}

/** Runs a query whose one column is JSON. */
export async function jsonRows<T>(reader: PostgresReader, query: string): Promise<T[]> {
  return (await reader.rows(query)).map(([json]) => JSON.parse(String(json)) as T);
}

// A cast to a type with a length would cut a value short, so the length is left out.
const COLUMNS = `ARRAY(SELECT jsonb_build_object('name', attname, 'type', format_type(atttypid, -1), 'identity', attidentity = 'a')
  FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = '' ORDER BY attnum)`;

const uniqueKeys = (condition: string) =>
  `SELECT jsonb_agg(attname ORDER BY place) FROM pg_index
   CROSS JOIN unnest(indkey) WITH ORDINALITY part(number, place)
   JOIN pg_attribute ON (attrelid, attnum) = (indrelid, number)
   WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL AND place <= indnkeyatts
   GROUP BY indexrelid, indisprimary HAVING bool_and(attgenerated = '' AND ${condition})
   ORDER BY indisprimary DESC, 1`;

// The library's policies show the admin role every row, and one on the tenant shows the tenant's.
const PROBLEM = `CASE
  WHEN NOT ${IS_OWNED} THEN 'is not owned by the admin role. Make that role its owner'
  WHEN c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhparent, inhrelid))
    THEN 'uses INHERITS, which cannot be copied. Use partitions'
  WHEN row_security_active(c.oid) AND EXISTS (SELECT FROM pg_policy WHERE polrelid = c.oid
    AND polname !~ '^tenancy_' AND pg_get_expr(polqual, polrelid) !~ '${TENANT_SETTING}'
    AND (NOT polpermissive OR NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = c.oid AND polname = '${ADMIN_POLICY}')))
    THEN 'has a policy that may hide rows from the admin role. Give that role BYPASSRLS' END`;

export function readCatalog(reader: PostgresReader): Promise<Table[]> {
  const foreignKeys = `ARRAY(SELECT jsonb_build_object('parent', ${tableName(reader, 'p')},
      'required', bool_and(own.attnotnull), 'cascades', confdeltype NOT IN ('a', 'r') OR confupdtype NOT IN ('a', 'r'),
      'columns', jsonb_agg(jsonb_build_object('own', own.attname, 'theirs', theirs.attname)))
    FROM pg_constraint k JOIN pg_class p ON p.oid = confrelid CROSS JOIN unnest(conkey, confkey) pair(own, theirs)
    JOIN pg_attribute own ON (own.attrelid, own.attnum) = (conrelid, pair.own)
    JOIN pg_attribute theirs ON (theirs.attrelid, theirs.attnum) = (confrelid, pair.theirs)
    WHERE conrelid = c.oid AND contype = 'f' AND conparentid = 0 GROUP BY k.oid, p.oid ORDER BY conname)`;
  const partitions = `ARRAY(SELECT ${tableName(reader, 'p')} FROM pg_partition_tree(c.oid)
    JOIN pg_class p ON p.oid = relid WHERE level > 0)`;
  return jsonRows(
    reader,
    `SELECT ${tableName(reader, 'c')} || jsonb_build_object('columns', ${COLUMNS},
       'key', coalesce((${uniqueKeys('attnotnull')} LIMIT 1), '[]'), 'uniqueKeys', ARRAY(${uniqueKeys('true')}),
       'foreignKeys', ${foreignKeys}, 'partitions', ${partitions},
       'rowSecurity', row_security_active(c.oid), 'problem', ${PROBLEM})
     ${relations(reader, 'r,p')} AND NOT c.relispartition ORDER BY nspname, c.relname`,
  );
}
