import { readFileSync } from 'node:fs';
import type { Cluster } from '../../scripts/servers';

/** A file of Linux's /proc for each backend of the URL's role. Empty where the system does not tell. */
async function procFiles(cluster: Cluster, url: string, name: string): Promise<string[]> {
  const backends = await cluster.primary.query<{ pid: number }>(
    'SELECT pid FROM pg_stat_activity WHERE usename = $1',
    [new URL(url).username],
  );
  return backends.flatMap(({ pid }) => {
    try {
      return readFileSync(`/proc/${pid}/${name}`, 'utf8');
    } catch {
      return [];
    }
  });
}

/** The largest private memory among them. */
export async function backendMegabytes(cluster: Cluster, url: string): Promise<number> {
  const files = await procFiles(cluster, url, 'status');
  return Math.max(0, ...files.map((status) => Number(/RssAnon:\s*(\d+)/.exec(status)?.[1]) / 1024));
}

/** The CPU time of all of them so far. */
export async function backendMicroseconds(cluster: Cluster, url: string): Promise<number> {
  const files = await procFiles(cluster, url, 'schedstat');
  return files.reduce((sum, times) => sum + parseInt(times) / 1000, 0);
}
