// Reads and writes a placement's marker. After a crash, it tells the next `create` which data is
// left over and may be removed.

import { type Marker, markerIn, markerText } from '../engines/marker';
import type { Pinned } from '../sources/named-data-source';
import { creationOfKey } from '../tenants/creation';
import { NO_CREATION, originInKey, originOf } from '../tenants/origin';
import { type PinnedAdminSession, unlessMissing, withAdminSession } from './admin-session';

export function servicesIn({ service, others = [] }: Marker): string[] {
  return [service, ...others];
}

export function originInMarker({ origin, adopter, key, creation }: Marker): string | undefined {
  if (origin) return origin;
  if (adopter) return originInKey(adopter.key) ?? creationOfKey(adopter.key);
  return originInKey(key) ?? creation;
}

/** A marker that tells its tenant's origin. It is the same object if that needs no change. */
export function withOrigin(marker: Marker, { snapshot }: Pinned): Marker {
  if (!snapshot || (marker.adopter ?? marker).tenant !== snapshot.key) return marker;
  const origin = originOf(snapshot);
  return (originInMarker(marker) ?? NO_CREATION) === origin ? marker : { ...marker, origin };
}

export async function readMarker(admin: PinnedAdminSession): Promise<Marker | undefined> {
  return markerIn(await admin.pinned.source.engine.administration.readMarker(admin));
}

/** A placement's marker, in a session of its own. A database that does not exist has none. */
export function markerOf(pinned: Pinned): Promise<Marker | undefined> {
  return unlessMissing(pinned, () => withAdminSession(pinned, {}, readMarker));
}

export function writeMarker(admin: PinnedAdminSession, marker: Marker): Promise<void> {
  return admin.pinned.source.engine.administration.writeMarker(admin, markerText(marker));
}

/** Marks the set-up as finished. No later `create` will remove the placement as left over. */
export async function markDone(admin: PinnedAdminSession): Promise<void> {
  const marker = await readMarker(admin);
  if (marker && !marker.done) await writeMarker(admin, { ...marker, done: true });
}

/** Changes a placement's marker, if it has one. */
export async function changeMarker(pinned: Pinned, changes: Partial<Marker>): Promise<void> {
  await withAdminSession(pinned, { exclusive: true }, async (admin) => {
    const marker = await readMarker(admin);
    if (marker) await writeMarker(admin, { ...marker, ...changes });
  });
}
