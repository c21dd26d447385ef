// Deletes a placement so that it serves its tenant no more: not for an instance that has not heard,
// and not after a restart with a list of tenants that still names it.

import type { Sql } from '../engines/administration';
import { rowTombstoneName } from '../engines/departures';
import { TenancyError } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import { MemoryStore } from '../tenants/memory-store';
import { isSameTenant, snapshotOf, unknownTenant } from '../tenants/tenant-snapshot';
import { unlessMissing, withAdminSession, withMaintenanceSession } from './admin-session';
import { dropPlacement } from './drop';
import { markerOf, writeMarker } from './placement-marker';
import { sqlAs } from './roles';
import { withTransferSession } from './transfer-sessions';

/** A list forgets each move and drop at a restart. Any other store is asked instead. */
export function isListed({ source }: Pinned): boolean {
  return source.shared.tenants.store instanceof MemoryStore;
}

export function hasLeft({ source, placement }: Pinned): TenancyError {
  return new TenancyError(
    'TENANT_INVALID',
    `The tenant "${placement.tenantId}" has moved from, or was dropped in, its placement in the data source "${source.name}", and its record names the old placement. State the new one, or remove the tenant. To start it anew here, remove it and create it.`,
  );
}

/** Runs statements on a placement's server as its admin role, in a database that outlasts it. */
function outside(pinned: Pinned): Sql {
  if (pinned.placement.isolation !== 'database') return sqlAs(pinned, pinned.placement.admin);
  return (text) => withMaintenanceSession(pinned, (runner) => runner.query(text));
}

/** Deletes a row tenant's rows, once no more can be written. If that fails, it can write again. */
async function dropRows(pinned: Pinned): Promise<void> {
  const { source, placement } = pinned;
  const { departures } = source.engine;
  const isNew = await unlessMissing(pinned, () =>
    withTransferSession(pinned, ({ reader, triggers }) =>
      triggers.alone(async () => departures?.shutOut(reader.sql, pinned.placement, source.layout)),
    ),
  );
  try {
    await dropPlacement(pinned);
  } catch (error) {
    if (isNew) await departures?.letIn(outside(pinned), placement).catch(() => undefined);
    throw error;
  }
}

/** The tombstones of row tenants with this id, and the name that this one's has. A list has none. */
async function rowTombstonesOf(pinned: Pinned) {
  const { source, placement, snapshot } = pinned;
  if (!snapshot?.creation || placement.isolation !== 'row' || isListed(pinned)) return undefined;
  const all = await unlessMissing(pinned, async () =>
    source.engine.departures?.rowTombstones(outside(pinned), placement),
  );
  return all && { all, own: rowTombstoneName(placement, snapshot.creation) };
}

/** Notes that this creation of a row tenant has left, which stays so once its id is let in again. */
export async function setRowTombstone(pinned: Pinned, isSet: boolean): Promise<void> {
  const { source, placement } = pinned;
  const found = await rowTombstonesOf(pinned);
  if (found && found.all.includes(found.own) !== isSet)
    await source.engine.departures?.setRowTombstone(outside(pinned), placement, found.own, isSet);
}

/** Whether the rows behind a closed fence were left by another tenant with this id, whose data this one has not adopted. */
export async function areStrangersRows(pinned: Pinned): Promise<boolean> {
  if (pinned.snapshot?.record.provisioning?.adopt) return false;
  const found = await rowTombstonesOf(pinned);
  return found !== undefined && found.all.length > 0 && !found.all.includes(found.own);
}

/** Deletes the data of a tenant that has moved away, or is being dropped. */
export async function dropForGood(pinned: Pinned, service: string): Promise<void> {
  const { source, placement } = pinned;
  const { departures, administration } = source.engine;
  if (placement.isolation === 'row')
    return dropRows(pinned).then(() => setRowTombstone(pinned, true));
  if (!departures || !isListed(pinned)) return dropPlacement(pinned);
  const { primary, database } = source.placements.sourcePlacement;
  const ofSource = primary.server === placement.primary.server ? database : undefined;
  const isNoted = await departures
    .addTombstone(outside(pinned), placement, placement.maintenanceDatabase ?? ofSource)
    .then(
      () => true,
      () => false,
    );
  await dropPlacement(pinned);
  if (isNoted) return;
  // The admin role may write nowhere else, so the placement stays, empty, as its own tombstone.
  await withAdminSession(pinned, { create: true, exclusive: true }, async (admin) => {
    await administration.prepare(admin);
    const tenant = String(pinned.snapshot?.key);
    await writeMarker(admin, { tenant, service, key: '', made: true, done: true, left: true });
  });
}

/** Lets a new tenant, or one that moves here, write rows under an id that was dropped. */
export async function forgetDrop(pinned: Pinned): Promise<void> {
  const { departures } = pinned.source.engine;
  if (departures?.usesFence === false) await departures.letIn(outside(pinned), pinned.placement);
}

/** Whether the server has a note that the tenant has left a placement. */
async function isNotedAsLeft(pinned: Pinned): Promise<boolean> {
  const { source, placement } = pinned;
  const { departures } = source.engine;
  const ask = async () =>
    placement.isolation === 'row'
      ? departures?.isShutOut(outside(pinned), placement)
      : departures?.hasTombstone(outside(pinned), placement);
  // A login that cannot get there has left no note either.
  const isNoted = await ask().catch((error: unknown) => {
    if (!source.engine.refusedByServer?.(error)) throw error;
  });
  return isNoted === true;
}

/** Whether a row tenant has been shut out of its tables, or its rows there were deleted. */
export async function hasLeftRows(pinned: Pinned): Promise<boolean> {
  if (await unlessMissing(pinned, () => isNotedAsLeft(pinned))) return true;
  const found = await rowTombstonesOf(pinned);
  return found?.all.includes(found.own) === true;
}

/** Throws unless a schema or database that is missing or empty may be made for its tenant. */
export async function requireWanted(pinned: Pinned): Promise<void> {
  const { source, placement, snapshot } = pinned;
  if (!snapshot) return;
  const record = await source.shared.tenants.store.get(snapshot.key);
  const latest = record && snapshotOf(record);
  if (!latest || !isSameTenant(snapshot, latest)) throw unknownTenant(snapshot.key);
  const now = source.placements.of(latest);
  const isElsewhere =
    now.isolation !== placement.isolation ||
    now.primary.server !== placement.primary.server ||
    now.database !== placement.database ||
    (now.isolation === 'schema' && now.schema !== placement.schema);
  if (isElsewhere) throw hasLeft(pinned);
  if (isListed(pinned) && !source.options.dropSchema && (await isNotedAsLeft(pinned)))
    throw hasLeft(pinned);
}

/** Throws if a tenant has left its placement. It changes nothing. */
export async function requireNotLeft(pinned: Pinned): Promise<void> {
  const { source, placement } = pinned;
  if (placement.isolation === 'row') {
    if (await isNotedAsLeft(pinned)) throw hasLeft(pinned);
    return;
  }
  const marker = await markerOf(pinned);
  if (marker?.left) throw hasLeft(pinned);
  const hasTables = () =>
    withAdminSession(pinned, {}, (admin) => source.engine.administration.hasTables(admin));
  if (!marker && !(await unlessMissing(pinned, hasTables))) await requireWanted(pinned);
}
