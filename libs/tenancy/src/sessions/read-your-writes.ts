// Keeps a request from reading older data than it has written. After a write, its session records
// the primary's log position in the request's state. `acquireLease` then takes only a replica that
// has replayed that position. If the position cannot be read, no replica qualifies.

import { createHash } from 'node:crypto';
import type { RequestState } from '../context/request-state';
import type { Endpoint } from '../engines/endpoint';
import type { Lease } from './lease';
import type { PinnedDataSource, SessionSource } from './pinned-data-source';

const serverIds = new WeakMap<Endpoint, string>();

/** Names a primary in a consistency token without giving its address away. */
function serverId(primary: Endpoint): string {
  let id = serverIds.get(primary);
  if (!id) {
    id = createHash('sha256').update(primary.server).digest('base64url').slice(0, 11);
    serverIds.set(primary, id);
  }
  return id;
}

/** Records the primary's position after a commit. It never fails, since the write is already made. */
export async function recordWrite(
  { engine, positionLifetimeMs }: SessionSource,
  { connection, terms }: Lease,
  state: RequestState | undefined,
): Promise<void> {
  let position = await connection.position('primary').catch(() => '');
  const server = serverId(terms.placement.primary);
  // Parallel writes may report out of order.
  const known = state?.positions?.get(server)?.position;
  if (known && engine.hasReplayed?.(known, position)) position = known;
  state?.wrote(server, { position, expiresAt: Date.now() + positionLifetimeMs });
}

/** The position that a replica must have replayed, by the request's writes or its token. */
export function requiredPosition(
  { source, placement }: PinnedDataSource,
  state: RequestState | undefined,
): string | undefined {
  const written = state?.positions?.get(serverId(placement.primary));
  const remaining = (written?.expiresAt ?? 0) - Date.now();
  // A token may not outlast those that are issued here. The factor allows for clocks that differ.
  return remaining > 0 && remaining <= 2 * source.positionLifetimeMs
    ? written?.position
    : undefined;
}
