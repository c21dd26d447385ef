// Patches a `Queue` or `FlowProducer`, so that it marks the jobs that it adds with the current
// tenant, and its look-ups by id find only that tenant's jobs.

import { randomUUID } from 'node:crypto';
import type { FlowJob, FlowOpts, FlowProducer, JobNode, JobsOptions, Queue } from 'bullmq';
import { currentContext, outsideContext } from '../context/context';
import { findOwn, hideSignature, isOwn, scopeName } from './job-marks';
import { freeReusedIds, type QueueHandle } from './reused-ids';
import type { Schedules } from './schedules';

export type Mark = (
  options: JobsOptions | undefined,
  job: { queueName: string; defaults?: JobsOptions; repeats?: boolean },
) => JobsOptions;

type ById = Record<string, ((id: string, ...rest: unknown[]) => unknown) | undefined>;

const TAKE_JOB_ID = [
  'getJobState',
  'getDependencies',
  'getJobLogs',
  'addJobLog',
  'updateJobProgress',
  'remove',
];
const TAKE_NAME = [
  'getDeduplicationJobId',
  'removeDeduplicationKey',
  'getDebounceJobId',
  'removeDebounceKey',
];

/** What a queue may do under a tenant, in BullMQ 5 and 6. */
export const ALLOWED = [
  ...TAKE_JOB_ID,
  ...TAKE_NAME,
  // These are scoped too, or call those that are.
  'add addBulk getJob getJobs getWaiting getWaitingChildren getActive getDelayed getPrioritized',
  'getCompleted getFailed upsertJobScheduler getJobScheduler getJobSchedulers removeJobScheduler',
  'getRepeatableJobs removeRepeatable removeRepeatableByKey',
  // These touch no job.
  'isPaused isMaxed getMeta getVersion getGlobalConcurrency getGlobalRateLimit getRateLimitTtl',
  'waitUntilReady close disconnect',
  // BullMQ calls these itself.
  'addJob trace checkConnectionError getBackend createBackend createScripts setScripts toKey',
  'base64Name clientName',
].flatMap((names) => names.split(' '));

export function scopeQueue(queue: Queue, schedules: Schedules, mark: Mark): void {
  const marked = (
    options: JobsOptions | undefined,
    repeats = Boolean((options as { repeat?: unknown } | undefined)?.repeat),
  ) => mark(options, { queueName: queue.name, defaults: queue.jobsOpts, repeats });
  const { qualifiedName } = queue;
  const handle = { producer: queue, qualifiedName, getJob: queue.getJob.bind(queue) };

  const add = queue.add.bind(queue);
  queue.add = async (name, data, given) => {
    const options = await schedules.scopeRepeat(name, marked(given));
    await Promise.all(freeReusedIds(handle, options));
    return hideSignature(await add(name, data, options));
  };
  const addBulk = queue.addBulk.bind(queue);
  queue.addBulk = async (given) => {
    const jobs = given.map((job) => ({ ...job, opts: marked(job.opts) }));
    await Promise.all(jobs.flatMap(({ opts }) => freeReusedIds(handle, opts)));
    return (await addBulk(jobs)).map(hideSignature);
  };
  const upsert = queue.upsertJobScheduler.bind(queue);
  queue.upsertJobScheduler = async (id, repeat, given) => {
    const template = { ...given, name: given?.name ?? id, opts: marked(given?.opts, true) };
    await schedules.free(scopeName(id));
    return hideSignature(await upsert(scopeName(id), repeat, template));
  };

  scopeLookUps(queue);
  schedules.scope();
}

/** Under a tenant, an id finds that tenant's job: by the id it was given, or by `job.id`. */
function scopeLookUps(queue: Queue): void {
  const getJob = queue.getJob.bind(queue);
  queue.getJob = async (id) => hideSignature(await findOwn(id, getJob, (job) => job));
  const getJobs = queue.getJobs.bind(queue);
  queue.getJobs = async (...range) =>
    (await outsideContext(() => getJobs(...range))).filter(isOwn).map(hideSignature);

  const storedId = async (id: string) =>
    currentContext()?.snapshot ? ((await queue.getJob(id))?.id ?? (await unusedId(id))) : id;
  // A removed tenant's job may have the scoped id, and its state and logs are not this tenant's.
  const unusedId = async (id: string) =>
    (await getJob(scopeName(id))) ? scopeName(randomUUID()) : scopeName(id);
  const methods = queue as unknown as ById;
  for (const name of [...TAKE_JOB_ID, ...TAKE_NAME]) {
    const method = methods[name]?.bind(queue);
    const translate = TAKE_NAME.includes(name) ? scopeName : storedId;
    if (method) methods[name] = async (id, ...rest) => method(await translate(id), ...rest);
  }
}

export function scopeFlows(producer: FlowProducer, mark: Mark): void {
  const marked = (flow: FlowJob, options?: FlowOpts): FlowJob => {
    const { queueName, children } = flow;
    const defaults = options?.queuesOptions?.[queueName]?.defaultJobOptions;
    return {
      ...flow,
      opts: mark(flow.opts, { queueName, defaults }),
      ...(children && { children: children.map((child) => marked(child, options)) }),
    };
  };

  const getFlow = producer.getFlow.bind(producer);
  const freeIds = ({
    queueName,
    prefix = producer.opts.prefix ?? 'bull',
    opts = {},
    children = [],
  }: FlowJob): Promise<unknown>[] => {
    const handle: QueueHandle = {
      producer,
      qualifiedName: `${prefix}:${queueName}`,
      getJob: async (id) => (await getFlow({ id, queueName, prefix, depth: 1 }))?.job,
    };
    return [...freeReusedIds(handle, opts), ...children.flatMap(freeIds)];
  };

  const add = producer.add.bind(producer);
  producer.add = async (given: FlowJob, options?: FlowOpts) => {
    const flow = marked(given, options);
    await Promise.all(freeIds(flow));
    return hideSignatures(await add(flow, options));
  };
  const addBulk = producer.addBulk.bind(producer);
  producer.addBulk = async (given: FlowJob[]) => {
    const flows = given.map((flow) => marked(flow));
    await Promise.all(flows.flatMap(freeIds));
    return (await addBulk(flows))?.map(hideSignatures);
  };
  producer.getFlow = (async (options) => {
    const find = (id: string) => getFlow({ ...options, id });
    return hideSignatures(await findOwn(options.id, find, ({ job }) => job));
  }) as FlowProducer['getFlow'];
}

function hideSignatures<Node extends JobNode | undefined>(node: Node): Node {
  hideSignature(node?.job);
  node?.children?.forEach(hideSignatures);
  return node;
}
