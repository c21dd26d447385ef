// What a Bull queue does with a job that cannot start.

import type { Job } from 'bull';
import type { TenancyError } from '../errors';
import { isPassing, logOutcome } from './delivery-rules';
import { type Attempt, describeJob, type JobRunner } from './job-runner';

/** Bull stores a stack for each hold. These are enough to count up to the longest pause. */
const MAX_STACKS = 10;

function giveUp(job: Job, error: TenancyError): Error {
  void job.discard();
  return error;
}

async function refuse(runner: JobRunner, job: Job, error: TenancyError): Promise<Error> {
  const subject = describeJob({ job, queueName: job.queue.name });
  const schedule = job.opts.repeat?.key;
  if (schedule && error.code === 'TENANT_UNKNOWN') {
    await job.queue.removeRepeatableByKey(schedule);
    logOutcome(`${subject} failed, and its schedule was removed`, error);
    return giveUp(job, error);
  }
  // Fail a scheduled run instead of holding it, or runs would pile up until an operator acts.
  const isMissed = schedule && (error.code === 'TENANT_SUSPENDED' || error.fixableBy);
  if (isMissed || !isPassing(error)) {
    logOutcome(`${subject} failed`, error);
    return giveUp(job, error);
  }
  logOutcome(`${subject} will be tried again`, error);
  // Bull delays a job only as a retry. It stores none of these options, and counts the attempt back up.
  const { attemptsMade, stacktrace } = job;
  const backoff = { type: 'fixed', delay: runner.pauseMs(stacktrace.length - attemptsMade) };
  const stackTraceLimit = attemptsMade + MAX_STACKS;
  job.opts = { ...job.opts, attempts: Infinity, backoff, stackTraceLimit };
  job.attemptsMade--;
  return error;
}

export function bullAttempt(runner: JobRunner, job: Job, handler: Attempt['handler']): Attempt {
  return {
    job,
    queueName: job.queue.name,
    type: 'bull',
    handler,
    refuse: (error) => refuse(runner, job, error),
    giveUp: (error) => giveUp(job, error),
  };
}
