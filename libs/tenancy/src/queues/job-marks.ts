// Marks a job with its tenant, in the job's options, and reads that mark back. It also prefixes job
// ids and deduplication ids with the tenant's key, so that two tenants' ids never collide.

import type { JobSchedulerJson, JobsOptions } from 'bullmq';
import {
  type CarriedHeaders,
  provenanceOf,
  SIGNATURE_HEADER,
  TENANT_HEADER,
} from '../context/carrier';
import { currentContext } from '../context/context';
import { expiryOf } from '../context/signature';
import type { MaybePromise } from '../maybe-promise';
import { LONGEST_SIGNATURE_TTL_MS } from './delivery-rules';

/**
 * BullMQ stores a job's options as given, and copies them to retries and to a scheduler's jobs.
 * `debounce` is BullMQ 5's.
 */
type MarkedOptions = JobsOptions & { tenancy?: unknown; debounce?: { id: string } };

/** A job, or a scheduler's template, which has no time. */
export interface Stored {
  readonly opts?: object;
  readonly timestamp?: number;
}

/** BullMQ's own ids are integers, and it refuses one from the caller. */
const INTEGER = /^\d+$/;

export function headersOf(options: object | undefined): CarriedHeaders {
  const { tenancy } = (options ?? {}) as MarkedOptions;
  return typeof tenancy === 'object' && tenancy !== null ? (tenancy as CarriedHeaders) : {};
}

/** A time by which the job existed. For a scheduler's job, it is when the scheduler was signed. */
export function storedAtOf({ opts, timestamp }: Stored): number | undefined {
  const signedAt = (expiryOf(headersOf(opts)[SIGNATURE_HEADER]) ?? 0) - LONGEST_SIGNATURE_TTL_MS;
  return signedAt > 0 ? Math.min(signedAt, timestamp ?? Infinity) : timestamp;
}

/**
 * Whose a job is: the current tenant's, an earlier tenant's with the same id, or another's. With no
 * current tenant, every job counts as `own`.
 */
export function ownerOf(job: Stored | undefined): 'own' | 'earlier' | 'other' {
  const snapshot = currentContext()?.snapshot;
  if (!snapshot) return 'own';
  const headers = headersOf(job?.opts);
  const owner = headers[TENANT_HEADER];
  if (!job || typeof owner !== 'string' || owner.toLowerCase() !== snapshot.key) return 'other';
  const provenance = provenanceOf(headers, { storedAt: storedAtOf(job), ttlMs: 0 });
  return provenance && snapshot.registry?.predates(provenance, snapshot) ? 'earlier' : 'own';
}

export function isOwn(job: Stored | undefined): boolean {
  return ownerOf(job) === 'own';
}

/** Finds the current tenant's job, flow or schedule, by the app's id or by its stored id. */
export async function findOwn<T>(
  id: string,
  find: (id: string) => Promise<T | undefined>,
  marksOf: (found: T) => MaybePromise<Stored>,
): Promise<T | undefined> {
  for (const candidate of new Set([scopeName(id), id])) {
    const found = await find(candidate);
    if (found && isOwn(await marksOf(found))) return found;
  }
  return undefined;
}

/** The id that BullMQ gives a schedule's next run. */
export function nextRunId({ key, next }: Pick<JobSchedulerJson, 'key' | 'next'>): string {
  return `repeat:${key}:${next}`;
}

/** Leaves the signature out of a job's JSON, since an HTTP route may return the job to a client. */
export function hideSignature<J extends (Stored & { toJSON(): object }) | undefined>(job: J): J {
  const { [SIGNATURE_HEADER]: signature, ...tenancy } = headersOf(job?.opts);
  if (!job || signature === undefined) return job;
  const toJSON = job.toJSON.bind(job);
  const value = () => ({ ...toJSON(), opts: { ...job.opts, tenancy } });
  return Object.defineProperty(job, 'toJSON', { value, configurable: true, writable: true });
}

/** Prefixes a name with `<tenant key>~`, unless it is already. No tenant's id contains `~`. */
export function scopeName(name: string): string {
  const key = currentContext()?.snapshot?.key;
  return key === undefined || String(name).startsWith(`${key}~`) ? name : `${key}~${name}`;
}

export function scopeJobId(id: string): string {
  return INTEGER.test(id) ? id : scopeName(id);
}

/** Copies a job's options, and adds the current tenant's headers. */
export function withHeaders<T extends object>(options: T | undefined, headers: object): T {
  // Options that were copied from another job must not bring its tenant along.
  const { tenancy: _copied, ...own } = (options ?? {}) as MarkedOptions;
  return (Object.keys(headers).length > 0 ? { ...own, tenancy: headers } : own) as T;
}

/** Like `withHeaders`, and prefixes the job's ids. */
export function mark(
  options: JobsOptions | undefined,
  headers: object,
  defaults?: JobsOptions,
): JobsOptions {
  const marked: MarkedOptions = withHeaders(options, headers);
  if (marked.jobId) marked.jobId = scopeJobId(marked.jobId);
  const { deduplication, debounce }: MarkedOptions = { ...defaults, ...options };
  if (deduplication?.id)
    marked.deduplication = { ...deduplication, id: scopeName(deduplication.id) };
  if (debounce?.id) marked.debounce = { ...debounce, id: scopeName(debounce.id) };
  return marked;
}

/** The deduplication of marked options, under either of BullMQ's names for it. */
export function deduplicationOf(options: JobsOptions): JobsOptions['deduplication'] {
  return options.deduplication ?? (options as MarkedOptions).debounce;
}
