import { type Cluster, startCluster } from '../../scripts/servers';
import { findProgram } from '../../scripts/servers/find-program';
import { printTable } from '../harness/figures';
import { idle } from './idle';
import { latency } from './latency';
import { throughput, WORKLOADS } from './throughput';

const ISOLATIONS = ['row', 'schema', 'database'] as const;
const IDLE = [
  ['row', 10],
  ['row', 10_000],
  ['schema', 10],
  ['schema', 10_000],
  ['database', 10],
  ['database', 100],
] as const;

async function measure(cluster: Cluster): Promise<void> {
  const on = `on ${cluster.type}`;
  const times = [['Isolation', 'Same instance', 'Another instance']];
  for (const isolation of ISOLATIONS)
    times.push([isolation, ...(await latency(cluster, isolation))]);
  printTable(`Outbox ${on}: ms from commit to handler, median (99th percentile)`, times);

  const rates = [['Handler', 'Plain loop', 'Outbox', 'Ratio']];
  for (const [name, workload] of Object.entries(WORKLOADS))
    rates.push([name, ...(await throughput(cluster, workload))]);
  printTable(`Outbox ${on}: messages a second`, rates);

  const rests = [['Isolation', 'Tenants', 'Round trips a second', 'Connections, mean (most)']];
  for (const [isolation, count] of IDLE)
    rests.push([isolation, String(count), ...(await idle(cluster, isolation, count))]);
  printTable(`Outbox ${on}: an idle app`, rests);
}

/** The outbox's delay, its throughput beside a plain loop, and its cost at rest. */
export async function outbox(cluster: Cluster): Promise<void> {
  await measure(cluster);
  if (!findProgram('mariadbd')) return console.log('\nMariaDB is not installed, and is left out.');
  const mariadb = await startCluster('mariadb', { replicas: 0 });
  await measure(mariadb).finally(() => mariadb.stop());
}
