// An import fills only the tables and columns that the migrations make, so an export checks for others.
import { nameOf, type Table } from '../engines/transfer/tables';
import type { Provisioner } from '../provisioning/provisioner';
import { migrationNames } from '../provisioning/schema-changes';
import { createScratch, dropScratch, scratchOf } from '../provisioning/scratch';
import { byName, readTenantData, refusal, type TenantData } from '../provisioning/tenant-data';
import { withTransferSession } from '../provisioning/transfer-sessions';
import type { Pinned } from '../sources/named-data-source';

function isMapped({ source }: Pinned, { name, columns }: Table): boolean {
  const mapped = source.dataSource.entityMetadatas
    .filter(({ tableName }) => tableName === name)
    .flatMap((entity) => entity.columns.map(({ databaseName }) => databaseName));
  return columns.every((column) => mapped.includes(column.name));
}

const columnsOf = (table: Table | undefined) =>
  String(table?.columns.map(({ name }) => name).sort());

/**
 * Throws if a tenant has a table or a column that neither an entity nor its migrations account for. Where
 * the entities do not, it runs the migrations in a scratch placement to see. It needs the tenant's admin lock.
 */
export async function requireRestorable(
  pinned: Pinned,
  { own, encoding }: TenantData,
  migrations: string[],
  { placementSetup, options }: Provisioner,
): Promise<void> {
  const { source, placement } = pinned;
  const unmapped = own.filter((table) => !isMapped(pinned, table));
  // Row tenants' tables outlast the tenant, and take its rows again.
  if (placement.isolation === 'row' || unmapped.length === 0) return;
  // Only a later release can tell, and only that can import the archive.
  const known = migrationNames(source.dataSource.migrations);
  if (migrations.some((name) => !known.includes(name))) return;

  const scratch = scratchOf(pinned);
  const named = (tables: Table[]) =>
    `${tables
      .slice(0, 5)
      .map((table) => `"${nameOf(table)}"`)
      .join(', ')} of the data source "${source.name}"`;
  await createScratch(scratch, options.service, encoding).catch((error: unknown) => {
    if (!source.engine.refusedByServer?.(error)) throw error;
    throw refusal(
      `No entity maps all of ${named(unmapped)}, and the admin role may not make "${scratch.placement.schema ?? scratch.placement.database}" to see whether an import could. Give it that right, or map each.`,
    );
  });
  try {
    const { synchronize } = source.options;
    await placementSetup.apply(scratch, { migrate: true, only: migrations, synchronize }, true);
    const made = byName((await withTransferSession(scratch, readTenantData)).own);
    const odd = unmapped.filter((table) => columnsOf(table) !== columnsOf(made.get(nameOf(table))));
    if (odd.length > 0)
      throw refusal(
        `The migrations do not make ${named(odd)}, or not with the same columns, so no import could restore the archive. Make each such table or column in a migration, or drop it.`,
      );
  } finally {
    placementSetup.forget(scratch);
    await dropScratch(scratch);
  }
}
