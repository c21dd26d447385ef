// Starts the cluster keeper (cluster-keeper.ts), and asks it for clusters.
import { execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import path from 'node:path';
import type { ClusterAddress, Engine } from '../../scripts/servers';
import { LOOPBACK } from '../../scripts/servers/free-port';

export interface KeeperAddress {
  port: number;
  /** Answers hold a superuser's password, so the machine's other users get none. */
  token: string;
}

export interface ClusterRequest {
  token: string;
  worker: string;
  suite: string;
  engine: Engine;
}

export type ClusterAnswer = { address: ClusterAddress } | { error: string };

const TIMEOUT_MS = 300_000;

/** For the global set-up. Resolves to a function that stops the keeper and its clusters. */
export async function startKeeper(): Promise<() => Promise<unknown>> {
  const keeper = fork(path.join(__dirname, 'cluster-keeper.ts'), {
    execArgv: ['--require', path.join(__dirname, 'load-typescript.js')],
  });
  const exited = once(keeper, 'exit');
  const [address] = await Promise.race([once(keeper, 'message'), exited]);
  if (!address?.port) throw new Error('The cluster keeper exited before it listened; see above.');
  process.env.TEST_KEEPER = JSON.stringify(address);
  return () => {
    if (keeper.connected) keeper.disconnect();
    return exited;
  };
}

/** Blocks until this worker's cluster runs, and holds no database of another suite. */
export function askForCluster(engine: Engine, suite: string): ClusterAddress {
  if (!process.env.TEST_KEEPER) throw new Error('A suite that needs a server belongs in test/.');
  const { port, token } = JSON.parse(process.env.TEST_KEEPER) as KeeperAddress;
  const request: ClusterRequest = { token, worker: process.env.JEST_WORKER_ID!, suite, engine };
  // In a child process, because Node cannot connect synchronously.
  const relay = `process.stdin.pipe(net.connect(${port}, '${LOOPBACK}')).pipe(process.stdout)`;
  const reply = execFileSync(process.execPath, ['-e', relay], {
    input: JSON.stringify(request),
    encoding: 'utf8',
    timeout: TIMEOUT_MS,
  });
  const answer = JSON.parse(reply) as ClusterAnswer;
  if ('error' in answer) throw new Error(`The ${engine} cluster did not start. ${answer.error}`);
  return answer.address;
}
