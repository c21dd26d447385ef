// What each instance tells the console: its pools, its replicas and its busiest tenants. An instance
// counts and reports only while someone is watching, so an app with no console pays one read in five
// seconds, and nothing for a statement.

import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { outsideContext } from '../context/context';
import { Loop } from '../loop';
import type { ServerStats } from '../pools/pools';
import type { ReplicaStats } from '../pools/replica-set';
import type { TenancyStats } from '../sources/tenant-data-sources';
import { Activity, type TenantActivity } from './activity';
import type { FleetParts } from './fleet-parts';

const INTERVAL_MS = 5_000;
const KEEP_MS = 20_000;
const KEPT_SAMPLES = 60;
/** The most servers, and replicas, in a report. The fullest and the slowest come first. */
const MAX_LISTED = 20;
const MAX_INSTANCES = 200;

export interface ServerLoad extends ServerStats {
  pools: number;
  inUse: number;
  waiting: number;
}

export interface InstanceReport {
  id: string;
  service: string;
  host: string;
  pid: number;
  servers: ServerLoad[];
  replicas: ReplicaStats[];
  /** By their statements in the last minute. */
  busiest: TenantActivity[];
  /** One for each five seconds, oldest first. `lagMs` is by the replica's server. */
  samples: { at: number; statementsPerSecond: number; lagMs: Record<string, number> }[];
}

function loadOf({ servers, pools }: TenancyStats): ServerLoad[] {
  const loads = new Map(
    servers.map((each) => [each.server, { ...each, pools: 0, inUse: 0, waiting: 0 }]),
  );
  for (const { server, open, idle, waiting } of pools) {
    const load = loads.get(server);
    if (!load) continue;
    load.pools++;
    load.inUse += open - idle;
    load.waiting += waiting;
  }
  return [...loads.values()].sort((a, b) => b.open - a.open).slice(0, MAX_LISTED);
}

function slowestOf({ replicas }: TenancyStats): ReplicaStats[] {
  const rank = ({ state, lagMs }: ReplicaStats) => (state === 'down' ? Number.MAX_VALUE : lagMs);
  return replicas.toSorted((a, b) => rank(b) - rank(a)).slice(0, MAX_LISTED);
}

export class InstanceReports {
  readonly #id = randomBytes(8).toString('hex');
  /** A failed report is not logged: the change feed reports the same outage. */
  readonly #loop = new Loop(
    () => this.#step(),
    () => undefined,
  );
  #timer: NodeJS.Timeout | undefined;
  #activity: Activity | undefined;
  #samples: InstanceReport['samples'] = [];
  #sampledAt = 0;
  #watchedUntil = 0;
  #isClosed = false;

  constructor(
    private readonly parts: FleetParts,
    private readonly stats: () => TenancyStats,
  ) {}

  start(): void {
    if (this.parts.coordination.stores.isShared) this.#run();
  }

  /** Has all instances report, for this long. */
  watch(ms: number): void {
    if (this.parts.provisioner.options.manual) return;
    this.#watchedUntil = Math.max(this.#watchedUntil, Date.now() + ms);
    this.#count(true);
    this.#run();
  }

  /** This instance's report as it is now, and the last one of each other instance. */
  async all(): Promise<InstanceReport[]> {
    const { state } = this.parts.coordination.stores;
    const query = { after: '', limit: MAX_INSTANCES };
    const entries = await outsideContext(() => state.list<InstanceReport>('instance', query));
    const others = entries.map(({ value }) => value).filter(({ id }) => id !== this.#id);
    return [this.#report(), ...others];
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    clearInterval(this.#timer);
    await this.#loop.idle;
    const { state } = this.parts.coordination.stores;
    if (this.#activity)
      await state.change('instance', this.#id, () => undefined).catch(() => undefined);
  }

  #run(): void {
    if (this.#timer || this.#isClosed || this.parts.provisioner.options.manual) return;
    outsideContext(() => {
      this.#timer = setInterval(() => this.#loop.run(), INTERVAL_MS).unref();
      this.#loop.run();
    });
  }

  #count(isWatched: boolean): void {
    if (isWatched === (this.#activity !== undefined)) return;
    this.parts.sources.activity = this.#activity = isWatched ? new Activity() : undefined;
    [this.#samples, this.#sampledAt] = [[], Date.now()];
  }

  async #step(): Promise<void> {
    const { state } = this.parts.coordination.stores;
    if (this.#isClosed) return;
    this.#sample();
    const isWatcher = Date.now() < this.#watchedUntil;
    if (isWatcher) await state.set('console', 'watching', {}, KEEP_MS).then(() => state.purge());
    this.#count(isWatcher || (await state.get('console', 'watching')) !== undefined);
    if (this.#activity) await state.set('instance', this.#id, this.#report(), KEEP_MS);
  }

  #sample(): void {
    const at = Date.now();
    const elapsedMs = at - this.#sampledAt;
    if (!this.#activity || elapsedMs < INTERVAL_MS / 2) return;
    const statementsPerSecond = Math.round((this.#activity.sample() * 10_000) / elapsedMs) / 10;
    const following = slowestOf(this.stats()).filter(({ state }) => state !== 'down');
    const lagMs = Object.fromEntries(following.map((each) => [each.server, each.lagMs]));
    this.#samples = [...this.#samples, { at, statementsPerSecond, lagMs }].slice(-KEPT_SAMPLES);
    this.#sampledAt = at;
  }

  #report(): InstanceReport {
    const stats = this.stats();
    return {
      id: this.#id,
      service: this.parts.provisioner.options.service,
      host: hostname(),
      pid: process.pid,
      servers: loadOf(stats),
      replicas: slowestOf(stats),
      busiest: this.#activity?.busiest() ?? [],
      samples: this.#samples,
    };
  }
}
