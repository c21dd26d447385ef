// Removes what a move has made in a placement, and the data that it has kept in an old one. It
// deletes only what a move is known to have written, or what lies behind a closed fence.

import { copyId } from '../engines/transfer/names';
import { unlessMissing, withAdminSession } from '../provisioning/admin-session';
import { areStrangersRows } from '../provisioning/departure';
import {
  dropPlacement,
  emptyPlacement,
  requireDroppable,
  requireNothingInTheWay,
} from '../provisioning/drop';
import { strangerIn } from '../provisioning/ownership';
import { markerOf, readMarker, writeMarker } from '../provisioning/placement-marker';
import type { PlacementSetup } from '../provisioning/placement-setup';
import { deleteRows, unmute } from '../provisioning/row-deletion';
import { readTenantData, refusal } from '../provisioning/tenant-data';
import { type OpenSession, withTransferSession } from '../provisioning/transfer-sessions';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';

/** Resolves to nothing if the placement's database does not exist. */
export function inPlacement<T>(pinned: Pinned, work: (session: OpenSession) => Promise<T>) {
  return unlessMissing(pinned, () => withTransferSession(pinned, work));
}

/** Undoes the copy in the placement that a move was filling. */
export async function removeCopy(id: string, pinned: Pinned, setup: PlacementSetup): Promise<void> {
  if (pinned.placement.isolation === 'row') {
    await inPlacement(pinned, async (session) => {
      // The move makes its table only where the tenant has no rows.
      if (!(await session.moves.list()).includes(copyId(id))) return;
      await deleteRows(session, copyId(id));
      await unmute(session, copyId(id));
      await session.moves.drop(copyId(id));
    });
    return;
  }
  const marker = await markerOf(pinned);
  if (marker?.key !== id) return;
  setup.forget(pinned);
  await (marker.made ? dropPlacement(pinned) : emptyPlacement(pinned));
}

/** Makes the placement that a move has filled an ordinary one. */
export async function keepCopy(id: string, pinned: Pinned): Promise<void> {
  await withTransferSession(pinned, async (session) => {
    await unmute(session, copyId(id));
    await session.moves.drop(copyId(id));
  });
  const key = pinned.snapshot?.record.provisioning?.key;
  if (!key || pinned.placement.isolation === 'row') return;
  await withAdminSession(pinned, {}, async (admin) => {
    const marker = await readMarker(admin);
    if (marker?.key === id) await writeMarker(admin, { ...marker, key });
  });
}

/** Closes the rest of an old placement, and notes if its move never found it equal to the copy. */
export async function seal(id: string, pinned: Pinned): Promise<void> {
  await inPlacement(pinned, async ({ fence, moves }) => {
    await fence.seal();
    if ((await moves.list()).includes(id) && !(await moves.isCompared(id)))
      await fence.setUnchecked(true);
  });
}

/** Throws what a forced `dropKept` would be refused for. It changes nothing. */
export async function requireKeptDroppable(
  pinned: Pinned,
  sources: readonly NamedDataSource[],
): Promise<void> {
  const isClosed = await inPlacement(pinned, ({ fence }) => fence.isClosed());
  if (!isClosed || (await areStrangersRows(pinned))) return;
  const marker = pinned.placement.isolation === 'row' ? undefined : await markerOf(pinned);
  if (marker && strangerIn(marker, pinned)) return;
  requireDroppable(pinned, sources);
  await requireNothingInTheWay(pinned);
}

/**
 * Deletes a tenant's data in a placement that it has moved from. Resolves to whether it had any.
 * @param force Also if it may have rows that the copy lacks.
 */
export async function dropKept(
  pinned: Pinned,
  setup: PlacementSetup,
  sources: readonly NamedDataSource[],
  force: boolean,
): Promise<boolean> {
  const isKept = await inPlacement(pinned, async (session) => {
    if (!(await session.fence.isClosed()) || (await areStrangersRows(pinned))) return false;
    if (!force && (await session.fence.isUnchecked())) {
      throw refusal(
        `The move of the tenant "${pinned.placement.tenantId}" did not find its old data in the data source "${pinned.source.name}" equal to the copy, or died before it could compare them. So that data stays. Once you have checked that nothing is missing, run "tenancy clean-up ${pinned.placement.tenantId} --drop-old --force".`,
      );
    }
    if (pinned.placement.isolation !== 'row') {
      const marker = await withAdminSession(pinned, {}, readMarker);
      return !marker || !strangerIn(marker, pinned);
    }
    await session.fence.setUnchecked(false);
    if ((await session.kept.list()).length > 0) return true;
    return (await session.reader.filled((await readTenantData(session)).own)).length > 0;
  });
  if (!isKept) return false;
  requireDroppable(pinned, sources);
  await setup.dropForGood(pinned);
  return true;
}
