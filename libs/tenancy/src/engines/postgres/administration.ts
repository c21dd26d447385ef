// How PostgreSQL creates, locks, grants, marks and drops a placement, for provisioning. It grants
// nothing on row tenants' tables: row-install.ts does, once they have their policies.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Administration, AdminSession, Notes } from '../administration';
import { driverErrorOf } from '../engine';
import { columnValue } from '../entity-layout';
import { isSameEncoding } from '../inventory';
import { hideTenantDefaults } from '../tenant-defaults';
import { dropDatabase, dropSchema, requireNoDependents } from './dropping';
import { extensionProblems, installExtensions } from './extensions';
import { hideExtensionSchemas } from './forwarded-types';
import { DML, grant, OF_EXTENSION } from './grants';
import { encodingOf, readInventory, readOutline } from './inventory';
import { anonymousBlock, changeTable, whenUnlocked } from './locking';
import { PostgresMigrationRewriter } from './migration-rewriter';
import { OUTBOX_SCHEMA } from './names';
import { identifier, literal } from './quoting';
import { readSearchPath } from './search-path';

const LOCK_TIMEOUT_MS = 600_000;
const LOCK_POLL_MS = 50;
// A table, column, function, type, schema or unique key.
const MISSING_OBJECT = ['42P01', '42703', '42883', '42704', '3F000', '42P10'];

async function schemaExists({ sql, placement }: AdminSession): Promise<boolean> {
  return (
    (await sql('SELECT 1 FROM pg_namespace WHERE nspname = $1', [placement.schema])).length > 0
  );
}

/** Uses default privileges, because listing a schema's tables reads the whole catalog: too slow per tenant. */
async function grantOwnSchema(admin: AdminSession, role: string, isNew: boolean): Promise<void> {
  const { sql, placement } = admin;
  const schema = identifier(placement.schema);
  const [granted] = await sql(
    `SELECT 1 FROM pg_default_acl, aclexplode(defaclacl) acl
     WHERE defaclrole = (SELECT oid FROM pg_roles WHERE rolname = current_user)
       AND defaclnamespace = $1::regnamespace AND acl.grantee = $2::regrole`,
    [schema, role],
  );
  if (granted) return;
  const privileges = `${DML}, TRUNCATE`;
  if (!isNew) await grant(admin, role, privileges);
  await sql(`${isNew ? `GRANT USAGE ON SCHEMA ${schema} TO ${role};` : ''}
    ALTER DEFAULT PRIVILEGES IN SCHEMA ${schema} GRANT ${privileges} ON TABLES TO ${role};
    ALTER DEFAULT PRIVILEGES IN SCHEMA ${schema} GRANT USAGE, SELECT ON SEQUENCES TO ${role}`);
}

async function grantSharedTables({ sql, layout }: AdminSession, role: string): Promise<void> {
  for (const { schema, tableName } of layout.shared) {
    const table = identifier(schema, tableName);
    const [lacking] = await sql<{ sequences: string[] }>(
      `SELECT ARRAY(SELECT objid::regclass::text FROM pg_depend JOIN pg_class s ON s.oid = objid
         WHERE refobjid = to_regclass($1) AND s.relkind = 'S') AS sequences
       WHERE NOT has_table_privilege($2::regrole, to_regclass($1), 'SELECT')`,
      [table, role],
    );
    if (!lacking) continue;
    await sql(
      `GRANT USAGE ON SCHEMA ${identifier(schema)} TO ${role}; GRANT ${DML} ON ${table} TO ${role}`,
    );
    for (const name of lacking.sequences) await sql(`GRANT USAGE, SELECT ON ${name} TO ${role}`);
  }
}

/** Makes the tenant's id the column's default, so raw SQL may omit it as under row isolation. */
async function defaultTenantColumns(admin: AdminSession): Promise<void> {
  const { sql, placement, layout } = admin;
  const tables = layout.tenantTables.flatMap(({ name, column }) =>
    column ? { name, column: column.name, value: columnValue(placement.tenantId, column) } : [],
  );
  if (tables.length === 0) return;
  // Entities may be ahead of the migrations, so only the columns that exist are found.
  const stale = await sql<(typeof tables)[number]>(
    `SELECT t.* FROM json_to_recordset($2) t(name text, "column" text, value text)
     JOIN pg_attribute ON attrelid = to_regclass(format('%I.%I', $1::text, name)) AND attname = "column"
     LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
     WHERE adbin IS NULL OR split_part(pg_get_expr(adbin, adrelid), '::', 1) NOT IN (value, quote_literal(value))`,
    [placement.schema, JSON.stringify(tables)],
  );
  for (const { name, column, value } of stale) {
    await changeTable(sql, name, [
      `ALTER TABLE ${identifier(placement.schema, name)} ALTER ${identifier(column)} SET DEFAULT ${literal(value)}`,
    ]);
  }
}

const notes: Notes = {
  async read(sql, table, column) {
    const [row] = await sql<{ text: string }>(
      `SELECT text FROM (SELECT id, to_jsonb(m) ->> '${column}' AS text FROM ${table} m) found
       WHERE text IS NOT NULL ORDER BY id DESC LIMIT 1`,
    );
    return row?.text;
  },

  write(sql, table, column, update, text) {
    const block = `BEGIN
      IF NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = ${literal(table)}::regclass AND attname = '${column}')
      THEN ALTER TABLE ${table} ADD ${column} text; END IF;
      ${update(literal(text))};
      EXCEPTION WHEN insufficient_privilege THEN END`;
    return whenUnlocked(sql, `The table ${table}`, [anonymousBlock(block)], 30);
  },
};

export const postgresAdministration: Administration = {
  transactionalDdl: true,
  // The server would compile the queries on its catalog, which takes far longer than to run them.
  settings: { jit: 'off' },
  literal,
  currentName: { schema: 'current_schema()', database: 'current_database()' },

  maintenanceDatabases: (known) => [...new Set([known ?? 'postgres', 'postgres'])],

  async createDatabase(runner, name, encoding) {
    // Only `template0` can be copied with another encoding.
    const usual = encoding && (await encodingOf((text) => runner.query(text), "'template1'"));
    const options =
      usual && !isSameEncoding(usual, encoding)
        ? `TEMPLATE template0 ENCODING ${literal(encoding.charset)} ${encoding.collation}`
        : '';
    try {
      await runner.query(`CREATE DATABASE ${identifier(name)} ${options}`.trim());
      return true;
    } catch (error) {
      if (['42P04', '23505'].includes(driverErrorOf(error).code ?? '')) return false;
      throw error;
    }
  },

  dropDatabase,

  // Poll, because a blocked statement would deadlock with the holder's CREATE INDEX CONCURRENTLY.
  async lock({ sql, placement, atomic }) {
    const take = `SELECT pg_try_advisory_${atomic ? 'xact_' : ''}lock(hashtextextended($1, 0)) AS held`;
    for (const end = Date.now() + LOCK_TIMEOUT_MS; Date.now() < end; await sleep(LOCK_POLL_MS)) {
      const [row] = await sql(take, [`tenancy:${placement.schema}`]);
      if (row?.held) return;
    }
    throw new Error(
      `Another process held the lock on "${placement.schema}" for ${LOCK_TIMEOUT_MS} ms`,
    );
  },

  async roleOf(sql) {
    const [role] = await sql<{ name: string }>('SELECT current_user AS name');
    return identifier(role?.name);
  },

  roleNamed: identifier,

  adaptRunner(admin) {
    hideTenantDefaults(admin);
    hideExtensionSchemas(admin);
  },

  async prepare(admin) {
    const { sql, placement, runtimeRole } = admin;
    const isNew = !(await schemaExists(admin));
    if (isNew) await sql(`CREATE SCHEMA ${identifier(placement.schema)}`);
    await installExtensions(admin);
    // Row tenants' tables are granted later, once they have their policies.
    if (runtimeRole && placement.isolation !== 'row')
      await grantOwnSchema(admin, runtimeRole, isNew);
    return isNew;
  },

  async finish(admin) {
    const { isolation, tenantId } = admin.placement;
    if (admin.runtimeRole && isolation) await grantSharedTables(admin, admin.runtimeRole);
    if (tenantId !== undefined) await defaultTenantColumns(admin);
  },

  async updateTogether({ sql }, updates) {
    await sql(`WITH ${updates.map((update, at) => `step${at} AS (${update})`).join(', ')} SELECT`);
  },

  async exists(sql, { isolation, schema, database }) {
    const found = await (isolation === 'schema'
      ? sql('SELECT FROM pg_namespace WHERE nspname = $1', [schema])
      : sql('SELECT FROM pg_database WHERE datname = $1', [database]));
    return found.length > 0;
  },

  async hasTables({ sql, placement }) {
    const rows =
      placement.isolation === 'schema'
        ? await sql(
            `SELECT 1 FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass
             AND refobjid = to_regnamespace($1) AND classid = 'pg_class'::regclass LIMIT 1`,
            [identifier(placement.schema)],
          )
        : await sql(
            `SELECT 1 FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
             WHERE relkind IN ('r', 'p') AND nspname !~ '^(pg_|information_schema$|${OUTBOX_SCHEMA}$)' AND NOT ${OF_EXTENSION} LIMIT 1`,
          );
    return rows.length > 0;
  },

  async sizeOf({ sql, placement }) {
    const [row] = await (placement.isolation === 'schema'
      ? sql(
          `SELECT sum(pg_total_relation_size(oid)) AS bytes FROM pg_class
           WHERE relnamespace = to_regnamespace($1) AND relkind IN ('r', 'm')`,
          [identifier(placement.schema)],
        )
      : sql('SELECT pg_database_size(current_database()) AS bytes'));
    return Number(row?.bytes ?? 0);
  },

  async readMarker({ sql, placement }) {
    const [row] = await (placement.isolation === 'schema'
      ? sql<{ marker: string | null }>(
          "SELECT obj_description(to_regnamespace($1), 'pg_namespace') AS marker",
          [identifier(placement.schema)],
        )
      : sql<{ marker: string | null }>(
          "SELECT shobj_description(oid, 'pg_database') AS marker FROM pg_database WHERE datname = current_database()",
        ));
    return row?.marker ?? undefined;
  },

  async writeMarker({ sql, placement: { isolation, schema, database } }, marker) {
    const subject =
      isolation === 'schema' ? `SCHEMA ${identifier(schema)}` : `DATABASE ${identifier(database)}`;
    await sql(`COMMENT ON ${subject} IS ${literal(marker)}`);
  },

  inventory: readInventory,
  outline: readOutline,
  notes,
  dropSchema,
  requireNoDependents,
  readSearchPath,
  installExtensions,
  extensionProblems,
  rewriter: (admin) =>
    admin.placement.isolation === 'database' ? undefined : new PostgresMigrationRewriter(admin),

  lacksObject(error) {
    const { code = '', routine = '' } = driverErrorOf(error) as { code?: string; routine?: string };
    // These are a missing value of an enum, a missing grant, and a sequence that a move has used up.
    const routines = ['enum_in', 'aclcheck_error', 'nextval_internal'];
    return MISSING_OBJECT.includes(code) || routines.includes(routine);
  },
};
