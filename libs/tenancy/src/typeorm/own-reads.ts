// Decides which cached results a request may be given. An entry does not say which writes it has
// seen, so a request that has written takes only a result that it has itself read since.

import { createHash } from 'node:crypto';
import type { RequestState } from '../context/request-state';
import type { PinnedDataSource } from '../sessions/pinned-data-source';
import { requiredPosition } from '../sessions/read-your-writes';

const MAX_READS = 1_000;

const reads = new WeakMap<RequestState, { version: number; digests: Set<string> }>();

function digestOf(key: string, result: unknown): string {
  return createHash('sha256').update(`${key}\0`).update(String(result)).digest('base64');
}

/** A number that grows with the writes of a request and of its token. It is 0 if there are none. */
export function versionOf(pinned: PinnedDataSource, state: RequestState | undefined): number {
  const hasWritten = state && (state.changes > 0 || requiredPosition(pinned, state) !== undefined);
  return hasWritten ? state.changes + state.writes : 0;
}

/** @param version That of the request when the read began. */
export function noteRead(state: RequestState, version: number, key: string, result: unknown): void {
  const known = reads.get(state);
  const isCurrent = known?.version === version && known.digests.size < MAX_READS;
  const digests = isCurrent ? known.digests : new Set<string>();
  reads.set(state, { version, digests: digests.add(digestOf(key, result)) });
}

export function hasRead(
  state: RequestState,
  version: number,
  key: string,
  result: unknown,
): boolean {
  const known = reads.get(state);
  return known?.version === version && known.digests.has(digestOf(key, result));
}
