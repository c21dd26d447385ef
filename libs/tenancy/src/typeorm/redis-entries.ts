// Clears a part of TypeORM's Redis cache. Its own `clear()` empties the whole Redis database, with
// other tenants' entries, and any jobs and sessions that are kept there.

import type { DataSource } from 'typeorm';

type Cache = NonNullable<DataSource['queryResultCache']>;
type Page = [cursor: string, keys: string[]];

/** A client of node-redis or of ioredis. Only ioredis has `call`, and only its cluster has `nodes`. */
interface Client {
  options?: { keyPrefix?: string };
  call?(...command: string[]): Promise<Page>;
  sendCommand(command: string[]): Promise<Page>;
  nodes?(role: 'master'): Client[];
}

export function isOnRedis({ options: { cache } }: DataSource): boolean {
  return typeof cache === 'object' && !cache.provider && /redis/.test(cache.type ?? '');
}

export async function removeEntries(cache: Cache, prefix: string): Promise<void> {
  const { client } = cache as unknown as { client: Client };
  // The client adds this to each key, but not to a pattern.
  const { keyPrefix = '' } = client.options ?? {};
  const pattern = `${(keyPrefix + prefix).replace(/[*?[\]\\]/g, '\\$&')}*`;
  const remove = async (key: string) => {
    const identifier = key.slice(keyPrefix.length);
    // A key of the app's may begin the same way, and hold anything.
    const entry = await cache.getFromCache({ identifier, duration: 0 }).catch((error: unknown) => {
      if (!(error instanceof SyntaxError)) throw error;
    });
    if (String(entry?.query).startsWith(prefix)) await cache.remove([identifier]);
  };
  for (const node of client.nodes?.('master') ?? [client]) {
    let cursor = '0';
    do {
      const scan = ['SCAN', cursor, 'MATCH', pattern, 'COUNT', '1000', 'TYPE', 'string'];
      const [next, keys] = await (node.call?.(...scan) ?? node.sendCommand(scan));
      await Promise.all(keys.map(remove));
      cursor = next;
    } while (cursor !== '0');
  }
}
