import { setTimeout as sleep } from 'node:timers/promises';
import type { Isolation, TenancyDataSourceOptions } from 'nestjs-typeorm-tenancy';
import { type Cluster, Relay } from '../../scripts/servers';
import { newSetting, openInstance, placed, TOPIC } from './app';

const SETTLE_MS = 3_000;
const SECONDS = 20;
const SAMPLE_MS = 50;

/** What an idle app sends to its server, counted at a relay, and the connections that it has open. */
export async function idle(
  cluster: Cluster,
  isolation: Isolation,
  count: number,
): Promise<string[]> {
  const { tenants, source } = await newSetting(cluster, isolation, count);
  // Only databases are all made, since a poll reads no schema.
  const made = isolation === 'database' ? tenants : tenants.slice(0, 10);
  const first = await openInstance({ tenants: made, source }, () => undefined);
  for (const id of made) await first.transact(id, () => first.outbox.add(TOPIC, placed(0)));
  await sleep(SETTLE_MS / 3);
  await first.close();

  const relay = await new Relay(cluster.primary).start();
  const url = String(source.url).replace(/:\d+\//, `:${relay.port}/`);
  const through = { ...source, url, synchronize: false } as TenancyDataSourceOptions;
  const app = await openInstance({ tenants, source: through }, () => undefined);
  await sleep(SETTLE_MS + (isolation === 'database' ? 50 * count : 0));
  const before = relay.requests;
  const open: number[] = [];
  for (const end = Date.now() + SECONDS * 1_000; Date.now() < end; await sleep(SAMPLE_MS))
    open.push(relay.connections);
  const perSecond = (relay.requests - before) / SECONDS;
  await app.close();
  relay.stop();
  const mean = open.reduce((sum, each) => sum + each) / open.length;
  return [perSecond.toFixed(1), `${mean.toFixed(1)} (${Math.max(...open)})`];
}
