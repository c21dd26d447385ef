// Makes a queue of Bull, the forerunner of BullMQ, carry the tenant. One object adds and runs its jobs.
// Its ids start with `tenantKey()`, so a later tenant with the same id meets none of them.

import type { Job, JobId, JobOptions, Queue } from 'bull';
import { currentContext, outsideContext } from '../context/context';
import { tenantKey } from '../context/tenant-key';
import { around, type Scoping } from '../scoping/scoping';
import { bullAttempt } from './bull-attempt';
import { asJob, scopeEvents } from './job-events';
import { hideSignature, isOwn, withHeaders } from './job-marks';
import type { JobRunner } from './job-runner';
import { refuseWholeQueue } from './whole-queue';

type Options = JobOptions & { repeat?: { jobId?: JobId }; debounce?: { id: string } };
type Handler = (job: Job) => Promise<unknown>;
type BullQueue = Queue & { handlers: Record<string, Handler>; defaultJobOptions?: Options };

const ALLOWED = [
  // These are scoped below, or call those that are.
  'add addBulk getJob getJobs getJobLogs getWaiting getActive getDelayed getCompleted getFailed',
  'getRepeatableJobs removeRepeatable removeRepeatableByKey process close',
  // These touch no job.
  'isReady isPaused disconnect whenCurrentJobsFinished toKey base64Name clientName',
  // Bull calls these itself, also from a socket that a tenant's call has opened.
  'setHandler setWorkerName nextRepeatableJob updateDelayTimer',
].flatMap((names) => names.split(' '));

function hasTenant(): boolean {
  return currentContext()?.snapshot !== undefined;
}

function isScoped(id: unknown): boolean {
  return String(id).startsWith(`${tenantKey()}~`);
}

function scopeId(id: JobId): string {
  return isScoped(id) ? String(id) : `${tenantKey()}~${id}`;
}

function mark(queue: BullQueue, runner: JobRunner, given: Options | undefined): Options {
  const { jobId, repeat, debounce, delay = 0 }: Options = { ...queue.defaultJobOptions, ...given };
  const marked = withHeaders(given, runner.headers(queue.name, repeat ? Infinity : delay));
  if (!hasTenant()) return marked;
  // Bull tells repeatable jobs apart by their id, so each gets one.
  const id = jobId || (repeat && (repeat.jobId ?? ''));
  if (id !== undefined) marked.jobId = scopeId(id);
  if (debounce?.id) marked.debounce = { ...debounce, id: scopeId(debounce.id) };
  return marked;
}

function scopeAdding(queue: BullQueue, runner: JobRunner): void {
  around(queue, 'add', async (add, ...args: unknown[]) => {
    const [name, data, options] = typeof args[0] === 'string' ? args : [undefined, ...args];
    const rest = [data, mark(queue, runner, options as Options | undefined)];
    return hideSignature((await (name === undefined ? add(...rest) : add(name, ...rest))) as Job);
  });
  around(queue, 'addBulk', async (addBulk, jobs: { opts?: Options }[]) => {
    const marked = jobs.map((job) => ({ ...job, opts: mark(queue, runner, job.opts) }));
    return ((await addBulk(marked)) as Job[]).map(hideSignature);
  });
}

function scopeLookUps(queue: BullQueue): void {
  around(queue, 'getJob', async (getJob, id: JobId) => {
    for (const candidate of new Set(hasTenant() ? [scopeId(id), id] : [id])) {
      const job = (await getJob(candidate)) as Job | null;
      if (job && isOwn(job)) return hideSignature(job);
    }
    return null;
  });
  around(queue, 'getJobs', async (getJobs, ...range: unknown[]) => {
    const jobs = (await outsideContext(() => getJobs(...range))) as (Job | undefined)[];
    return jobs.filter(isOwn).map(hideSignature);
  });
  // These two call `multi()`, which a tenant is refused.
  around(queue, 'getJobLogs', async (getLogs, id: JobId, ...range: unknown[]) => {
    const stored = hasTenant() ? ((await queue.getJob(id))?.id ?? scopeId(id)) : id;
    return outsideContext(() => getLogs(stored, ...range));
  });
  around(queue, 'isPaused', (ask, ...args: unknown[]) => outsideContext(() => ask(...args)));
}

function scopeRepeatables(queue: BullQueue): void {
  around(queue, 'getRepeatableJobs', async (list, ...range: unknown[]) => {
    const all = (await list(...range)) as { id?: string }[];
    return hasTenant() ? all.filter(({ id }) => isScoped(id)) : all;
  });
  around(queue, 'removeRepeatable', (remove, ...args: unknown[]) => {
    if (!hasTenant()) return remove(...args);
    const [name, repeat] = typeof args[0] === 'string' ? args : [undefined, ...args];
    const { jobId = '' } = repeat as { jobId?: JobId };
    const own = { ...(repeat as object), jobId: scopeId(jobId) };
    return name === undefined ? remove(own) : remove(name, own);
  });
  around(queue, 'removeRepeatableByKey', async (remove, key: string) => {
    const isOthers =
      hasTenant() && !(await queue.getRepeatableJobs()).some((own) => own.key === key);
    return isOthers ? undefined : remove(key);
  });
}

function scopeProcessing(queue: BullQueue, runner: JobRunner): void {
  const scopeHandler = (name: string) =>
    around(queue.handlers, name, (handle, job: Job) =>
      runner.run(bullAttempt(runner, job, handle), () => handle(job)),
    );
  Object.keys(queue.handlers).forEach(scopeHandler);
  around(queue, 'setHandler', (set, name: string, handler: unknown) => {
    set(name, handler);
    scopeHandler(name);
  });
  // These are about the connection, which outlives the call.
  for (const name of ['process', 'close', 'updateDelayTimer'])
    around(queue, name, (proceed, ...args: unknown[]) => outsideContext(() => proceed(...args)));
  scopeEvents(runner, queue, {
    name: queue.name,
    jobOf: (_event, first) => (typeof first === 'string' ? first : asJob(first)),
    find: (id) => queue.getJob(id),
  });
}

export function bullScoping(runner: JobRunner): Scoping<BullQueue> {
  return {
    subject: 'A queue of Bull',
    matches: (found): found is BullQueue => 'nextRepeatableJob' in found && 'handlers' in found,
    wrap(queue) {
      refuseWholeQueue(queue, ALLOWED);
      scopeAdding(queue, runner);
      scopeLookUps(queue);
      scopeRepeatables(queue);
      scopeProcessing(queue, runner);
    },
  };
}
