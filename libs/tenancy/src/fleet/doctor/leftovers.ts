// Finds data that has outlived its tenant: what other services hold of a dropped tenant, and what
// this service holds of a removed one.

import { eachInParallel } from '../../each-in-parallel';
import { withAdminSession } from '../../provisioning/admin-session';
import { strangerIn } from '../../provisioning/ownership';
import { markerOf } from '../../provisioning/placement-marker';
import { pinnedToSource } from '../../provisioning/placement-setup';
import { rowProblems } from '../../provisioning/row-check';
import { withTransferSession } from '../../provisioning/transfer-sessions';
import { hasRows } from '../../provisioning/vacancy';
import type { NamedDataSource, Pinned } from '../../sources/named-data-source';
import { snapshotOf } from '../../tenants/tenant-snapshot';
import { defaultPlacements, describePlacement } from '../../transfer/move-records';
import type { FleetParts } from '../fleet-parts';
import type { Examination } from './examination';

/** How many of the latest removals in the history are looked into. */
const MAX_REMOVALS = 1_000;

/** The keys of removed tenants, from the history and the change log, that no tenant has now. */
async function* removedKeys({ coordination, registry }: FleetParts): AsyncGenerator<string> {
  const entries = await coordination.history.list({ action: 'removed', limit: MAX_REMOVALS });
  const logged = (await coordination.stores.table?.recentlyRemoved()) ?? [];
  for (const key of new Set([...entries.flatMap(({ tenantId }) => tenantId ?? []), ...logged])) {
    // A record that cannot be read is still a tenant's.
    if (!(await registry.store.get(key).catch(() => true))) yield key;
  }
}

async function holdsData(pinned: Pinned): Promise<boolean> {
  // Without its policies, a table would show everyone's rows as this tenant's.
  if (pinned.placement.isolation === 'row')
    return (await hasRows(pinned)) && (await rowProblems(pinned)).length === 0;
  const marker = await markerOf(pinned);
  if (!marker || strangerIn(marker, pinned)) return false;
  return (
    !marker.left ||
    withAdminSession(pinned, {}, (admin) => pinned.source.engine.administration.hasTables(admin))
  );
}

/** The default placements in which a removed tenant has data. */
async function keptIn(source: NamedDataSource, id: string): Promise<Pinned[]> {
  const found = new Map<string, Pinned>();
  for (const pinned of defaultPlacements(source, snapshotOf({ id }))) {
    // A placement that cannot be read may never have been set up.
    if (!found.has(pinned.placement.id) && (await holdsData(pinned).catch(() => false)))
      found.set(pinned.placement.id, pinned);
  }
  return [...found.values()];
}

async function adviceOn(pinned: Pinned): Promise<string> {
  const { source, placement } = pinned;
  const { isolation, tenantId } = placement;
  const hasLeft =
    isolation === 'row'
      ? await withTransferSession(pinned, ({ fence }) => fence.isClosed()).catch(() => false)
      : (await markerOf(pinned))?.left;
  const stated = JSON.stringify({ dataSources: { [source.name]: { isolation } } });
  const file = isolation === source.options.isolation ? '' : `, with ${stated} in --file`;
  const age = hasLeft ? ' That is the old data of a move, without what was written since.' : '';
  return `It was removed, and its data is still here: ${describePlacement(pinned)}.${age} Delete that by hand, or take it over with "tenancy create ${tenantId} --adopt"${file}.`;
}

export async function examineLeftovers(parts: FleetParts, examination: Examination): Promise<void> {
  const { sources, provisioner, coordination } = parts;
  const listed = new Set<string>();
  for await (const { id, holders, droppedAt } of coordination.stores.dropped?.all() ?? []) {
    if (holders.includes(provisioner.options.service)) listed.add(id.toLowerCase());
    for (const service of holders) {
      const advice = `It was dropped on ${droppedAt.slice(0, 10)}, and the service "${service}" still holds its data. Start that service with followDrops, or run "tenancy leftovers --drop" there.`;
      examination.note('leftovers', { dataSource: null, tenantId: id }, 'warning', advice);
    }
  }
  await eachInParallel(removedKeys(parts), provisioner.options.concurrency, async (tenantId) => {
    examination.signal?.throwIfAborted();
    for (const source of listed.has(tenantId) ? [] : sources.all()) {
      if (!source.isolated || !(await examination.reach(pinnedToSource(source)))) continue;
      for (const pinned of await keptIn(source, tenantId)) {
        const advice = await adviceOn(pinned);
        examination.note('leftovers', { dataSource: source.name, tenantId }, 'warning', advice);
      }
    }
  });
}
