// Builds the SQL for row isolation on PostgreSQL: a forced policy on each tenant table, and
// triggers against TRUNCATE and cross-tenant references. With no tenant set, this policy admits no
// row.

import { digest } from '../digest';
import type { Placement } from '../endpoint';
import type {
  EntityLayout,
  LibraryTable,
  Reference,
  TenantColumn,
  TenantTable,
} from '../entity-layout';
import type { ForeignKey } from '../guards';
import { ADMIN_SETTING, TENANT_SETTING } from './names';
import { identifier, literal } from './quoting';

export const POLICY = 'tenancy_tenant';
export const ADMIN_POLICY = 'tenancy_admin';
export const REPORTING_POLICY = 'tenancy_reporting';
export const IS_ADMIN = `current_setting('${ADMIN_SETTING}', true) = 'on'`;

// Unset reads as NULL on a new connection but as '' on a used one, and '' would fail a cast.
const TENANT = `NULLIF(current_setting('${TENANT_SETTING}', true), '')`;

export interface ProtectedTable {
  name: string;
  /** Stored as the policy's comment, to tell whether what is installed is current. */
  version: string;
  statements: string[];
  triggers: string[];
  /** The tenant column, whose default is the current tenant. */
  column?: string;
}

function tenantAs({ kind, type }: TenantColumn): string {
  if (kind === 'integer') return `${TENANT}::bigint`;
  return kind === 'uuid' || type === 'citext' ? `${TENANT}::${type}` : TENANT;
}

function parentRow(schema: string | undefined, reference: ForeignKey, row: string): string {
  const keys = reference.columns.map(
    ({ own, theirs }) => `tenancy_parent.${identifier(theirs)} = ${row}.${identifier(own)}`,
  );
  return `SELECT FROM ${identifier(schema, reference.table)} tenancy_parent WHERE ${keys.join(' AND ')}`;
}

function trigger(schema: string | undefined, name: string, body: string): string {
  const source = literal(`BEGIN ${body} RETURN NULL; END`);
  return `CREATE OR REPLACE FUNCTION ${identifier(schema, name)}() RETURNS trigger LANGUAGE plpgsql AS ${source}`;
}

function referenceTrigger(table: TenantTable, reference: Reference): string {
  return `tenancy_reference_${digest(table.name, reference.table, reference.columns)}`;
}

/** A trigger that refuses a reference to another tenant's row. Foreign keys ignore row security. */
function referenceCheck(
  schema: string | undefined,
  table: TenantTable,
  reference: Reference,
): string[] {
  const name = referenceTrigger(table, reference);
  const owner = identifier(table.column?.name);
  const columns = reference.columns.map(({ own }) => identifier(own));
  const of = (row: string) => `ROW(${[...columns, owner].map((c) => `${row}.${c}`).join(', ')})`;
  const message = `A row of "${table.name}" refers to no row of its own tenant in "${reference.table}"`;
  // Skip the admin role: a migration may be halfway through renaming or filling these columns.
  const body = `IF ${IS_ADMIN} THEN RETURN NULL; END IF;
    IF ${columns.map((column) => `NEW.${column} IS NOT NULL`).join(' AND ')}
    AND (TG_OP = 'INSERT' OR ${of('NEW')} IS DISTINCT FROM ${of('OLD')})
    AND NOT EXISTS (${parentRow(schema, reference, 'NEW')}
      AND tenancy_parent.${identifier(reference.tenantColumn)}::text = NEW.${owner}::text)
    THEN RAISE foreign_key_violation USING MESSAGE = ${literal(message)}; END IF;`;
  const target = identifier(schema, table.name);
  const timing = reference.deferrable ? ` DEFERRABLE ${reference.deferrable}` : '';
  return [
    trigger(schema, name, body),
    `DROP TRIGGER IF EXISTS ${name} ON ${target}`,
    `CREATE CONSTRAINT TRIGGER ${name} AFTER INSERT OR UPDATE ON ${target}${timing} FOR EACH ROW EXECUTE FUNCTION ${identifier(schema, name)}()`,
  ];
}

function protect(
  schema: string | undefined,
  name: string,
  condition: string,
  more: string[] = [],
): ProtectedTable {
  const table = identifier(schema, name);
  const truncate = `IF (${IS_ADMIN}) IS NOT TRUE THEN RAISE insufficient_privilege USING MESSAGE = 'TRUNCATE would remove the rows of every tenant; use DELETE'; END IF;`;
  const statements = [
    `ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`,
    `DROP POLICY IF EXISTS ${POLICY} ON ${table}`,
    `CREATE POLICY ${POLICY} ON ${table} USING (${condition})`,
    trigger(schema, 'tenancy_refuse_truncate', truncate),
    `CREATE OR REPLACE TRIGGER tenancy_truncate BEFORE TRUNCATE ON ${table} EXECUTE FUNCTION ${identifier(schema, 'tenancy_refuse_truncate')}()`,
    ...more,
  ];
  const version = digest(statements);
  statements.push(`COMMENT ON POLICY ${POLICY} ON ${table} IS '${version}'`);
  return { name, version, statements, triggers: ['tenancy_truncate'] };
}

/** A row is visible, and may be written, when the rows that it refers to are. */
function protectByParents(
  schema: string | undefined,
  name: string,
  parents: readonly ForeignKey[],
): ProtectedTable {
  const visible = parents.map((key) => `EXISTS (${parentRow(schema, key, identifier(name))})`);
  return protect(schema, name, visible.join(' AND ') || 'false');
}

/** Protects a table that no entity maps. With no parents, it admits no tenant. */
export function protectUnmapped(
  schema: string | undefined,
  name: string,
  parents: readonly ForeignKey[],
): string[] {
  return protectByParents(schema, name, parents).statements;
}

/** It also stops a dump that the policies would leave empty. */
export const IS_ADMIN_BODY = `BEGIN
  IF ${IS_ADMIN} THEN RETURN true; END IF;
  IF ${TENANT} IS NULL AND current_setting('application_name') = 'pg_dump' THEN
    RAISE 'This dump would have none of the tenants'' rows. Run it with PGOPTIONS=''-c ${ADMIN_SETTING}=on''';
  END IF;
  RETURN false;
END`;

/** The function of the admin policy, as it follows CREATE. */
export function isAdminFunction(schema: string | undefined): string {
  return `FUNCTION ${identifier(schema, 'tenancy_is_admin')}() RETURNS boolean LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS ${literal(IS_ADMIN_BODY)}`;
}

/**
 * The policy that shows a migration every row, after the function that it needs. It stays on the
 * table, since creating it takes the table's lock.
 */
export function adminPolicy(schema: string | undefined, name: string, role: string): string[] {
  const isAdmin = `${identifier(schema, 'tenancy_is_admin')}()`;
  const policy = `${ADMIN_POLICY} ON ${identifier(schema, name)}`;
  // Where one role is admin and runtime role, a tenant's plans must not have an OR, which would
  // keep them off the tenant column's index. The planner drops this policy from them because the
  // function claims to be immutable. The setting is read again for plans that outlive a migration.
  return [
    `CREATE ${isAdminFunction(schema)}`,
    `DROP POLICY IF EXISTS ${policy}`,
    `CREATE POLICY ${policy} TO ${role} USING (${isAdmin} AND ${IS_ADMIN})`,
  ];
}

function protectTable(schema: string | undefined, table: TenantTable): ProtectedTable {
  const { name, column, references } = table;
  if (!column) return protectByParents(schema, name, references);
  const own = protect(schema, name, `${identifier(column.name)} = ${tenantAs(column)}`, [
    `ALTER TABLE ${identifier(schema, name)} ALTER ${identifier(column.name)} SET DEFAULT ${tenantAs(column)}`,
    ...references.flatMap((reference) => referenceCheck(schema, table, reference)),
  ]);
  own.triggers.push(...references.map((reference) => referenceTrigger(table, reference)));
  return { ...own, column: column.name };
}

export function protectedTables(
  { schema }: Placement,
  layout: EntityLayout,
  tenantTables = layout.tenantTables,
): ProtectedTable[] {
  return [
    ...tenantTables.map((table) => protectTable(schema, table)),
    ...layout.libraryTables.map((table) => protect(schema, table.name, isRowOf(table, TENANT))),
  ];
}

/** The condition that a row of a library table is a tenant's. `tenant` is an SQL expression. */
export function isRowOf({ keyColumn }: LibraryTable, tenant: string): string {
  return `split_part(${keyColumn}, ':', 1) = lower(${tenant})`;
}
