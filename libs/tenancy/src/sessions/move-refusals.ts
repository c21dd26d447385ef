// Decides how long a statement waits that its placement refused, because the tenant is
// moving. The database refused it whole, so sending it again never repeats a write.

import { driverErrorOf } from '../engines/engine';
import type { SessionFailure } from './failures';
import type { LeaseTerms } from './lease';
import type { SessionSource } from './pinned-data-source';

/** How long a statement waits for a move in all. */
const MAX_WAIT_MS = 10_000;
/** The same after an error that may have another cause. A fenced sequence gives such a one. */
const MAX_UNSURE_WAIT_MS = 3_000;
const POLL_MS = 15;

/** Whether an error may mean that the tenant is moving, or that its old placement is gone. */
export function mayMeanMove(
  { engine }: SessionSource,
  failure: SessionFailure | undefined,
  error: unknown,
): boolean {
  if (failure === 'paused' || failure === 'moved' || failure === 'noDatabase') return true;
  return engine.administration.lacksObject?.(error) === true;
}

/** Whether a text that a fence has refused may have committed some of its work before. */
export function mayHaveRunInPart({ engine }: SessionSource, sql: string, error: unknown): boolean {
  return engine.dialect.commitsInParts(sql) && driverErrorOf(error).isUnsent !== true;
}

/**
 * Resolves to the ms to wait before the next try, or to nothing if that would fail too.
 * @param waitedMs The time since the statement was first refused.
 */
export async function delayForMove(
  source: SessionSource,
  { snapshot, replica }: LeaseTerms,
  failure: SessionFailure | undefined,
  waitedMs: number,
): Promise<number | undefined> {
  if (!snapshot || waitedMs > MAX_WAIT_MS) return undefined;
  const poll = POLL_MS + Math.min(waitedMs / 10, 100);
  if (failure === 'paused') return poll;
  const refusal = failure !== 'moved' ? 'unsure' : replica ? 'moved' : 'closed';
  if (refusal === 'unsure' && waitedMs > MAX_UNSURE_WAIT_MS) return undefined;
  const whereabouts = await source.locate(snapshot, refusal);
  // A replica may still show a fence that has been opened again.
  if (whereabouts === 'elsewhere' || (replica && failure === 'moved')) return 0;
  return whereabouts === 'switching' ? poll : undefined;
}
