import { existsSync, readdirSync, readFileSync } from 'node:fs';
import type { Cluster } from '../../scripts/servers';

/** The folders in Linux's /proc of the backends of the URL's role. On MySQL, of all the server's threads. */
async function procFolders({ type, primary }: Cluster, url: string): Promise<string[]> {
  if (type === 'postgres') {
    const backends = await primary.query<{ pid: number }>(
      'SELECT pid FROM pg_stat_activity WHERE usename = $1',
      [new URL(url).username],
    );
    return backends.map(({ pid }) => `/proc/${pid}`);
  }
  const [{ file = '' } = {}] = await primary.query<{ file?: string }>('SELECT @@pid_file AS file');
  const threads = `/proc/${readFileSync(file, 'utf8').trim()}/task`;
  return existsSync(threads) ? readdirSync(threads).map((id) => `${threads}/${id}`) : [];
}

/** One file of each of them. Empty where the system does not tell. */
async function procFiles(cluster: Cluster, url: string, name: string): Promise<string[]> {
  return (await procFolders(cluster, url)).flatMap((folder) => {
    try {
      return readFileSync(`${folder}/${name}`, 'utf8');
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
