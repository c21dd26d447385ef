// What a worker does with the schedule behind a job that it cannot run.

import type { Job, JobSchedulerJson } from 'bullmq';
import { TENANT_HEADER } from '../context/carrier';
import { CREATION_HEADER } from '../context/creation-header';
import { headersOf, nextRunId } from './job-marks';

/** The worker that fetched a job. BullMQ keeps it in a protected field. */
export function workerOf(job: Job): Fetcher {
  return (job as unknown as { queue: Fetcher }).queue;
}

interface Fetcher {
  keys: { limiter?: string };
  jobScheduler: Promise<{
    getScheduler(key: string): Promise<JobSchedulerJson | undefined>;
    removeJobScheduler(key: string): Promise<unknown>;
  }>;
}

/** Removes a job's schedule, unless a later tenant has replaced it. Resolves to whether it did. */
export async function stopScheduleOf(job: Job, key: string): Promise<boolean> {
  const schedulers = await workerOf(job).jobScheduler;
  const schedule = await schedulers.getScheduler(key);
  const marked = schedule && (schedule.template ?? (await nextRunOf(job, schedule)));
  const [ofJob, ofSchedule] = [headersOf(job.opts), headersOf(marked?.opts)];
  const isSame = [TENANT_HEADER, CREATION_HEADER].every((name) => ofJob[name] === ofSchedule[name]);
  if (isSame) await schedulers.removeJobScheduler(key);
  return isSame;
}

function nextRunOf(job: Job, schedule: JobSchedulerJson): Promise<Job | undefined> {
  const type = job.constructor as typeof Job;
  return type.fromId(workerOf(job) as never, nextRunId(schedule));
}

/** Whether a later run of the job's schedule has come due. */
export async function hasLaterRun(job: Job, key: string): Promise<boolean> {
  const schedule = await (await workerOf(job).jobScheduler).getScheduler(key);
  const run = (job.opts as { repeat?: { count?: number } }).repeat?.count ?? 0;
  return (schedule?.iterationCount ?? 0) > run + 1;
}
