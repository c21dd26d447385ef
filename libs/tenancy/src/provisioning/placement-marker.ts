// The marker in a tenant's database or schema, which says whose that is. After a crash, it tells the
// next `create` which data is left over and may be removed. Its format only gains fields.

import type { Pinned } from '../sources/named-data-source';
import { type PinnedAdminSession, unlessMissing, withAdminSession } from './admin-session';

const PREFIX = 'tenancy:v1:';

export interface Marker {
  tenant: string;
  service: string;
  /** The record's provisioning key. Empty if it had none. */
  key: string;
  /** `create` made the database or schema. If false, it found that there, and empty. */
  made: boolean;
  /** The set-up has finished, so the placement may hold real data. */
  done: boolean;
  /** The further services that have set the tenant up here. */
  others?: string[];
  /** The tenant that has taken the placement over. Undoing its `create` must not remove the data. */
  adopter?: { tenant: string; key: string };
  /** The tenant has moved away, or was dropped. */
  left?: boolean;
}

export function markerIn(text: string | undefined): Marker | undefined {
  return text?.startsWith(PREFIX) ? (JSON.parse(text.slice(PREFIX.length)) as Marker) : undefined;
}

export function servicesIn({ service, others = [] }: Marker): string[] {
  return [service, ...others];
}

export async function readMarker(admin: PinnedAdminSession): Promise<Marker | undefined> {
  return markerIn(await admin.pinned.source.engine.administration.readMarker(admin));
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

/** Changes a placement's marker, if it has one. */
export async function changeMarker(pinned: Pinned, changes: Partial<Marker>): Promise<void> {
  await withAdminSession(pinned, { exclusive: true }, async (admin) => {
    const marker = await readMarker(admin);
    if (marker) await writeMarker(admin, { ...marker, ...changes });
  });
}
