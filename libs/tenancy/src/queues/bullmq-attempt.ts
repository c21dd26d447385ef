// What a BullMQ worker does with a job that cannot start. BullMQ knows these errors by their names.

import type { Job } from 'bullmq';
import type { TenancyError } from '../errors';
import { isPassing, logOutcome } from './delivery-rules';
import { type Attempt, describeJob, type JobRunner } from './job-runner';
import { refundRateLimit } from './redis-scripts';
import { hasLaterRun, stopScheduleOf, workerOf } from './scheduled-runs';

function unrecoverable(error: TenancyError): Error {
  const fields = { name: 'UnrecoverableError', code: error.code };
  return Object.assign(new Error(error.message, { cause: error }), fields);
}

async function refuse(runner: JobRunner, job: Job, error: TenancyError): Promise<Error> {
  const subject = describeJob({ job, queueName: job.queueName });
  // A failed refund must not change what becomes of the job.
  await refundRateLimit(workerOf(job)).catch(() => undefined);
  const schedule = job.repeatJobKey;
  if (schedule && error.code === 'TENANT_UNKNOWN' && (await stopScheduleOf(job, schedule))) {
    logOutcome(`${subject} failed, and its schedule was removed`, error);
    return unrecoverable(error);
  }
  // Fail a scheduled run instead of holding it, or runs would pile up until an operator acts.
  const isMissed =
    schedule &&
    (error.code === 'TENANT_SUSPENDED' || (error.fixableBy && (await hasLaterRun(job, schedule))));
  if (isMissed || !isPassing(error)) {
    logOutcome(`${subject} failed`, error);
    return unrecoverable(error);
  }
  logOutcome(`${subject} will be tried again`, error);
  // A delay uses up none of the job's attempts.
  const pauseMs = runner.pauseMs(job.attemptsStarted - job.attemptsMade - 1);
  await job.moveToDelayed(Date.now() + pauseMs, job.token);
  return Object.assign(new Error('bullmq:movedToDelayed'), { name: 'DelayedError' });
}

export function bullmqAttempt(runner: JobRunner, job: Job, handler: Attempt['handler']): Attempt {
  return {
    job,
    queueName: job.queueName,
    type: 'bullmq',
    handler,
    refuse: (error) => refuse(runner, job, error),
    giveUp: unrecoverable,
  };
}
