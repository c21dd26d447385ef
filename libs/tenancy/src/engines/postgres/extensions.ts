// Installs the extensions that the entities need. Where tenants share a database, new extensions go
// in `tenancy_support`, which is on every tenant's search path. One that is there already is never
// moved, since other clients use it too.

import type { AdminSession } from '../administration';
import { type Extension, forward, installedExtensions } from './forwarders';
import { unlessItFails } from './locking';
import { FORWARDER_SCHEMA, SUPPORT_SCHEMA } from './names';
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

/** Creates the support schema. It is safe for several tenants to do so at once. */
export async function ensureSupportSchema({ sql }: AdminSession): Promise<void> {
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
 * is all that uuid keys need of uuid-ossp, which the server may lack.
 */
async function provideUuidFunction(admin: AdminSession): Promise<void> {
  const [row] = await admin.sql("SELECT to_regproc('uuid_generate_v4') AS found");
  if (row?.found) return;
  await ensureSupportSchema(admin);
  await admin.sql(
    unlessItFails(
      `CREATE FUNCTION ${SUPPORT_SCHEMA}.uuid_generate_v4() RETURNS uuid LANGUAGE sql AS 'SELECT gen_random_uuid()'`,
    ),
  );
}

/** The extensions that a plain app would find by their names, and a schema tenant does not. */
function unreachable(
  admin: AdminSession,
  installed: Extension[],
  named: Iterable<string>,
): Extension[] {
  if (admin.placement.isolation !== 'schema') return [];
  const wanted = new Set(named);
  return installed.filter(
    ({ name, schema, onPath, forwarded }) =>
      !onPath &&
      !forwarded &&
      (wanted.has(name) || ['public', admin.sourceSchema].includes(schema)),
  );
}

/** @param named Extensions to forward in whatever schema they are. */
export async function forwardExtensions(
  admin: AdminSession,
  named: Iterable<string>,
): Promise<void> {
  if (admin.placement.isolation !== 'schema') return;
  const installed = await installedExtensions(admin);
  for (const { name } of unreachable(admin, installed, named)) await forward(admin, name);
}

/** Opens the library's schemas to all roles again. A restore without grants leaves them closed. */
async function grantSupportSchemas({ sql }: AdminSession): Promise<void> {
  const closed = await sql<{ name: string }>(
    "SELECT nspname AS name FROM pg_namespace WHERE nspname = ANY($1) AND NOT has_schema_privilege('public', oid, 'USAGE')",
    [[SUPPORT_SCHEMA, FORWARDER_SCHEMA]],
  );
  // Another tenant's set-up may be granting the same.
  for (const { name } of closed)
    await sql(unlessItFails(`GRANT USAGE ON SCHEMA ${name} TO PUBLIC`));
}

export async function installExtensions(admin: AdminSession): Promise<void> {
  await grantSupportSchemas(admin);
  const { isolation } = admin.placement;
  const sharesDatabase = isolation === 'schema' || isolation === 'row';
  const needed = extensionsFor(admin);
  const { installExtensions = true } = admin.layout.dataSource.options as {
    installExtensions?: boolean;
  };
  const installed =
    needed.size > 0 && installExtensions ? await installedExtensions(admin) : undefined;
  for (const name of needed) {
    if (!installed || installed.some((each) => each.name === name)) continue;
    if (sharesDatabase) await ensureSupportSchema(admin);
    const where = sharesDatabase ? ` SCHEMA ${SUPPORT_SCHEMA}` : '';
    // As in TypeORM, a failure is ignored here. `extensionProblems` reports it.
    await admin.sql(unlessItFails(`CREATE EXTENSION IF NOT EXISTS ${identifier(name)}${where}`));
  }
  await forwardExtensions(admin, needed);
  if (needed.has('uuid-ossp')) await provideUuidFunction(admin);
}

export async function extensionProblems(admin: AdminSession): Promise<string[]> {
  const { sql, placement, runtimeRole } = admin;
  const needed = extensionsFor(admin);
  const installed = await installedExtensions(admin);
  const problems = unreachable(admin, installed, needed).map(
    ({ name, schema }) =>
      `The extension ${name} is in the schema "${schema}", which is not on a tenant's path. "tenancy migrate" makes it usable from there`,
  );
  for (const name of needed) {
    const { schema, onPath } = installed.find((each) => each.name === name) ?? {};
    if (schema === undefined) {
      // Uuid keys need neither: the server has gen_random_uuid() built in.
      if (['uuid-ossp', 'pgcrypto'].includes(name) && !isNamed(admin, name)) continue;
      const where = placement.isolation === 'schema' ? ` SCHEMA ${SUPPORT_SCHEMA}` : '';
      problems.push(
        `The extension ${name} is not installed. If "tenancy migrate" does not install it, the server lacks it or the admin role may not. As a superuser, run: CREATE EXTENSION ${identifier(name)}${where}`,
      );
    } else if (!onPath && placement.isolation !== 'schema' && name !== 'uuid-ossp') {
      problems.push(
        `The extension ${name} is in the schema "${schema}", which is not on the search path. Add it with ALTER DATABASE ... SET search_path`,
      );
    } else if (runtimeRole) {
      const [denied] = await sql(
        "SELECT WHERE NOT has_schema_privilege($1::regrole, $2::text, 'USAGE')",
        [runtimeRole, schema],
      );
      if (!denied) continue;
      problems.push(
        `The runtime role may not use the extension ${name}. Run: GRANT USAGE ON SCHEMA ${identifier(schema)} TO ${runtimeRole}`,
      );
    }
  }
  return problems;
}

function isNamed({ layout }: AdminSession, name: string): boolean {
  return (
    (layout.dataSource.options as { extensions?: string[] }).extensions?.includes(name) === true
  );
}
