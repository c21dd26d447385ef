// A schema or database beside a new tenant's placement, in which an archive from earlier migrations is
// loaded and migrated. Its name follows from the tenant's, so one that a crash has left is found again.
import { digest } from '../engines/digest';
import type { Encoding } from '../engines/inventory';
import { hasCode } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import { snapshotOf, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { statedPlacement, withPlacement } from '../tenants/unfinished-moves';
import { withAdminSession } from './admin-session';
import { dropPlacement } from './drop';
import { markerOf, writeMarker } from './placement-marker';

/** Its marker's key. */
const KEY = 'import';

export function scratchOf({ source, placement, snapshot }: Pinned): Pinned {
  const { key, record } = snapshot as TenantSnapshot;
  const name = source.placements.defaultName(`import_${digest(key)}`);
  const stated = {
    ...statedPlacement(record, source.name),
    ...(placement.isolation === 'database'
      ? { isolation: 'database' as const, database: name }
      : { isolation: 'schema' as const, schema: name }),
  };
  const there = snapshotOf(withPlacement(record, source.name, stated));
  return source.pinTo(source.placements.of(there), there);
}

export async function dropScratch(scratch: Pinned): Promise<void> {
  const marker = await markerOf(scratch);
  if (marker?.key === KEY && marker.tenant === scratch.snapshot?.key) await dropPlacement(scratch);
}

/** Removes what an import that died has left. A role that may not go there has made nothing there. */
export async function dropScratchBeside(pinned: Pinned): Promise<void> {
  const { engine } = pinned.source;
  if (!engine.isolations.includes('schema')) return;
  try {
    await dropScratch(scratchOf(pinned));
  } catch (error) {
    if (
      !engine.refusedByServer?.(error) &&
      !hasCode(error, 'OPTIONS_INVALID') &&
      !hasCode(error, 'TENANT_INVALID')
    )
      throw error;
  }
}

export async function createScratch(
  scratch: Pinned,
  service: string,
  encoding?: Encoding,
): Promise<void> {
  await dropScratch(scratch);
  await withAdminSession(scratch, { create: true, exclusive: true, encoding }, async (admin) => {
    const { administration } = scratch.source.engine;
    if (!admin.databaseIsNew && (await administration.hasTables(admin)))
      throw new Error(
        `The import needs "${scratch.placement.schema ?? scratch.placement.database}", which is in use`,
      );
    await administration.prepare(admin);
    await writeMarker(admin, {
      tenant: String(scratch.snapshot?.key),
      service,
      key: KEY,
      made: true,
      done: false,
    });
  });
}
