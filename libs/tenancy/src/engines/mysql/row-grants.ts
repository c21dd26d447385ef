// Grants what row isolation needs on MySQL and MariaDB. The runtime account gets the view database,
// and of the data source's own only what all tenants share.

import type { AdminSession } from '../administration';
import { DML, grantSharedTables, wholeDatabase } from './administration';
import { AppCode } from './app-code';
import type { Catalog } from './catalog';
import { viewDatabase } from './names';
import { identifier } from './quoting';

/** The look-up tables that exist. One that has tenants' rows gets no view, and the boot refuses it. */
export function lookupsIn(admin: AdminSession, catalog: Catalog): string[] {
  const present = admin.layout.lookupTables.filter((name) => catalog.columns.has(name));
  const code = present.length > 0 ? new AppCode(admin, catalog) : undefined;
  return present.filter((name) => !code?.holdsTenants(name));
}

/** @param isOlder A newer release may have made a tenant table of one that this release shares. */
export async function grantViews(
  admin: AdminSession,
  catalog: Catalog,
  isOlder: boolean,
): Promise<void> {
  const { sql, placement, runtimeRole, reportingRole } = admin;
  if (runtimeRole) {
    const target = await wholeDatabase(sql, viewDatabase(placement.database));
    await sql(`GRANT ${DML}, EXECUTE, CREATE TEMPORARY TABLES ON ${target} TO ${runtimeRole}`);
    if (!isOlder) await grantSharedTables(admin, runtimeRole);
    const grant = (privileges: string, name: string) =>
      sql(`GRANT ${privileges} ON ${identifier(placement.database, name)} TO ${runtimeRole}`);
    for (const name of isOlder ? [] : lookupsIn(admin, catalog)) await grant('SELECT', name);
    // NEXTVAL needs both.
    for (const name of catalog.sequences) await grant('SELECT, INSERT', name);
  }
  if (reportingRole) {
    const target = await wholeDatabase(sql, placement.database);
    await sql(`GRANT SELECT, SHOW VIEW ON ${target} TO ${reportingRole}`);
  }
}
