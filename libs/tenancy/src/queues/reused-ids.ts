// Removes a job or deduplication key that a removed tenant left, before a job with that id is
// added. BullMQ would otherwise ignore the job of a new tenant that has the same tenant id.

import type { Job, JobsOptions } from 'bullmq';
import { currentContext } from '../context/context';
import { TenancyError } from '../errors';
import { deduplicationOf, ownerOf } from './job-marks';
import { readDeduplication } from './redis-scripts';

/** One queue, as a `Queue` or a `FlowProducer` reaches it. */
export interface QueueHandle {
  /** The `Queue` or `FlowProducer`, for its Redis connection. */
  readonly producer: object;
  /** `<prefix>:<name>`. */
  readonly qualifiedName: string;
  /** Finds a job by its stored id, whichever tenant owns it. */
  getJob(id: string): Promise<Job | undefined>;
}

async function freeJobId(queue: QueueHandle, id: string): Promise<void> {
  const job = await queue.getJob(id);
  if (ownerOf(job) !== 'earlier') return;
  await job?.remove().catch((cause: unknown) => {
    throw new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      "A removed tenant's job has this id, and a worker still holds it. Try again shortly.",
      { cause },
    );
  });
}

async function freeDeduplicationId(queue: QueueHandle, id: string, ttl = 0): Promise<void> {
  const key = await readDeduplication(queue.producer, `${queue.qualifiedName}:de:${id}`);
  if (!key) return;
  const job = await queue.getJob(key.jobId);
  const snapshot = currentContext()?.snapshot;
  // A key with a ttl can outlive its job. Then only its age shows which tenant made it.
  const madeAt = Date.now() - (ttl - key.remainingMs);
  const isLeftOver = job
    ? ownerOf(job) === 'earlier'
    : snapshot &&
      ttl > 0 &&
      key.remainingMs >= 0 &&
      snapshot.registry?.predates({ madeAt }, snapshot);
  if (isLeftOver) await key.remove();
}

/** Frees a job's ids. It asks Redis only if the app set one, and the tenant has a creation hash. */
export function freeReusedIds(queue: QueueHandle, marked: JobsOptions): Promise<unknown>[] {
  if (!currentContext()?.snapshot?.creation) return [];
  const deduplication = deduplicationOf(marked);
  return [
    ...(marked.jobId ? [freeJobId(queue, marked.jobId)] : []),
    ...(deduplication?.id ? [freeDeduplicationId(queue, deduplication.id, deduplication.ttl)] : []),
  ];
}
