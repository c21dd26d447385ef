import type { FlowJob, FlowOpts, FlowProducer, JobsOptions, Queue } from 'bullmq';
import { currentRoute, outsideRoute } from '../../context/route';
import { isOwn, scopeName } from './job-marks';

export type Mark = (
  options: JobsOptions | undefined,
  job: { queueName: string; defaults?: JobsOptions; repeats?: boolean },
) => JobsOptions;

type ById = Record<string, ((id: string, ...rest: unknown[]) => unknown) | undefined>;

const TAKE_JOB_ID = ['getJobState', 'getJobLogs', 'addJobLog', 'updateJobProgress', 'remove'];
const TAKE_NAME = [
  'getJobScheduler',
  'removeJobScheduler',
  'getDeduplicationJobId',
  'removeDeduplicationKey',
  'getDebounceJobId',
  'removeDebounceKey',
];

export function scopeQueue(queue: Queue, mark: Mark): void {
  const marked = (options: JobsOptions | undefined, repeats = false) =>
    mark(options, { queueName: queue.name, defaults: queue.jobsOpts, repeats });

  const add = queue.add.bind(queue);
  queue.add = async (name, data, options) => add(name, data, marked(options));
  const addBulk = queue.addBulk.bind(queue);
  queue.addBulk = async (jobs) => addBulk(jobs.map((job) => ({ ...job, opts: marked(job.opts) })));
  const upsert = queue.upsertJobScheduler.bind(queue);
  queue.upsertJobScheduler = async (id, repeat, template) =>
    upsert(scopeName(id), repeat, {
      ...template,
      name: template?.name ?? id,
      opts: marked(template?.opts, true),
    });

  scopeLookUps(queue);
}

/** Under a tenant, an id finds that tenant's job: by the id it was given, or by `job.id`. */
function scopeLookUps(queue: Queue): void {
  const getJob = queue.getJob.bind(queue);
  queue.getJob = (id) => findOwn(id, getJob, (job) => job.opts);
  const getJobs = queue.getJobs.bind(queue);
  queue.getJobs = async (...range) =>
    (await outsideRoute(() => getJobs(...range))).filter((job) => isOwn(job?.opts));
  const getSchedulers = queue.getJobSchedulers.bind(queue);
  queue.getJobSchedulers = async (...range) =>
    (await getSchedulers(...range)).filter(({ key }) => key === scopeName(key));

  const storedId = async (id: string) =>
    currentRoute()?.entry ? ((await queue.getJob(id))?.id ?? scopeName(id)) : id;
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

  const add = producer.add.bind(producer);
  producer.add = async (flow: FlowJob, options?: FlowOpts) => add(marked(flow, options), options);
  const addBulk = producer.addBulk.bind(producer);
  producer.addBulk = async (flows: FlowJob[]) => addBulk(flows.map((flow) => marked(flow)));
  const getFlow = producer.getFlow.bind(producer);
  producer.getFlow = ((options) =>
    findOwn(
      options.id,
      (id) => getFlow({ ...options, id }),
      ({ job }) => job.opts,
    )) as FlowProducer['getFlow'];
}

async function findOwn<T>(
  id: string,
  find: (id: string) => Promise<T | undefined>,
  optionsOf: (found: T) => object,
): Promise<T | undefined> {
  for (const candidate of new Set([scopeName(id), id])) {
    const found = await find(candidate);
    if (found && isOwn(optionsOf(found))) return found;
  }
  return undefined;
}
