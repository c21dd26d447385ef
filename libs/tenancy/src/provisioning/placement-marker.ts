// The marker that `create` stores in a tenant's database or schema. After a crash, it tells the
// next attempt which data is left over and may be removed. Its format never changes.

import type { Pinned } from '../sources/named-data-source';
import { type PinnedAdminSession, unlessMissing, withAdminSession } from './admin-session';

const PREFIX = 'tenancy:v1:';

export interface Marker {
  tenant: string;
  service: string;
  /** The record's provisioning key. */
  key: string;
  /** `create` made the database or schema. If false, it found that there, and empty. */
  made: boolean;
  /** The set-up has finished, so the placement may hold real data. */
  done: boolean;
}

export async function readMarker(admin: PinnedAdminSession): Promise<Marker | undefined> {
  const text = await admin.pinned.source.engine.administration.readMarker(admin);
  return text?.startsWith(PREFIX) ? (JSON.parse(text.slice(PREFIX.length)) as Marker) : undefined;
}

/** A placement's marker, in a session of its own. A database that does not exist has none. */
export function markerOf(pinned: Pinned): Promise<Marker | undefined> {
  return unlessMissing(pinned, () => withAdminSession(pinned, {}, readMarker));
}

export function writeMarker(admin: PinnedAdminSession, marker: Marker): Promise<void> {
  return admin.pinned.source.engine.administration.writeMarker(
    admin,
    PREFIX + JSON.stringify(marker),
  );
}

/** Marks the set-up as finished. No later `create` will remove the placement as left over. */
export async function markDone(admin: PinnedAdminSession): Promise<void> {
  const marker = await readMarker(admin);
  if (marker && !marker.done) await writeMarker(admin, { ...marker, done: true });
}
