import { fork } from 'node:child_process';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { freePort, LOOPBACK } from './free-port';
import { hasExited } from './sandbox';
import { waitFor } from './wait-for';

export interface NodeService {
  url: string;
  readonly running: boolean;
  stop(signal?: NodeJS.Signals): Promise<void>;
}

/** Runs a script that serves HTTP on `PORT`, and resolves once it answers. */
export async function startNodeService(
  script: string,
  env: Record<string, string>,
  { quiet = false, port }: { quiet?: boolean; port?: number } = {},
): Promise<NodeService> {
  port ??= await freePort();
  const child = fork(script, {
    env: { ...process.env, ...env, HOST: LOOPBACK, PORT: String(port) },
    execArgv: ['--require', path.join(__dirname, 'exit-with-parent.js')],
    stdio: ['ignore', quiet ? 'ignore' : 'inherit', 'inherit', 'ipc'],
  });
  const service: NodeService = {
    url: `http://${LOOPBACK}:${port}`,
    get running() {
      return !hasExited(child);
    },
    async stop(signal) {
      child.kill(signal);
      try {
        await waitFor(`${script} to stop`, () => hasExited(child));
      } finally {
        child.kill('SIGKILL');
      }
    },
  };

  try {
    const answers = () => {
      if (!service.running) throw new Error(`${script} exited before it answered.`);
      return fetch(service.url, { method: 'HEAD' }).then(
        () => true,
        // Several services may be starting, and need the processor more than this does.
        () => sleep(200, false),
      );
    };
    await waitFor(`${script} to answer`, answers, 240_000);
    return service;
  } catch (error) {
    child.kill('SIGKILL');
    throw error;
  }
}
