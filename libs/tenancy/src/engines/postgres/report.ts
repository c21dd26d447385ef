// Keeps rows that are not live out of a report across tenants, on PostgreSQL. The reporting role's
// policy leaves out each tenant whose fence is closed, and each that the report's binding names.

import { TenancyError } from '../../errors';
import { type CatalogReader, REINSTALL, type ReportFilter } from '../administration';
import { MOVED_PREFIX } from './fence-check';
import { HIDDEN_SETTING } from './names';
import { identifier, literal } from './quoting';
import { REPORTING_POLICY } from './row-policies';

const HIDDEN = `coalesce(current_setting('${HIDDEN_SETTING}', true), '')`;

/** The hashes that name the closed fences. */
function closedFences(schema: string | undefined): string {
  return `SELECT substr(relname::text, ${MOVED_PREFIX.length + 1}) FROM pg_catalog.pg_class
    WHERE relname LIKE ${literal(`${MOVED_PREFIX.replaceAll('_', '\\_')}%`)} AND relkind = 'c'
      AND relnamespace = to_regnamespace(${literal(identifier(schema))})`;
}

function nothingIsHidden(schema: string | undefined): string {
  return `(SELECT ${HIDDEN} = '' AND NOT EXISTS (${closedFences(schema)}))`;
}

/**
 * The condition of a table's reporting policy. Each subquery runs once for a statement.
 * @param column Without one, the table's tenant policy admits the rows whose parents are admitted.
 */
export function reportingCondition(schema: string | undefined, column: string | undefined): string {
  if (column === undefined) return nothingIsHidden(schema);
  const key = `lower(coalesce(${identifier(column)}::text, '') COLLATE "C")`;
  const named = `SELECT unnest(string_to_array(${HIDDEN}, ','))`;
  const hashOf = (text: string) => `left(encode(sha256(convert_to(${text}, 'UTF8')), 'hex'), 32)`;
  // A hash of each row is slow, and needless if the binding names the tenant of each closed fence.
  const namesAll = `NOT EXISTS (${closedFences(schema)} EXCEPT SELECT ${hashOf('tenancy_key')} FROM (${named}) named(tenancy_key))`;
  return `${nothingIsHidden(schema)} OR (${key} NOT IN (${named})
    AND (${namesAll} OR ${hashOf(key)} NOT IN (${closedFences(schema)})))`;
}

/** The policies do the work, so this only checks, before the first statement, that they can. */
export function postgresReportFilter({
  sql,
  placement: { schema },
}: Pick<CatalogReader, 'sql' | 'placement'>): ReportFilter {
  async function check(): Promise<void> {
    const [unfit] = await sql<{ name: string | null }>(
      `SELECT * FROM (SELECT NULL AS name FROM pg_roles WHERE rolname = current_user AND (rolsuper OR rolbypassrls)
         UNION ALL SELECT relname::text FROM pg_policy JOIN pg_class c ON c.oid = polrelid
         WHERE polname = '${REPORTING_POLICY}' AND relnamespace = to_regnamespace($1)
           AND pg_get_expr(polqual, polrelid) = 'true') unfit
       WHERE NOT ${nothingIsHidden(schema)} LIMIT 1`,
      [identifier(schema)],
    );
    if (!unfit) return;
    const fix = unfit.name
      ? `the policy "${REPORTING_POLICY}" on "${unfit.name}" admits them. ${REINSTALL}`
      : 'its role bypasses row policies. Put a role with neither SUPERUSER nor BYPASSRLS in reportingUrl';
    throw new TenancyError(
      'ISOLATION_UNSAFE',
      `A report across tenants cannot leave a moved tenant's rows out, since ${fix}.`,
    );
  }
  let checked: Promise<void> | undefined;
  return (text) => (checked ??= check()).then(() => text);
}
