// Reads the inventory of a placement on PostgreSQL. A tenant's own database may have objects in any
// schema. Objects are found through `pg_depend`, whose index spares a scan of all tenants' schemas.
import type { CatalogReader, Sql } from '../administration';
import type { Placement } from '../endpoint';
import type { Encoding, Inventory, Outline, SchemaObject, Sequence } from '../inventory';
import { isBookkeeping, isLibraryObject } from '../library-objects';
import { nameOf, type Table, type TableName } from '../transfer/tables';
import { FORWARDER_SCHEMA, OUTBOX_SCHEMA, SUPPORT_SCHEMA, TENANT_SETTING } from './names';
import { isMarked, tablesWithTenantColumn } from './outside-tables';
import { identifier, literal } from './quoting';
import { ADMIN_POLICY } from './row-policies';

/** The condition that the role that asks may alter the relation `c`. */
export const IS_OWNED = "pg_has_role(c.relowner, 'USAGE')";

const ofExtension = (catalog: string, oid: string) =>
  `EXISTS (SELECT FROM pg_depend e WHERE e.classid = '${catalog}'::regclass AND e.objid = ${oid} AND e.deptype = 'e')`;

/** The condition that a row of a catalog is in the placement, and no extension's. */
function isHeld(
  { isolation, schema = '' }: Placement,
  catalog: string,
  oid: string,
  more?: string,
): string {
  const schemas =
    isolation === 'database'
      ? `nspname !~ '^(pg_|information_schema$)' AND nspname NOT IN ('${SUPPORT_SCHEMA}', '${FORWARDER_SCHEMA}', '${OUTBOX_SCHEMA}')`
      : `nspname = ${literal(schema)}`;
  return `${oid} = ANY(ARRAY(SELECT objid FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass
      AND refobjid = ANY(ARRAY(SELECT oid FROM pg_namespace WHERE ${schemas})) AND classid = '${catalog}'::regclass)${more ? ` || ${more}` : ''})
    AND NOT ${ofExtension(catalog, oid)}`;
}

/**
 * The end of a query on the placement's relations of some kinds, which are named `c`.
 * @param more An array of further ones.
 */
export function relations(placement: Placement, kinds: string, more?: string): string {
  return `FROM pg_class c WHERE ${isHeld(placement, 'pg_class', 'c.oid', more)} AND c.relkind = ANY('{${kinds}}')`;
}

function named({ schema = '' }: Placement, name: string, namespace: string): string {
  return `jsonb_strip_nulls(jsonb_build_object('name', ${name}, 'schema',
    (SELECT nullif(nspname, ${literal(schema)}) FROM pg_namespace WHERE oid = ${namespace})))`;
}

/** A `TableName` as JSON, for a row of `pg_class`. */
export function tableName(placement: Placement, row: string): string {
  return named(placement, `${row}.relname`, `${row}.relnamespace`);
}

/** Runs a query whose one column is JSON. As text, no type parser of the app's changes it. */
export async function jsonRows<T>(sql: Sql, query: string): Promise<T[]> {
  const rows = await sql<{ json: string }>(`SELECT json::text FROM (${query}) found(json)`);
  return rows.map(({ json }) => JSON.parse(json) as T);
}

// A cast to a type with a length would cut a value short, so `type` leaves the length out.
const COLUMNS = `ARRAY(SELECT jsonb_build_object('name', attname, 'type', format_type(atttypid, -1),
    'declared', format_type(atttypid, atttypmod) || coalesce((SELECT ' COLLATE ' || collname FROM pg_collation
      WHERE oid = attcollation AND attcollation <> y.typcollation), ''),
    'identity', attidentity = 'a', 'isLong', attlen < 0,
    'send', CASE WHEN y.oid < 10000 AND typsend <> 0 AND typname !~ '^_?(reg|aclitem)' THEN typsend::text END)
  FROM pg_attribute JOIN pg_type y ON y.oid = atttypid
  WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = '' ORDER BY attnum)`;

const CONSTRAINT = `jsonb_build_object('name', k.conname, 'definition', pg_get_constraintdef(k.oid),
  'check', pg_get_expr(k.conbin, k.conrelid))`;

const uniqueKeys = (condition: string) =>
  `SELECT jsonb_agg(attname ORDER BY place) FROM pg_index
   CROSS JOIN unnest(indkey) WITH ORDINALITY part(number, place)
   JOIN pg_attribute ON (attrelid, attnum) = (indrelid, number)
   WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL AND place <= indnkeyatts
   GROUP BY indexrelid, indisprimary HAVING bool_and(attgenerated = '' AND ${condition})
   ORDER BY indisprimary DESC, 1`;

// The library's policies show the admin role every row, and one on the tenant shows the tenant's.
const IS_HIDDEN = `row_security_active(c.oid) AND (NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = c.oid)
  OR EXISTS (SELECT FROM pg_policy WHERE polrelid = c.oid
    AND polname !~ '^tenancy_(tenant|admin|reporting)$' AND pg_get_expr(polqual, polrelid) !~ '${TENANT_SETTING}'
    AND (NOT polpermissive OR NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = c.oid AND polname = '${ADMIN_POLICY}'))))`;

const PROBLEM = `CASE
  WHEN NOT ${IS_OWNED} THEN 'is not owned by the admin role. Make that role its owner'
  WHEN c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid UNION ALL SELECT FROM pg_inherits WHERE inhrelid = c.oid)
    THEN 'uses INHERITS, which cannot be copied. Use partitions'
  WHEN EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid AND ev_enabled IN ('O', 'A'))
    THEN 'has a rule, which would rewrite the copy. Use a trigger'
  WHEN EXISTS (SELECT FROM pg_attribute JOIN pg_type y ON y.oid = atttypid WHERE attrelid = c.oid AND attnum > 0
    AND y.typname IN ('oid', '_oid', 'lo')) AND EXISTS (SELECT FROM pg_largeobject_metadata)
    THEN 'may refer to large objects, which cannot be copied. Keep them in a bytea column'
  WHEN ${IS_HIDDEN} THEN 'has a policy that may hide rows from the admin role. Give that role BYPASSRLS' END`;

/** The table's row of Citus's catalog, unless it stays on the coordinator. */
const ON_WORKERS = `FROM pg_catalog.pg_dist_partition WHERE logicalrelid = c.oid AND (partmethod <> 'n' OR colocationid <> 0)`;
const IS_SHARDED = `WHEN EXISTS (SELECT ${ON_WORKERS} AND partmethod <> 'n')
  THEN 'is distributed over the workers of Citus, which share no snapshot. Use citus.enable_schema_based_sharding'`;

const NONE = "'{}'::oid[]";

type Scope = Pick<CatalogReader, 'placement' | 'layout'>;

/** Starts a query. `reached` has the placement's tables, those that their triggers write, and all that refer to either. */
function withReached(reader: Scope): string {
  const { placement, layout } = reader;
  // Every schema tenant's tables may refer to these.
  const shared = [...layout.shared].map(({ tableName }) => literal(tableName));
  return `WITH RECURSIVE held(oids) AS MATERIALIZED (SELECT ARRAY(SELECT c.oid ${relations(placement, 'r,p')})),
       alike AS MATERIALIZED (${tablesWithTenantColumn(reader)}),
       reached(oid) AS (SELECT unnest(oids || ARRAY(SELECT oid FROM alike WHERE written)) FROM held
         UNION SELECT unnest(ARRAY(SELECT conrelid FROM pg_depend JOIN pg_constraint k ON k.oid = objid AND contype = 'f'
           WHERE refclassid = 'pg_class'::regclass AND refobjid = reached.oid AND classid = 'pg_constraint'::regclass
             AND EXISTS (SELECT FROM pg_class p WHERE p.oid = confrelid AND p.relname <> ALL(ARRAY[${shared.join()}]::text[])))) FROM reached)`;
}

/** An array of the tables in other schemas that may have row tenants' rows. No tenant's own schema has any. */
export function outsideTables(reader: Scope): string {
  if (reader.placement.isolation !== 'row') return NONE;
  return `ARRAY(${withReached(reader)} SELECT n.oid FROM held, pg_class n WHERE n.oid = ANY(ARRAY(SELECT oid FROM reached))
    AND n.oid <> ALL(oids) AND NOT ${isMarked('n.relnamespace')})`;
}

function readTables(reader: CatalogReader, hasCitus: boolean): Promise<Table[]> {
  const { sql, placement } = reader;
  const pairs = `FROM unnest(conkey, confkey) pair(own, theirs)
    JOIN pg_attribute own ON (own.attrelid, own.attnum) = (conrelid, pair.own)
    JOIN pg_attribute theirs ON (theirs.attrelid, theirs.attnum) = (confrelid, pair.theirs)`;
  const foreignKeys = `ARRAY(SELECT jsonb_build_object('constraint', ${CONSTRAINT}, 'parent', ${tableName(placement, 'p')},
      'cascades', confdeltype NOT IN ('a', 'r') OR confupdtype NOT IN ('a', 'r'), 'required', (SELECT bool_and(own.attnotnull) ${pairs}),
      'columns', (SELECT jsonb_agg(jsonb_build_object('own', own.attname, 'theirs', theirs.attname)) ${pairs}))
    FROM pg_constraint k JOIN pg_class p ON p.oid = confrelid
    WHERE conrelid = c.oid AND contype = 'f' AND conparentid = 0 ORDER BY conname)`;
  const partitions = `ARRAY(SELECT ${tableName(placement, 'p')} || jsonb_build_object('parent', ${tableName(placement, 'q')},
      'bounds', pg_get_expr(p.relpartbound, p.oid) || coalesce(' PARTITION BY ' || pg_get_partkeydef(p.oid), ''))
    FROM pg_partition_tree(c.oid), LATERAL (SELECT * FROM pg_class WHERE oid = relid OFFSET 0) p,
      LATERAL (SELECT * FROM pg_class WHERE oid = parentrelid OFFSET 0) q ORDER BY level, p.relname)`;
  return jsonRows(
    sql,
    `${withReached(reader)}
     SELECT ${tableName(placement, 'c')} || jsonb_build_object('columns', ${COLUMNS},
       'key', coalesce((${uniqueKeys('attnotnull')} LIMIT 1), '[]'), 'uniqueKeys', ARRAY(${uniqueKeys('true')}),
       'foreignKeys', ${foreignKeys}, 'partitions', CASE c.relkind WHEN 'p' THEN ${partitions} ELSE '{}' END,
       'unchecked', ARRAY(SELECT ${CONSTRAINT} FROM pg_constraint k WHERE conrelid = c.oid AND NOT convalidated AND conparentid = 0 ORDER BY conname),
       'isOutside', c.oid <> ALL(held.oids), 'isOnWorker', ${hasCitus ? `EXISTS (SELECT ${ON_WORKERS})` : 'false'},
       'likeness', (SELECT CASE WHEN written THEN 'written' ELSE 'owner' END FROM alike WHERE alike.oid = c.oid),
       'isForeign', NOT ${IS_OWNED}, 'isHidden', ${IS_HIDDEN},
       'rowSecurity', row_security_active(c.oid), 'problem', ${hasCitus ? PROBLEM.replace(/END$/, `${IS_SHARDED} END`) : PROBLEM})
     FROM held, pg_class c WHERE c.oid = ANY(ARRAY(SELECT oid FROM reached UNION SELECT oid FROM alike)) AND NOT c.relispartition
     ORDER BY c.relnamespace::regnamespace::text, c.relname`,
  );
}

/** The end of a query on the defaults, named `a`, that take numbers from a sequence. */
const defaultsUsing = (sequence: string) =>
  `FROM pg_depend u JOIN pg_attrdef a ON (u.classid, u.objid) = ('pg_attrdef'::regclass, a.oid)
   WHERE (u.refclassid, u.refobjid) = ('pg_class'::regclass, ${sequence})`;

async function readSequences(
  { sql, placement }: CatalogReader,
  outside: string,
): Promise<Sequence[]> {
  const ofOutside = `ARRAY(SELECT objid FROM pg_depend WHERE refobjid = ANY(${outside})
    AND (classid, refclassid) = ('pg_class'::regclass, 'pg_class'::regclass) AND deptype IN ('a', 'i'))`;
  type Found = Sequence & { relation: TableName; table: TableName | null; column: string };
  const usedOutside = `(SELECT min(adrelid::regclass::text) ${defaultsUsing('s.oid')}
    AND (SELECT relnamespace FROM pg_class WHERE oid = adrelid) <> s.relnamespace)`;
  // Of several sequences that one column owns, the one that fills it comes first, and has its name.
  const fills = `deptype = 'i' OR EXISTS (SELECT ${defaultsUsing('s.oid')} AND (adrelid, adnum) = (attrelid, attnum))`;
  const found = await jsonRows<Found>(
    sql,
    `SELECT jsonb_build_object('relation', ${tableName(placement, 's')}, 'column', attname,
       'table', CASE WHEN t.oid IS NOT NULL THEN ${tableName(placement, 't')} END, 'cycle', seqcycle, 'isForeign', NOT owned,
       'usedOutside', ${placement.isolation === 'schema' ? usedOutside : 'NULL'},
       'start', seqstart::text, 'step', seqincrement::text, 'max', seqmax::text, 'min', seqmin::text)
     FROM (SELECT c.oid, relname, relnamespace, ${IS_OWNED} AS owned ${relations(placement, 'S', ofOutside)}) s JOIN pg_sequence ON seqrelid = s.oid
     LEFT JOIN pg_depend ON (classid, objid, refclassid) = ('pg_class'::regclass, s.oid, 'pg_class'::regclass) AND deptype IN ('a', 'i')
     LEFT JOIN pg_class t ON t.oid = refobjid LEFT JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
     ORDER BY (${fills}) IS NOT TRUE, s.relname`,
  );
  const names = new Set<string>();
  return found.map(({ table, column, ...sequence }) => {
    const name = table && `${nameOf(table)}.${column}`;
    if (!name || names.has(name)) return { ...sequence, name: nameOf(sequence.relation) };
    names.add(name);
    return { ...sequence, name, ownedBy: { table: nameOf(table), column } };
  });
}

const NOT_IN_OUTLINE =
  /^\(?SELECT jsonb_build_object\('kind', '(?:extension|default|grant|setting|large object|outside sequence)'/;

async function readObjects(
  { sql, placement }: CatalogReader,
  outside: string,
  isOutline = false,
): Promise<SchemaObject[]> {
  const entry = (kind: string, name: string, definition: string, table = 'NULL') =>
    `SELECT jsonb_build_object('kind', ${kind}, 'name', ${name}, 'definition', coalesce(${definition}, ''), 'table', ${table})`;
  const ofTable = (kind: string, name: string, definition: string, from: string) =>
    `${entry(`'${kind}'`, `jsonb_build_object('name', ${name})`, definition, tableName(placement, 't'))} FROM held t, ${from}`;
  const queries = [
    `${entry("'extension'", "jsonb_build_object('name', extname)", 'NULL')} FROM pg_extension`,
    `${entry(
      "CASE relkind WHEN 'v' THEN 'view' WHEN 'm' THEN 'materialized view' ELSE 'foreign table' END",
      tableName(placement, 't'),
      'pg_get_viewdef(t.oid)',
    )} || jsonb_build_object('reads', ARRAY(SELECT DISTINCT p.relname FROM pg_rewrite r
       JOIN pg_depend ON (classid, objid, refclassid) = ('pg_rewrite'::regclass, r.oid, 'pg_class'::regclass)
       JOIN pg_class p ON p.oid = refobjid AND p.relnamespace = t.relnamespace WHERE ev_class = t.oid))
     FROM held t WHERE relkind IN ('v', 'm', 'f')`,
    `${entry("CASE prokind WHEN 'p' THEN 'procedure' ELSE 'function' END", named(placement, 'proname', 'pronamespace'), "concat('(', oidvectortypes(proargtypes), ') ', prosrc, pg_get_function_sqlbody(p.oid))")}
     FROM pg_proc p WHERE ${isHeld(placement, 'pg_proc', 'p.oid')}`,
    `${entry("'type'", named(placement, 'typname', 'typnamespace'), "(SELECT string_agg(enumlabel, ',' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = y.oid)")}
     FROM pg_type y WHERE ${isHeld(placement, 'pg_type', 'y.oid')}`,
    ofTable(
      'trigger',
      'tgname',
      "pg_get_triggerdef(g.oid) || CASE WHEN tgenabled IN ('D', 'R') THEN ' DISABLED' ELSE '' END",
      'pg_trigger g WHERE tgrelid = t.oid AND NOT tgisinternal AND tgparentid = 0',
    ),
    ofTable(
      'policy',
      'polname',
      `concat_ws(' ', polcmd, polpermissive, ARRAY(SELECT role::regrole::text FROM unnest(polroles) role ORDER BY 1),
         pg_get_expr(polqual, polrelid), 'CHECK ' || pg_get_expr(polwithcheck, polrelid))`,
      'pg_policy WHERE polrelid = t.oid',
    ),
    ofTable(
      'generated column',
      'attname',
      'pg_get_expr(adbin, adrelid)',
      "pg_attribute JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum) WHERE attrelid = t.oid AND attgenerated <> '' AND NOT relispartition",
    ),
    ofTable(
      'default',
      'attname',
      // A column's own sequence may have another name in each placement.
      `CASE WHEN EXISTS (SELECT FROM pg_depend o WHERE (o.classid, o.refclassid, o.refobjid, o.refobjsubid) = ('pg_class'::regclass, 'pg_class'::regclass, t.oid, attnum)
         AND pg_get_expr(adbin, adrelid) = format('nextval(%L::regclass)', o.objid::regclass)) THEN 'serial' ELSE pg_get_expr(adbin, adrelid) END`,
      "pg_attribute JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum) WHERE attrelid = t.oid AND attgenerated = '' AND relkind IN ('r', 'p') AND NOT relispartition",
    ),
    ofTable(
      'required column',
      'attname',
      'NULL',
      'pg_attribute WHERE attrelid = t.oid AND attnum > 0 AND attnotnull AND NOT attisdropped AND NOT relispartition',
    ),
    ofTable(
      'constraint',
      'conname',
      "replace(pg_get_constraintdef(k.oid), ' NOT VALID', '')",
      "pg_constraint k WHERE conrelid = t.oid AND contype IN ('c', 'f', 'x') AND conislocal AND conparentid = 0",
    ),
    // The library gives each of the app's roles TRUNCATE by default, and no other role.
    `${entry("'grant'", "jsonb_build_object('name', concat(privilege_type, ' to ', coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC')))", 'NULL', tableName(placement, 't'))}
       || jsonb_build_object('isProvided', grantee IN (SELECT usual.grantee FROM pg_default_acl, aclexplode(defaclacl) usual
         WHERE defaclnamespace = to_regnamespace(${literal(identifier(placement.schema))}) AND usual.privilege_type = 'TRUNCATE'))
     FROM held t, LATERAL (SELECT relacl UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = t.oid AND NOT attisdropped) lists(acl), aclexplode(acl)
     WHERE grantee <> relowner AND NOT relispartition AND privilege_type IN ('SELECT', 'INSERT', 'UPDATE', 'DELETE')`,
    ...['index', 'unique index'].map((kind) =>
      ofTable(
        kind,
        'i.relname',
        "regexp_replace(pg_get_indexdef(i.oid), 'INDEX .*? USING', '')",
        `pg_index JOIN pg_class i ON i.oid = indexrelid WHERE indrelid = t.oid AND indisvalid AND NOT i.relispartition AND indisunique = ${kind !== 'index'}`,
      ),
    ),
  ];
  if (placement.isolation === 'database') {
    queries.push(
      `${entry("'setting'", "jsonb_build_object('name', split_part(setting, '=', 1))", 'setting')} FROM pg_db_role_setting, unnest(setconfig) setting
       WHERE setrole = 0 AND setdatabase = (SELECT oid FROM pg_database WHERE datname = current_database())`,
      `(${entry("'large object'", "jsonb_build_object('name', oid::text)", 'NULL')} FROM pg_largeobject_metadata LIMIT 1)`,
    );
  } else {
    // No move carries it, so the new placement must use the very same one.
    queries.push(
      ofTable(
        'outside sequence',
        "format('%s.%s', s.relnamespace::regnamespace, s.relname)",
        's.oid::text',
        `pg_class s WHERE s.relkind = 'S' AND s.relnamespace <> to_regnamespace(${literal(identifier(placement.schema))}) AND NOT t.relispartition
         AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, refobjid) = ('pg_class'::regclass, s.oid, t.oid)) AND s.oid = ANY(ARRAY(
           SELECT refobjid FROM pg_attrdef a JOIN pg_depend ON (classid, objid, refclassid) = ('pg_attrdef'::regclass, a.oid, 'pg_class'::regclass) WHERE adrelid = t.oid))`,
      ),
    );
  }
  const found = await jsonRows<{
    kind: string;
    name: TableName;
    definition: string;
    table: TableName | null;
  }>(
    sql,
    `WITH held AS MATERIALIZED (SELECT c.oid, relname, relnamespace, relkind, relispartition, relowner, relacl ${relations(placement, 'r,p,v,m,f', outside)})
     ${queries.filter((query) => !isOutline || !NOT_IN_OUTLINE.test(query)).join(' UNION ALL ')}`,
  );
  return found
    .filter(({ name }) => !isLibraryObject(name.name))
    .map(({ name, table, ...rest }) => ({
      ...rest,
      name: nameOf(name),
      ...(table && { table: nameOf(table) }),
    }));
}

/** The encoding of a database, whose name is an SQL expression. */
export async function encodingOf(sql: Sql, database: string): Promise<Encoding> {
  // The columns for the provider and its locale differ between versions.
  const [found] = await jsonRows<Record<string, string | null>>(
    sql,
    `SELECT to_jsonb(d) || jsonb_build_object('charset', pg_encoding_to_char(encoding)) FROM pg_database d WHERE datname = ${database}`,
  );
  const { charset, datcollate, datctype, datlocprovider, datlocale, daticulocale } = found ?? {};
  const option = (name: string, value: string | null | undefined) =>
    value ? [`${name} '${value.replaceAll("'", "''")}'`] : [];
  const provider = { i: 'icu', b: 'builtin' }[datlocprovider ?? ''];
  const options = [
    ...option('LC_COLLATE', datcollate),
    ...option('LC_CTYPE', datctype),
    ...option('LOCALE_PROVIDER', provider),
    ...option(`${provider?.toUpperCase()}_LOCALE`, provider && (datlocale ?? daticulocale)),
  ];
  return { charset: String(charset), collation: options.join(' ') };
}

export async function readInventory(reader: CatalogReader): Promise<Inventory> {
  const { sql, layout } = reader;
  const [citus] = await sql("SELECT FROM pg_extension WHERE extname = 'citus'");
  const all = await readTables(reader, citus !== undefined);
  const outside = all.some(({ isOutside }) => isOutside) ? outsideTables(reader) : NONE;
  const books = new Set(
    all
      .filter((each) => (!each.schema || each.likeness === 'owner') && isBookkeeping(layout, each))
      .map(nameOf),
  );
  return {
    tables: all.filter((table) => !books.has(nameOf(table))),
    bookkeeping: all.filter((table) => !table.schema && books.has(nameOf(table))),
    sequences: (await readSequences(reader, outside)).filter(
      ({ ownedBy }) => !books.has(ownedBy?.table ?? ''),
    ),
    objects: (await readObjects(reader, outside)).filter(({ table }) => !books.has(table ?? '')),
    encoding: await encodingOf(sql, 'current_database()'),
  };
}

/** Each run reads this for each tenant, so it leaves out all that only a move needs. */
export async function readOutline(reader: CatalogReader): Promise<Outline> {
  const { sql, placement, layout } = reader;
  const found = await jsonRows<Outline['tables'][number] & { isSequence: boolean }>(
    sql,
    `SELECT ${tableName(placement, 'c')} || jsonb_build_object('columns', ${COLUMNS}, 'foreignKeys', '[]'::jsonb, 'isSequence', relkind = 'S')
     ${relations(placement, 'r,p,S')} AND NOT relispartition AND (relkind <> 'S' OR NOT EXISTS (SELECT FROM pg_depend
       WHERE (classid, objid, refclassid) = (c.tableoid, c.oid, c.tableoid) AND deptype IN ('a', 'i') OFFSET 0))
     ORDER BY relname`,
  );
  return {
    tables: found.filter(
      (each) => !each.isSequence && (each.schema || !isBookkeeping(layout, each)),
    ),
    sequences: found.flatMap((each) => (each.isSequence ? { name: nameOf(each) } : [])),
    objects: await readObjects(reader, NONE, true),
  };
}
