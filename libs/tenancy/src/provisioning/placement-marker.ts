import type { AdminSite } from './admin-session';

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

export async function readMarker(site: AdminSite): Promise<Marker | undefined> {
  const text = await site.view.source.engine.administration.readMarker(site);
  return text?.startsWith(PREFIX) ? (JSON.parse(text.slice(PREFIX.length)) as Marker) : undefined;
}

export function writeMarker(site: AdminSite, marker: Marker): Promise<void> {
  return site.view.source.engine.administration.writeMarker(site, PREFIX + JSON.stringify(marker));
}

/** From now on no `create` may take the place for the remains of its own. */
export async function markDone(site: AdminSite): Promise<void> {
  const marker = await readMarker(site);
  if (marker && !marker.done) await writeMarker(site, { ...marker, done: true });
}
