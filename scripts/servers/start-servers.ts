import { OwnedCluster } from './cluster';
import type { Address } from './endpoint';
import { freePort } from './free-port';
import { Replica } from './replica';
import type { Sandbox } from './sandbox';
import { Server } from './server';
import type { ServerCommand } from './server-process';

interface Plan extends Omit<Address, 'port'> {
  replicaCount: number;
  command: (name: string, port: number) => ServerCommand;
  /** Called once the replica's data folder is there. */
  replicaCommand: (name: string, port: number, primary: Server) => ServerCommand;
}

/** Runs a primary on the sandbox's new data folder `primary`, and each replica on a copy of it. */
export async function startServers(
  sandbox: Sandbox,
  { engine, password, replicaCount, command, replicaCommand }: Plan,
): Promise<OwnedCluster> {
  const address = async () => ({ engine, port: await freePort(), password });
  const primaryAt = await address();
  const primary = new Server(primaryAt, sandbox, command('primary', primaryAt.port));

  const replicas: Replica[] = [];
  for (let number = 1; number <= replicaCount; number++) {
    const name = `replica-${number}`;
    // A copy made before the primary's first start needs no backup tool.
    sandbox.copy(sandbox.path('primary'), name);
    const at = await address();
    replicas.push(new Replica(at, sandbox, replicaCommand(name, at.port, primary), primary));
  }

  await Promise.all([primary, ...replicas].map((server) => server.start()));
  return new OwnedCluster(primary, replicas, sandbox);
}
