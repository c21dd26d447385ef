// The process that owns the clusters which suites share. Each Jest worker has one for each engine,
// started when a suite first asks for it. A worker runs one suite at a time, so whatever is on its
// cluster when the next suite asks is left over, and is dropped.
import { randomUUID } from 'node:crypto';
import { type AddressInfo, createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import { type OwnedCluster, startCluster } from '../../scripts/servers';
import { LOOPBACK } from '../../scripts/servers/free-port';
import type { ClusterAnswer, ClusterRequest, KeeperAddress } from './keeper-client';

const token = randomUUID();
const kept = new Map<string, { cluster: OwnedCluster; suite: string }>();

async function clusterFor({ worker, engine, suite }: ClusterRequest): Promise<OwnedCluster> {
  const key = `${worker} ${engine}`;
  const last = kept.get(key);
  if (last?.suite === suite) return last.cluster;

  kept.delete(key);
  const cluster =
    (last && (await emptied(last.cluster, last.suite))) ?? (await startCluster(engine));
  kept.set(key, { cluster, suite });
  return cluster;
}

/** Stops a cluster that cannot be emptied, so that one suite's damage does not fail the rest. */
async function emptied(cluster: OwnedCluster, suite: string): Promise<OwnedCluster | undefined> {
  try {
    await cluster.dropDatabases();
    return cluster;
  } catch (error) {
    console.warn(`Replacing the ${cluster.type} cluster that ${suite} used: ${String(error)}`);
    await cluster.stop();
    return undefined;
  }
}

async function answer(message: Promise<string>): Promise<ClusterAnswer> {
  try {
    const request = JSON.parse(await message) as ClusterRequest;
    if (request.token !== token) throw new Error('The request is not from this test run.');
    return { address: (await clusterFor(request)).address };
  } catch (error) {
    return { error: String(error) };
  }
}

const server = createServer({ allowHalfOpen: true }, (socket) => {
  socket.on('error', () => socket.destroy());
  const message = text(socket.iterator({ destroyOnReturn: false }));
  void answer(message).then((reply) => socket.end(JSON.stringify(reply)));
});

server.listen(0, LOOPBACK, () => {
  const { port } = server.address() as AddressInfo;
  process.send?.({ port, token } satisfies KeeperAddress);
});

process.once('disconnect', () => {
  const stops = [...kept.values()].map(({ cluster }) => cluster.stop());
  void Promise.allSettled(stops).then(() => process.exit());
});
