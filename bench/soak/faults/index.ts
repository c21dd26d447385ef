import { setTimeout as sleep } from 'node:timers/promises';
import type { Isolation } from '../../../libs/tenancy/src';
import type { ClusterServer } from '../../../scripts/servers';
import { APPS, cacheTtlMs, isolationOf } from '../plan';
import type { Failure } from '../protocol';
import { SQL } from '../sql';
import type { Stage } from '../stage';
import { failover } from './failover';
import { type Fault, type FaultContext, isOutage } from './fault';
import { rollingRelease } from './rolling-release';

const TERMINATION_BURSTS = 5;
/** Stands for a server's TCP keepalive. Until then, a silent client's transaction keeps its locks. */
const SERVER_GIVES_UP_MS = 2_000;

export function lagOf(replicas: ClusterServer[], stage: Stage): Fault {
  let fellBehind = false;
  return {
    begin: () => Promise.all(replicas.map((replica) => replica.pauseReplay())),
    async end() {
      const { primary } = stage;
      const position = await primary.dialect.writePosition(primary.query);
      // One may have been promoted meanwhile.
      for (const replica of replicas.filter((server) => server !== primary)) {
        fellBehind ||= !(await replica.dialect.hasReplayed(replica.query, position));
        await replica.resumeReplay();
      }
    },
    happened: () => fellBehind,
  };
}

export const FAULTS = {
  // Not the standby, for which every commit would wait.
  'a replica stops': ({ stage: { replica, network } }) => ({
    begin: () => replica.stop(),
    end: () => replica.start(),
    happened: ({ logs }) =>
      logs.some((line) => line.includes(`${network.addressOf(replica)} left the`)),
  }),

  'both replicas lag': ({ stage }) => lagOf(stage.replicas, stage),

  'backends are terminated'({ stage: { servers, plan } }) {
    const sql = SQL[plan.engine];
    let terminated = 0;
    async function terminateAll({ query }: ClusterServer): Promise<void> {
      const count = await sql.terminateBackends(query);
      terminated += count;
    }
    return {
      async begin() {
        for (let burst = 0; burst < TERMINATION_BURSTS; burst++) {
          await Promise.all(servers.map(terminateAll));
          await sleep(200);
        }
      },
      excuses: isOutage,
      happened: () => terminated > 0,
    };
  },

  'the primary restarts'({ stage: { primary, replica, network } }) {
    const pgbouncer = network.pgbouncerOf(primary);
    let wasDown = false;
    return {
      // A paused PostgreSQL standby does not reconnect, and every commit would wait for it.
      lagging: replica,
      async begin() {
        await primary.stop();
        await pgbouncer?.stop();
        wasDown = await primary.query('SELECT 1').then(
          () => false,
          () => true,
        );
        await primary.start();
        await pgbouncer?.start();
      },
      excuses: isOutage,
      happened: () => wasDown,
    };
  },

  'the primary is killed': (context) => failover(context),

  'the primary falls silent': (context) => failover(context, { silent: true }),

  'open connections fall silent'({ stage: { network, primary } }) {
    const relays = network.relaysTo(primary);
    const droppedBefore = relays.map((relay) => relay.droppedBytes);
    return {
      async begin() {
        for (const relay of network.relays) relay.silence();
        await sleep(SERVER_GIVES_UP_MS);
        for (const relay of network.relays) relay.cutSilent({ atServerOnly: true });
      },
      // Only once every operation that met the silence has ended by itself.
      end: () => Promise.resolve(network.repair()),
      excuses: isOutage,
      happened: () => relays.every((relay, at) => relay.droppedBytes > (droppedBefore[at] ?? 0)),
    };
  },

  'the registry goes away'({ stage }) {
    const { registry, plan } = stage;
    let cacheExpires: Promise<void>;
    return {
      async begin() {
        // A tenant that is known to have changed is not served from the cache.
        await stage.allSeeMovesEnded();
        await registry.primary.stop();
        cacheExpires = sleep(cacheTtlMs(plan));
      },
      async end() {
        await cacheExpires;
        // A fast machine has run its operations by now.
        await stage.app(0).call('statusOf', 0);
        await registry.primary.start();
      },
      happened: ({ logs }) => logs.some((line) => line.startsWith('Could not look up the tenant')),
    };
  },

  'tenants are created'({ stage, pick }) {
    // On the roster at once, so that traffic meets them before and while they are made.
    const created = [stage.roster++, stage.roster++, stage.roster++];
    let active = 0;
    const create = async (tenant: number) => {
      await stage.app(pick(APPS.length)).call('create', tenant);
      await stage.allSee(tenant, 'active');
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

  'tenants are suspended'({ stage, pick }) {
    // One of each isolation.
    const first = 10 * pick(Math.floor(stage.plan.tenants / 10));
    const suspended = [first, first + 1, first + 2];
    const change = (command: 'suspend' | 'resume', status: string) =>
      Promise.all(
        suspended.map(async (tenant) => {
          await stage.app(pick(APPS.length)).call(command, tenant);
          await stage.allSee(tenant, status);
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

  'tenants are moved'({ stage, pick }) {
    const { plan, moved } = stage;
    const staying = (isolation: Isolation) =>
      [...Array(plan.tenants).keys()].filter(
        (tenant) => isolationOf(tenant, plan) === isolation && !moved.has(tenant),
      );
    async function move(from: Isolation, isolation: Isolation): Promise<void> {
      const tenant = staying(from)[pick(staying(from).length)] as number;
      const pauseMs = await stage.app(pick(APPS.length)).call('move', tenant, isolation);
      moved.set(tenant, { isolation, pauseMs });
    }
    const before = moved.size;
    // None moves into rows, where its generated keys would collide.
    return {
      begin: () => move('row', 'database'),
      async end() {
        await move('row', 'schema');
        // On MySQL, these two are one placement.
        if (plan.engine === 'postgres') await move('schema', 'database');
      },
      happened: () => moved.size >= before + 2,
    };
  },

  'a release is rolled out': rollingRelease,
} satisfies Record<string, (context: FaultContext) => Fault>;

export type FaultName = keyof typeof FAULTS;

/** It happens once in a run, and the others once in each round. */
export const RELEASE: FaultName = 'a release is rolled out';
export const ROUND: FaultName[] = (Object.keys(FAULTS) as FaultName[]).filter(
  (name) => name !== RELEASE,
);
