import { setTimeout as sleep } from 'node:timers/promises';
import { type Replica, waitFor } from '../../scripts/servers';
import { cacheTtlMs } from './plan';
import type { Failure } from './protocol';
import type { Stage } from './stage';

/** One occurrence of a fault. The load runs while it begins, while it lasts and while it ends. */
export interface Fault {
  begin(): Promise<unknown>;
  end?(): Promise<unknown>;
  /** Without this, it may fail no operation at all. */
  excuses?(failure: Failure): boolean;
  /** Proof that it took place. */
  happened(seen: { failures: Failure[]; logs: string[] }): boolean;
}

/** @param pick A seeded number below its argument. */
type FaultMaker = (stage: Stage, pick: (limit: number) => number) => Fault;

export const OTHER_CLIENTS = `pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()`;
const TERMINATION_BURSTS = 5;

const isOutage = ({ code }: Failure) => code === 'DATA_SOURCE_UNAVAILABLE';

export function lagOf(replicas: Replica[], { data: { primary } }: Stage): Fault {
  let fellBehind = false;
  return {
    begin: () => Promise.all(replicas.map((replica) => replica.pauseReplay())),
    async end() {
      const position = await primary.dialect.writePosition(primary.query);
      for (const replica of replicas) {
        fellBehind ||= !(await replica.dialect.hasReplayed(replica.query, position));
        await replica.resumeReplay();
      }
    },
    happened: () => fellBehind,
  };
}

export const FAULTS = {
  'a replica stops'({ data }) {
    // The first is the one that lags beside other faults.
    const replica = data.replicas[1] as Replica;
    return {
      begin: () => replica.stop(),
      end: () => replica.start(),
      happened: ({ logs }) => logs.some((line) => line.includes(`:${replica.port} left the`)),
    };
  },

  'both replicas lag': (stage) => lagOf(stage.data.replicas, stage),

  'backends are terminated'({ servers }) {
    let terminated = 0;
    return {
      async begin() {
        for (let burst = 0; burst < TERMINATION_BURSTS; burst++) {
          const sql = `SELECT pg_terminate_backend(pid) FROM ${OTHER_CLIENTS}`;
          terminated += (await Promise.all(servers.map(({ query }) => query(sql)))).flat().length;
          await sleep(200);
        }
      },
      excuses: isOutage,
      happened: () => terminated > 0,
    };
  },

  'the primary restarts'({ data: { primary } }) {
    const startTime = async () =>
      (await primary.query('SELECT pg_postmaster_start_time()::text AS time'))[0]?.time;
    let restarted = false;
    return {
      async begin() {
        const before = await startTime();
        await primary.stop();
        await primary.start();
        restarted = (await startTime()) !== before;
      },
      excuses: isOutage,
      happened: () => restarted,
    };
  },

  'the registry goes away'({ registry, plan, apps }) {
    let cacheExpires: Promise<void>;
    return {
      async begin() {
        await registry.primary.stop();
        cacheExpires = sleep(cacheTtlMs(plan));
      },
      async end() {
        await cacheExpires;
        // A fast machine has run its operations by now.
        await apps[0].call('statusOf', 0);
        await registry.primary.start();
      },
      happened: ({ logs }) => logs.some((line) => line.startsWith('Could not look up the tenant')),
    };
  },

  'tenants are created'(stage, pick) {
    // On the roster at once, so that traffic meets them before and while they are made.
    const created = [stage.roster++, stage.roster++, stage.roster++];
    let active = 0;
    const create = async (tenant: number) => {
      await stage.apps[pick(2) as 0 | 1].call('create', tenant);
      await stage.bothSee(tenant, 'active');
      active++;
    };
    return {
      begin: () => Promise.all(created.map(create)),
      excuses: (failure) =>
        created.includes(failure.tenant) &&
        (isOutage(failure) || failure.code === 'TENANT_UNKNOWN'),
      happened: () => active === created.length,
    };
  },

  'tenants are suspended'(stage, pick) {
    // One of each isolation.
    const first = 10 * pick(Math.floor(stage.plan.tenants / 10));
    const suspended = [first, first + 1, first + 2];
    const change = (command: 'suspend' | 'resume', status: string) =>
      Promise.all(
        suspended.map(async (tenant) => {
          await stage.apps[pick(2) as 0 | 1].call(command, tenant);
          await stage.bothSee(tenant, status);
        }),
      );
    const excuses = ({ tenant, code }: Failure) =>
      suspended.includes(tenant) && code === 'TENANT_SUSPENDED';
    return {
      begin: () => change('suspend', 'suspended'),
      end: () => change('resume', 'active'),
      excuses,
      happened: ({ failures }) => failures.some(excuses),
    };
  },
} satisfies Record<string, FaultMaker>;

export type FaultName = keyof typeof FAULTS;
export const FAULT_NAMES = Object.keys(FAULTS) as FaultName[];

/** So that the next fault meets a whole rotation. A replica that never returns fails the run. */
export function waitForRecovery({ apps, data }: Stage): Promise<void> {
  return waitFor('both replicas to be back in the rotation', async () => {
    const stats = await Promise.all(apps.map((app) => app.call('stats')));
    const healthy = stats.flatMap(({ replicas }) => replicas).filter((r) => r.state === 'healthy');
    return healthy.length === apps.length * data.replicas.length;
  });
}
