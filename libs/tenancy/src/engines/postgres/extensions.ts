// Installs the extensions that the entities need. Where tenants share a database, new extensions go
// in `tenancy_support`, which is on every tenant's search path, and not in one tenant's schema.

import { TenancyError } from '../../errors';
import type { AdminSession } from '../administration';
import { SUPPORT_SCHEMA } from './names';
import { identifier } from './quoting';

const EXTENSION_OF_TYPE: Record<string, string> = {
  citext: 'citext',
  hstore: 'hstore',
  cube: 'cube',
  ltree: 'ltree',
  vector: 'vector',
  halfvec: 'vector',
  geometry: 'postgis',
  geography: 'postgis',
};

/** The extensions that TypeORM would install for these entities. */
function extensionsFor({ layout }: AdminSession): Set<string> {
  const { entityMetadatas, options } = layout.dataSource;
  const { extensions = [], uuidExtension = 'uuid-ossp' } = options as {
    extensions?: string[];
    uuidExtension?: string;
  };
  const ofColumns = entityMetadatas
    .flatMap(({ columns }) => columns)
    .map((column) =>
      column.generationStrategy === 'uuid' ? uuidExtension : EXTENSION_OF_TYPE[String(column.type)],
    );
  const ofExclusions = entityMetadatas.some(({ exclusions }) => exclusions.length) && 'btree_gist';
  return new Set(
    [...extensions, ...ofColumns, ofExclusions].filter((name) => typeof name === 'string'),
  );
}

/**
 * Runs a statement, and resolves to false if it fails. A failure does not abort the transaction.
 */
async function attempt({ sql, atomic }: AdminSession, statement: string): Promise<boolean> {
  if (atomic) await sql('SAVEPOINT tenancy_extension');
  try {
    await sql(statement);
    return true;
  } catch {
    if (atomic) await sql('ROLLBACK TO tenancy_extension');
    return false;
  }
}

async function installedExtensions({ sql }: AdminSession): Promise<Map<string, string>> {
  const rows = await sql<{ name: string; schema: string }>(
    'SELECT extname AS name, nspname AS schema FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace',
  );
  return new Map(rows.map(({ name, schema }) => [name, schema]));
}

/** Creates the support schema. It is safe for several tenants to do so at once. */
async function ensureSupportSchema({ sql }: AdminSession): Promise<void> {
  const [found] = await sql('SELECT 1 FROM pg_namespace WHERE nspname = $1', [SUPPORT_SCHEMA]);
  if (found) return;
  await sql(`DO $$ BEGIN
    PERFORM pg_advisory_xact_lock(hashtext('${SUPPORT_SCHEMA}'));
    CREATE SCHEMA IF NOT EXISTS ${SUPPORT_SCHEMA};
    GRANT USAGE ON SCHEMA ${SUPPORT_SCHEMA} TO PUBLIC;
  EXCEPTION WHEN unique_violation THEN NULL; END $$`);
}

/**
 * Defines `uuid_generate_v4()` with the built-in `gen_random_uuid()`, if it is not on the path. It
 * is all that uuid keys need of uuid-ossp.
 */
async function provideUuidFunction(admin: AdminSession): Promise<void> {
  const [row] = await admin.sql("SELECT to_regproc('uuid_generate_v4') AS found");
  if (row?.found) return;
  await ensureSupportSchema(admin);
  await attempt(
    admin,
    `CREATE FUNCTION ${SUPPORT_SCHEMA}.uuid_generate_v4() RETURNS uuid LANGUAGE sql AS 'SELECT gen_random_uuid()'`,
  );
}

export async function installExtensions(admin: AdminSession): Promise<void> {
  const { isolation } = admin.placement;
  const sharesDatabase = isolation === 'schema' || isolation === 'row';
  const needed = extensionsFor(admin);
  if (needed.size === 0) return;
  const { installExtensions = true } = admin.layout.dataSource.options as {
    installExtensions?: boolean;
  };
  const installed = await installedExtensions(admin);
  for (const name of needed) {
    const schema = installed.get(name);
    if (schema === undefined && installExtensions) {
      if (sharesDatabase) await ensureSupportSchema(admin);
      const where = sharesDatabase ? ` SCHEMA ${SUPPORT_SCHEMA}` : '';
      // As in TypeORM, a failure is ignored here. The DDL that needs the extension reports it.
      await attempt(admin, `CREATE EXTENSION IF NOT EXISTS ${identifier(name)}${where}`);
    }
    if (name === 'uuid-ossp') await provideUuidFunction(admin);
    const offPath =
      isolation === 'schema' && schema && ![SUPPORT_SCHEMA, 'pg_catalog'].includes(schema);
    // An extension that is off the path can fail silently: citext would compare as plain text.
    if (offPath && !['uuid-ossp', 'pgcrypto', 'btree_gist'].includes(name)) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        `The extension ${name} is in the schema "${schema}", which is not on a tenant's path. Run: CREATE SCHEMA IF NOT EXISTS ${SUPPORT_SCHEMA}; GRANT USAGE ON SCHEMA ${SUPPORT_SCHEMA} TO PUBLIC; ALTER EXTENSION ${identifier(name)} SET SCHEMA ${SUPPORT_SCHEMA};`,
      );
    }
  }
}

/**
 * Moves extensions from this tenant's schema to the support schema. A migration's CREATE EXTENSION
 * puts one in the first tenant's schema, where other tenants cannot use it.
 */
export async function shareExtensions(admin: AdminSession): Promise<void> {
  for (const [name, schema] of await installedExtensions(admin)) {
    if (schema !== admin.placement.schema) continue;
    await ensureSupportSchema(admin);
    await admin.sql(`ALTER EXTENSION ${identifier(name)} SET SCHEMA ${SUPPORT_SCHEMA}`);
  }
}
