// Keeps job schedulers, and BullMQ 5's repeatable jobs, apart by tenant, and stops a removed one's.

import { createHash } from 'node:crypto';
import type { JobSchedulerJson, JobsOptions, Queue } from 'bullmq';
import { currentContext, outsideContext } from '../context/context';
import { CREATION_HEADER } from '../context/creation-header';
import {
  findOwn,
  headersOf,
  isOwn,
  nextRunId,
  ownerOf,
  scopeJobId,
  scopeName,
  type Stored,
} from './job-marks';

/** BullMQ 5's `repeat` option. */
interface Repeat {
  key?: string;
  pattern?: string;
  cron?: string;
  every?: number;
  tz?: string;
  endDate?: Date | string | number;
}

type RepeatOptions = JobsOptions & { repeat?: Repeat };
type Schedule = Pick<JobSchedulerJson, 'key' | 'next' | 'template'>;

/** The methods that a queue has in BullMQ 5, but not in 6. */
interface Repeatables {
  opts: { settings?: { repeatKeyHashAlgorithm?: string } };
  getRepeatableJobs(...range: unknown[]): Promise<Schedule[]>;
  removeRepeatable(name: string, repeat: Repeat, jobId?: string): Promise<boolean>;
  removeRepeatableByKey(key: string): Promise<boolean>;
}

function repeatablesOf(queue: Queue): Repeatables | undefined {
  return 'removeRepeatable' in queue ? (queue as unknown as Repeatables) : undefined;
}

/** The key that BullMQ 5 itself gives a repeatable job, with no tenant prefix. */
function plainKey({ opts }: Repeatables, name: string, repeat: Repeat, jobId = ''): string {
  const { key, pattern = repeat.cron, every, tz = '', endDate } = repeat;
  const parts = [name, jobId, endDate ? new Date(endDate).getTime() : '', tz, pattern ?? every];
  const algorithm = opts.settings?.repeatKeyHashAlgorithm ?? 'md5';
  return key ?? createHash(algorithm).update(parts.join(':')).digest('hex');
}

/** One queue's schedules. Make it before the queue's own methods are replaced. */
export class Schedules {
  readonly #get: (key: string) => Promise<Schedule | undefined>;
  readonly #list: Queue['getJobSchedulers'];
  readonly #remove: (key: string) => Promise<boolean>;

  constructor(private readonly queue: Queue) {
    this.#get = queue.getJobScheduler.bind(queue);
    this.#list = queue.getJobSchedulers.bind(queue);
    this.#remove = queue.removeJobScheduler.bind(queue);
  }

  /** Under a tenant, the queue's methods for schedules see only that tenant's. */
  scope(): void {
    const { queue } = this;
    queue.getJobSchedulers = async (...range) => this.#ownOf(await this.#list(...range));
    queue.getJobScheduler = async (id) =>
      (await this.#findOwn(id)) as Awaited<ReturnType<Queue['getJobScheduler']>>;
    queue.removeJobScheduler = async (id) => this.#remove(await this.#storedKey(id));

    const repeatables = repeatablesOf(queue);
    if (!repeatables) return;
    const list = repeatables.getRepeatableJobs.bind(queue);
    const remove = repeatables.removeRepeatable.bind(queue);
    const removeByKey = repeatables.removeRepeatableByKey.bind(queue);
    repeatables.getRepeatableJobs = async (...range) => this.#ownOf(await list(...range));
    repeatables.removeRepeatableByKey = async (key) => removeByKey(await this.#storedKey(key));
    repeatables.removeRepeatable = async (name, repeat, jobId) => {
      if (!currentContext()?.snapshot) return remove(name, repeat, jobId);
      const storedId = jobId && scopeJobId(jobId);
      return repeatables.removeRepeatableByKey(plainKey(repeatables, name, repeat, storedId));
    };
  }

  /** Gives a BullMQ 5 repeatable job a tenant-prefixed key. Other options are unchanged. */
  async scopeRepeat(name: string, marked: RepeatOptions): Promise<JobsOptions> {
    const repeatables = repeatablesOf(this.queue);
    if (!repeatables || !marked.repeat || !currentContext()?.snapshot) return marked;
    const plain = plainKey(repeatables, name, marked.repeat, marked.jobId);
    const key = scopeName(plain);
    // The same schedule under its plain key, from an older release, would run beside this one.
    const older = key === plain ? undefined : await this.#get(plain);
    if (older && isOwn(await this.#marksOf(older))) await this.#remove(plain);
    await this.free(key);
    return { ...marked, repeat: { ...marked.repeat, key } } as JobsOptions;
  }

  /** Removes the schedule that an earlier tenant with the current one's id left under a key. */
  async free(key: string): Promise<void> {
    const schedule = currentContext()?.snapshot?.creation ? await this.#get(key) : undefined;
    if (schedule && ownerOf(await this.#marksOf(schedule)) === 'earlier') await this.#remove(key);
  }

  /**
   * Removes a tenant's schedules. Call it under the tenant's lock, so that its id is not reused
   * yet.
   */
  async stopAllOf(tenantKey: string, signal: AbortSignal): Promise<void> {
    if (this.queue.closing) return;
    for (const schedule of await this.#list()) {
      if (schedule?.key.startsWith(`${tenantKey}~`) && !signal.aborted)
        await this.#remove(schedule.key);
    }
  }

  async #ownOf<S extends Schedule>(schedules: S[]): Promise<S[]> {
    const snapshot = currentContext()?.snapshot;
    if (!snapshot) return schedules;
    const mayBeOwn = schedules.filter(({ key }) => key === scopeName(key) || !key.includes('~'));
    const marks = await Promise.all(mayBeOwn.map((schedule) => this.#marksOf(schedule)));
    return mayBeOwn.filter((_, index) => isOwn(marks[index]));
  }

  async #findOwn(id: string): Promise<Schedule | undefined> {
    if (!currentContext()?.snapshot) return this.#get(id);
    return findOwn(id, this.#get, (schedule) => this.#marksOf(schedule));
  }

  async #storedKey(id: string): Promise<string> {
    return currentContext()?.snapshot ? ((await this.#findOwn(id))?.key ?? scopeName(id)) : id;
  }

  /**
   * Where to read a schedule's marks. A repeatable job has no template, and a template has no
   * timestamp, so this falls back to the next run, which has both the marks and a time.
   */
  async #marksOf(schedule: Schedule): Promise<Stored> {
    const { template } = schedule;
    if (CREATION_HEADER in headersOf(template?.opts)) return template ?? {};
    const run = await outsideContext(() => this.queue.getJob(nextRunId(schedule)));
    return run ?? template ?? {};
  }
}
