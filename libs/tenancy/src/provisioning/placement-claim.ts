// Opens a tenant's schema or database for its migrations. It makes none anew that the tenant has left,
// and notes in the marker which services have tables there.

import type { Pinned } from '../sources/named-data-source';
import { isMissingDatabase, type PinnedAdminSession, withAdminSession } from './admin-session';
import { hasLeft, requireWanted } from './departure';
import { type Marker, markerIn } from '../engines/marker';
import { servicesIn, withOrigin, writeMarker } from './placement-marker';

/** An admin role that does not own the placement may not mark it, and can still migrate it. */
async function tryToMark(admin: PinnedAdminSession, marker: Marker): Promise<void> {
  const { sql, runner } = admin;
  const isInTransaction = runner.isTransactionActive;
  // A migration's own COMMIT may have left none open. A second BEGIN does nothing.
  if (isInTransaction && admin.hasCommitted) await sql('BEGIN');
  if (isInTransaction) await sql('SAVEPOINT tenancy_marker');
  await writeMarker(admin, marker).catch(async () => {
    if (isInTransaction) await sql('ROLLBACK TO SAVEPOINT tenancy_marker');
  });
}

/** @param creating `create` or a move has made the placement, whose set-up is not done yet. */
export async function withClaim<T>(
  pinned: Pinned,
  { service, creating }: { service: string; creating: boolean },
  work: (admin: PinnedAdminSession) => Promise<T>,
): Promise<T> {
  const { source, snapshot } = pinned;
  const { administration, departures } = source.engine;
  // An instance that has not heard of a drop may meet a later tenant's marker.
  const isOwn = ({ adopter, key, service: maker }: Marker) =>
    !adopter && maker === service && key === (snapshot?.record.provisioning?.key ?? '');
  let hasBegun = false;
  const enter = (create: boolean) =>
    withAdminSession(pinned, { create, exclusive: true }, async (admin) => {
      const comment = await administration.readMarker(admin);
      let marker = markerIn(comment);
      if (marker?.left) throw hasLeft(pinned);
      const isVacant =
        departures && !marker && (admin.databaseIsNew || !(await administration.hasTables(admin)));
      if (isVacant && !create) return undefined;
      hasBegun = true;
      if (marker && !marker.done && !creating)
        await writeMarker(admin, (marker = { ...marker, done: true }));
      const value = await work(admin);
      if (marker && !servicesIn(marker).includes(service))
        await tryToMark(admin, { ...marker, others: [...(marker.others ?? []), service] });
      else if (marker && isOwn(marker) && withOrigin(marker, pinned) !== marker)
        await tryToMark(admin, withOrigin(marker, pinned));
      // Tables or a comment that were there first are not the library's to mark.
      if (isVacant && comment === undefined) {
        const [tenant, key] = [String(snapshot?.key), snapshot?.record.provisioning?.key ?? ''];
        const creation = snapshot?.creation || undefined;
        await tryToMark(admin, { tenant, service, key, creation, made: false, done: true });
      }
      return { value };
    });

  const done = await enter(creating || !departures).catch((error: unknown) => {
    // A database that a migration misses is not this one.
    if (hasBegun || creating || !isMissingDatabase(source, error)) throw error;
  });
  if (done) return done.value;
  await requireWanted(pinned);
  return ((await enter(true)) as { value: T }).value;
}
