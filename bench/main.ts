import 'reflect-metadata';
import { cpus, totalmem } from 'node:os';
import { startCluster } from '../scripts/servers';
import { choosePostgres } from '../scripts/servers/find-postgres';
import { fleet } from './fleet';
import { moves } from './moves';
import { neighbour } from './neighbour';
import { outbox } from './outbox';
import { scale } from './scale';
import { mysql, speed } from './speed';

const PARTS = { speed, mysql, neighbour, scale, moves, outbox, fleet };

async function main(asked: string[]): Promise<void> {
  const unknown = asked.find((name) => !Object.hasOwn(PARTS, name));
  if (unknown)
    throw new Error(`No part is named "${unknown}". Use: ${Object.keys(PARTS).join(', ')}.`);
  console.log(
    `${cpus().length} cores of ${cpus()[0]?.model}, ${(totalmem() / 2 ** 30).toFixed(0)} GiB`,
  );
  choosePostgres();
  for (const [name, part] of Object.entries(PARTS)) {
    if (asked.length > 0 && !asked.includes(name)) continue;
    const cluster = await startCluster('postgres', { replicas: 0 });
    try {
      // It would run at moments of its own, in one variant's round and not in the next one's.
      await cluster.primary.query('ALTER SYSTEM SET autovacuum = off');
      await cluster.primary.query('SELECT pg_reload_conf()');
      await part(cluster);
    } finally {
      await cluster.stop();
    }
  }
}

main(process.argv.slice(2)).catch((error: unknown) => {
  console.error(error);
  process.exit(1);
});
