import { OwnedCluster } from './cluster';
import { ClusterServer } from './cluster-server';
import type { Address } from './endpoint';
import { freePort } from './free-port';
import type { Replication } from './replication';
import type { Sandbox } from './sandbox';
import type { ServerCommand } from './server-process';
import type { Tls } from './tls';

export interface ClusterOptions {
  /** Default: 1. */
  replicas?: number;
  /** A commit waits for the first replica, so that promoting it loses none. */
  synchronous?: boolean;
  tls?: Tls;
  /** The folder of another PostgreSQL or MySQL than the usual one. */
  installation?: string;
  /** Starts MySQL or MariaDB with `lower_case_table_names=1`. */
  lowerCase?: boolean;
}

interface Plan extends Omit<Address, 'port'> {
  command: (name: string, port: number) => ServerCommand;
  replication: Replication;
}

/** Runs a primary on the sandbox's new data folder `primary`, and each replica on a copy of it. */
export async function startServers(
  sandbox: Sandbox,
  { engine, password, command, replication }: Plan,
  { replicas: replicaCount = 1, synchronous }: ClusterOptions,
): Promise<OwnedCluster> {
  async function create(name: string): Promise<ClusterServer> {
    const port = await freePort();
    return new ClusterServer({ engine, port, password }, sandbox, command(name, port), replication);
  }
  const primary = await create('primary');

  const replicas: ClusterServer[] = [];
  for (let number = 1; number <= replicaCount; number++) {
    const name = `replica-${number}`;
    // A copy made before the primary's first start needs no backup tool.
    sandbox.copy(sandbox.path('primary'), name);
    replication.prepareReplica(name, primary);
    replicas.push(await create(name));
  }

  await Promise.all([primary, ...replicas].map((server) => server.start()));
  await Promise.all(replicas.map((replica) => replica.follow(primary)));
  const cluster = new OwnedCluster(primary, replicas, sandbox);
  if (synchronous) await primary.setSynchronousStandby(cluster.replica);
  return cluster;
}
