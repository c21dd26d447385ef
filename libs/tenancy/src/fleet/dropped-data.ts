// Deletes this service's part of a tenant that another service has dropped. Time may have passed, so
// it spares a placement that a tenant has now. The caller holds the lock of the tenant's key.

import { setRowTombstone } from '../provisioning/departure';
import { dropPlacement, requireDroppable, requireNothingInTheWay } from '../provisioning/drop';
import { refuseRespelling } from '../provisioning/name-case';
import { markerOf } from '../provisioning/placement-marker';
import type { Pinned } from '../sources/named-data-source';
import { originOf } from '../tenants/origin';
import type { DroppedTenant } from '../tenants/table/dropped-tenants';
import { snapshotOf, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { sourceOfEntry } from '../tenants/unfinished-moves';
import { beingMoved, pinIfFree } from '../transfer/move-records';
import type { FleetParts } from './fleet-parts';

/** Whether a later tenant with the same key has a placement, or any part of it. */
function overlaps({ source, placement }: Pinned, later: TenantSnapshot): boolean {
  const other = source.placements.of(later);
  const isWhole = [placement, other].some(({ isolation }) => isolation === 'database');
  return (
    placement.primary.server === other.primary.server &&
    placement.database === other.database &&
    (isWhole || placement.schema === other.schema)
  );
}

/** Whether a later tenant takes over the data that it finds, or has written its own in this service. */
function mayHaveData({ record: { provisioning } }: TenantSnapshot, service: string): boolean {
  if (!provisioning || provisioning.adopt) return true;
  return [...provisioning.ready, ...(provisioning.started ?? [])].includes(service);
}

/** Whether what is in a placement belongs to the later tenant, and no longer to the dropped one. */
async function isTakenOver(
  pinned: Pinned,
  later: TenantSnapshot,
  service: string,
): Promise<boolean> {
  if (!overlaps(pinned, later)) return false;
  if (mayHaveData(later, service)) return true;
  if (pinned.placement.isolation === 'row') return false;
  // Another service may have the same placement.
  const marker = await markerOf(pinned);
  return marker?.key === later.record.provisioning?.key;
}

/** Resolves to the names of the data sources in which it dropped, and of those that it spared. */
export async function dropData(
  { registry, sources, provisioner, transfer: { mover } }: FleetParts,
  dropped: DroppedTenant,
): Promise<{ dataSources: string[]; spared: string[] }> {
  const { service } = provisioner.options;
  const gone = snapshotOf(await dropped.record((name) => sources.has(sourceOfEntry(name))));
  const record = await registry.store.get(gone.key);
  const later = record && snapshotOf(record);
  if (later && mover.movesOf(later).length > 0) throw beingMoved(later.tenant.id);

  const doomed: Pinned[] = [];
  const spared: string[] = [];
  for (const source of sources.all().filter(({ isolated }) => isolated)) {
    const pinned = pinIfFree(source, gone);
    const isDoomed =
      pinned &&
      !(later && (await isTakenOver(pinned, later, service))) &&
      (await provisioner.ownership.mayFollowDrop(pinned, dropped.holders));
    if (isDoomed) doomed.push(pinned);
    else spared.push(source.name);
  }
  for (const pinned of doomed) {
    requireDroppable(pinned, sources.all());
    await refuseRespelling(pinned);
    await requireNothingInTheWay(pinned);
  }
  try {
    // A later tenant that has adopted the data has its keys and files too.
    if (!later || originOf(later) !== originOf(gone))
      await provisioner.dropHooks.run(
        gone,
        (pinned) => !!later && isTakenOver(pinned, later, service),
      );
    if (spared.length === 0 && !(later && mayHaveData(later, service)))
      await mover.dropRemains(gone);
    await provisioner.placementSetup.outbox?.drop(gone);
    for (const pinned of doomed) {
      // A later tenant with the id may be served by another service that has rows here.
      provisioner.placementSetup.forget(pinned);
      if (later) await dropPlacement(pinned).then(() => setRowTombstone(pinned, true));
      else await provisioner.placementSetup.dropForGood(pinned);
    }
  } finally {
    await provisioner.retireUnusedPools(gone.key, later).catch(() => undefined);
  }
  return { dataSources: doomed.map(({ source }) => source.name), spared };
}
