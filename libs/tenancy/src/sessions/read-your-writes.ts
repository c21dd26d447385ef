// Keeps a request from reading older data than it has written. After a write, its session records
// the primary's log position in the request's state. `acquireLease` then takes only a replica that
// has replayed that position. If the position cannot be read, no replica qualifies.

import { createHash } from 'node:crypto';
import type { RequestState, WritePosition } from '../context/request-state';
import type { Endpoint } from '../engines/endpoint';
import type { Lease } from './lease';
import type { PinnedDataSource, SessionSource } from './pinned-data-source';

const serverIds = new WeakMap<Pick<Endpoint, 'server'>, string>();

/** Names a primary in a consistency token without giving its address away. */
function serverId(primary: Pick<Endpoint, 'server'>): string {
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
  { connection, host }: Lease,
  state: RequestState | undefined,
): Promise<void> {
  let position = await connection.position('primary').catch(() => '');
  const server = serverId(host);
  // Parallel writes may report out of order. A token's writes are all older than this one.
  const known = state?.positions?.get(server);
  if (known && !known.claimed && engine.hasReplayed?.(known.position, position))
    position = known.position;
  state?.wrote(server, { position, expiresAt: Date.now() + positionLifetimeMs });
}

/** Keeps a request's reads off the replicas, as after a write whose position is unknown. */
export function recordUnknownWrite(
  { positionLifetimeMs }: SessionSource,
  primary: Endpoint,
  state: RequestState,
): void {
  const [host = primary] = primary.hosts ?? [];
  state.wrote(serverId(host), { position: '', expiresAt: Date.now() + positionLifetimeMs });
}

/** The position that a replica must have replayed, by the request's writes or its token. */
export function requiredPosition(
  { source, placement }: PinnedDataSource,
  state: RequestState | undefined,
): string | undefined {
  if (!state?.positions) return undefined;
  const now = Date.now();
  let latest: WritePosition | undefined;
  // Of a multi-host URL, any host may have been the primary at the time.
  for (const host of placement.primary.hosts ?? [placement.primary]) {
    const written = state.positions.get(serverId(host));
    // A token may not outlast those that are issued here. The factor allows for clocks that differ.
    const isValid = written && written.expiresAt - now <= 2 * source.positionLifetimeMs;
    if (isValid && written.expiresAt > (latest?.expiresAt ?? now)) latest = written;
  }
  return latest?.position;
}
