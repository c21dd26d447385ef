// Keeps an instance that has not heard of a drop from reaching the next tenant with that id. While
// the registry cannot confirm a tenant, its placement is asked whose it is. Either answer holds for
// `CONFIRMED_MS`, and a dropped tenant's id is not given out again for as long.

import { markerIn } from '../engines/marker';
import { CONFIRMED_MS } from '../tenants/creation';
import type { Lease } from './lease';
import type { SessionSource } from './pinned-data-source';

/** Throws if the lease leads to a later tenant's data. It costs nothing while the store reports changes. */
export function confirmTenant({ engine }: SessionSource, lease: Lease): Promise<void> | undefined {
  const { snapshot, placement, binding } = lease.terms;
  const registry = snapshot?.registry;
  if (!registry || !engine.departures || registry.isConfirmed(snapshot)) return;
  const [askedAt, { server }, { connection }] = [Date.now(), lease.host, lease];
  const confirmedAt = (placement.confirmedAt ??= new Map<string, number>());
  if (askedAt - (confirmedAt.get(server) ?? 0) < CONFIRMED_MS || connection.inTransaction) return;
  const query = engine.departures.markerQuery(placement, snapshot.creation);
  return connection.select?.(query, [], { ...binding, fence: undefined }).then(
    async ({ rows }) => {
      const [found] = rows as ({ marker: string | Buffer | null } | undefined)[];
      const { creation = snapshot.creation } = markerIn(found?.marker?.toString()) ?? {};
      if (!found || creation !== snapshot.creation) await registry.confirm(snapshot);
      else confirmedAt.set(server, askedAt);
    },
    (error: unknown) => {
      // The caller's statement finds the connection lost, and is sent again where that is safe.
      if (connection.usable) throw error;
    },
  );
}
