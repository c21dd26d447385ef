import type { JobsOptions } from 'bullmq';
import { type CarriedHeaders, TENANT_HEADER, type TenantCarrier } from '../../context/carrier';
import { currentRoute } from '../../context/route';

/** BullMQ stores a job's options as given, and copies them to retries and to a scheduler's jobs. */
type MarkedOptions = JobsOptions & { tenancy?: unknown };

/** BullMQ's own ids are integers, and it refuses one from the caller. */
const INTEGER = /^\d+$/;

export function headersOf(options: object | undefined): CarriedHeaders {
  const { tenancy } = (options ?? {}) as MarkedOptions;
  return typeof tenancy === 'object' && tenancy !== null ? (tenancy as CarriedHeaders) : {};
}

/** With no current tenant, every job is in view. */
export function isOwn(options: object | undefined): boolean {
  const key = currentRoute()?.entry?.key;
  const owner = headersOf(options)[TENANT_HEADER];
  return key === undefined || (typeof owner === 'string' && owner.toLowerCase() === key);
}

/** No tenant's id has a `~`, so no two tenants' names meet. One that is scoped stays as it is. */
export function scopeName(name: string): string {
  const key = currentRoute()?.entry?.key;
  return key === undefined || String(name).startsWith(`${key}~`) ? name : `${key}~${name}`;
}

export interface Marking {
  carrier: TenantCarrier;
  queueName: string;
  ttlMs: number;
  defaults?: JobsOptions;
}

/** A copy of a job's options with the current tenant in them, and with its ids made the tenant's. */
export function mark(options: JobsOptions | undefined, marking: Marking): JobsOptions {
  const { carrier, queueName, ttlMs, defaults } = marking;
  const marked: MarkedOptions = { ...options };
  // Options that were copied from another job must not bring its tenant along.
  delete marked.tenancy;
  const headers = carrier.headers({ audience: queueName, ttlMs });
  if (Object.keys(headers).length > 0) marked.tenancy = headers;

  if (marked.jobId && !INTEGER.test(marked.jobId)) marked.jobId = scopeName(marked.jobId);
  const { deduplication } = { ...defaults, ...options };
  if (deduplication?.id)
    marked.deduplication = { ...deduplication, id: scopeName(deduplication.id) };
  return marked;
}
