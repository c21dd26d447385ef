import type { PinnedAdminSession } from './admin-session';

const PREFIX = 'tenancy:v1:';

/** Kept in a tenant's database or schema, so that `create` knows after a crash what is its own. */
export interface Marker {
  tenant: string;
  service: string;
  /** The record's provisioning key. */
  key: string;
  /** `create` made the place; otherwise it found it there, and empty. */
  made: boolean;
  /** Traffic may have come in. */
  done: boolean;
}

export async function readMarker(admin: PinnedAdminSession): Promise<Marker | undefined> {
  const text = await admin.pinned.source.engine.administration.readMarker(admin);
  return text?.startsWith(PREFIX) ? (JSON.parse(text.slice(PREFIX.length)) as Marker) : undefined;
}

export function writeMarker(admin: PinnedAdminSession, marker: Marker): Promise<void> {
  return admin.pinned.source.engine.administration.writeMarker(
    admin,
    PREFIX + JSON.stringify(marker),
  );
}

/** From now on no `create` may take the place for the remains of its own. */
export async function markDone(admin: PinnedAdminSession): Promise<void> {
  const marker = await readMarker(admin);
  if (marker && !marker.done) await writeMarker(admin, { ...marker, done: true });
}
