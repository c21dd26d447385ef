// Refuses row isolation on tables that Citus keeps on its workers. The binding does not reach
// those, so a tenant would read no rows, with no error, and could write none.

import { TenancyError } from '../../errors';
import { throwIfProblems } from '../../tenants/validation';
import type { CatalogReader } from '../administration';
import type { EntityLayout } from '../entity-layout';
import { captures, means, TABLE_NAME } from '../sql-names';
import { identifier } from './quoting';
import { POLICY } from './row-policies';

const DISTRIBUTES = String.raw`\bcreate_(?:distributed|reference)_table\w*\s*\(\s*(?:table_name\s*(?:=>|:=)\s*)?'${TABLE_NAME}'`;

/** Matches a text that may hand a table to Citus. */
export const CALLS_CITUS = /\b(?:create_(?:distributed|reference)_table|citus_schema_distribute)/i;

const ALTERNATIVE =
  'Use the isolation "schema" with citus.enable_schema_based_sharding, or keep the table on the coordinator';

function rowTables({ tenantTables, libraryTables }: EntityLayout): string[] {
  return [...tenantTables, ...libraryTables].map(({ name }) => name);
}

/** One problem for each table of row tenants that is on the workers. */
export async function citusProblems({ sql, placement, layout }: CatalogReader): Promise<string[]> {
  const [citus] = await sql("SELECT FROM pg_extension WHERE extname = 'citus'");
  if (!citus) return [];
  // A local table that Citus manages has neither a distribution column nor a colocation group.
  const tables = await sql<{ name: string; kind: string }>(
    `SELECT relname AS name, CASE repmodel WHEN 't' THEN 'reference' ELSE 'distributed' END AS kind
     FROM pg_catalog.pg_dist_partition JOIN pg_class c ON c.oid = logicalrelid
     WHERE relnamespace = to_regnamespace($1) AND (partmethod <> 'n' OR colocationid <> 0)
       AND (relname = ANY($2) OR EXISTS (SELECT FROM pg_policy WHERE polrelid = c.oid AND polname = '${POLICY}'))
     ORDER BY relname`,
    [identifier(placement.schema), rowTables(layout)],
  );
  return tables.map(
    ({ name, kind }) =>
      `the table "${name}" is a ${kind} table of Citus, whose workers do not learn the tenant. ${ALTERNATIVE} with undistribute_table()`,
  );
}

export async function refuseCitusTables(admin: CatalogReader): Promise<void> {
  throwIfProblems(
    'Row isolation does not work here',
    await citusProblems(admin),
    'ISOLATION_UNSAFE',
  );
}

/** The error for a statement that failed. Citus's own does not say that row isolation is the cause. */
export function withCitusAdvice(layout: EntityLayout, text: string, cause: unknown): unknown {
  const named = captures(DISTRIBUTES, text).flat();
  const table = rowTables(layout).find((each) => named.some((name) => means(name, each)));
  if (!table || cause instanceof TenancyError) return cause;
  return new TenancyError(
    'ISOLATION_UNSAFE',
    `A migration puts the table "${table}" of row tenants on Citus's workers, which do not learn the tenant. ${ALTERNATIVE}.`,
    { cause },
  );
}
