// Removes what a move has made in a placement, and the data that it has kept in an old one. It
// deletes only what a move is known to have written, or what lies behind a closed fence.

import { copyId } from '../engines/transfer/names';
import { unlessMissing, withAdminSession } from '../provisioning/admin-session';
import { dropPlacement, emptyPlacement, requireDroppable } from '../provisioning/drop';
import { strangerIn } from '../provisioning/ownership';
import { markerOf, readMarker, writeMarker } from '../provisioning/placement-marker';
import type { PlacementSetup } from '../provisioning/placement-setup';
import { type OpenSession, withTransferSession } from '../provisioning/transfer-sessions';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { clearTables } from './copying';
import { tenantTables } from './tenant-tables';

/** Resolves to nothing if the placement's database does not exist. */
export function inPlacement<T>(pinned: Pinned, work: (session: OpenSession) => Promise<T>) {
  return unlessMissing(pinned, () => withTransferSession(pinned, work));
}

/** Gives the app's triggers back as they were, unless another move still writes here. */
export async function unmute(session: OpenSession, id?: string): Promise<void> {
  await withAdminSession(session.pinned, { exclusive: true }, async () => {
    for (const other of await session.moves.list())
      if (other !== id && (await session.moves.isHeld(other))) return;
    await session.triggers.unmute();
  });
}

/** Deletes a row tenant's rows from all tables, mapped or not, and fires no trigger of the app. */
export async function deleteRows(session: OpenSession, id?: string): Promise<void> {
  const { own } = await tenantTables(session);
  await session.triggers.mute(own);
  try {
    await clearTables(session, own);
  } finally {
    await session.rollback();
    await unmute(session, id);
  }
}

/** Undoes the copy in the placement that a move was filling. */
export async function removeCopy(id: string, pinned: Pinned, setup: PlacementSetup): Promise<void> {
  if (pinned.placement.isolation === 'row') {
    await inPlacement(pinned, async (session) => {
      // The move makes its table only where the tenant has no rows.
      if (!(await session.moves.list()).includes(copyId(id))) return;
      await deleteRows(session, copyId(id));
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

/** Deletes a tenant's data in a placement that it has moved from. Resolves to whether it had any. */
export async function dropKept(
  pinned: Pinned,
  setup: PlacementSetup,
  sources: readonly NamedDataSource[],
): Promise<boolean> {
  const isKept = await inPlacement(pinned, async (session) => {
    if (!(await session.fence.isClosed())) return false;
    if (pinned.placement.isolation !== 'row') {
      const marker = await withAdminSession(pinned, {}, readMarker);
      return !marker || !strangerIn(marker, pinned);
    }
    const { own } = await tenantTables(session);
    for (const table of own) {
      if ((await session.reader.select(table, { limit: 1 })).length === 0) continue;
      await deleteRows(session);
      return true;
    }
    return false;
  });
  if (!isKept) return false;
  requireDroppable(pinned, sources);
  await setup.dropForGood(pinned);
  return true;
}
