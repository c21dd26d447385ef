import { setTimeout as sleep } from 'node:timers/promises';
import type { Isolation } from 'nestjs-typeorm-tenancy';
import type { Cluster } from '../../scripts/servers';
import { median, quantile } from '../harness/figures';
import { newSetting, openInstance, placed, type Setting, TOPIC } from './app';

const TENANTS = 10;
const MESSAGES = 300;
const GAP_MS = 10;
/** A way that only polls is measured on as many messages as fit in this time. */
const MOST_MS = 20_000;

/** From just before each COMMIT to the start of its handler, one message at a time. */
async function measure(setting: Setting, apart: boolean): Promise<string> {
  let arrived: (at: number) => void = () => undefined;
  const receiver = await openInstance(setting, () => arrived(performance.now()));
  const sender = apart ? await openInstance(setting) : receiver;
  const times: number[] = [];
  for (const end = Date.now() + MOST_MS; times.length < MESSAGES && Date.now() < end;) {
    const arrival = new Promise<number>((resolve) => (arrived = resolve));
    let committingAt = 0;
    await sender.transact(setting.tenants[times.length % TENANTS] as string, async () => {
      await sender.outbox.add(TOPIC, placed(times.length));
      committingAt = performance.now();
    });
    times.push((await arrival) - committingAt);
    await sleep(GAP_MS);
  }
  for (const instance of new Set([sender, receiver])) await instance.close();
  return `${median(times).toFixed(1)} (${quantile(times, 0.99).toFixed(0)})`;
}

export async function latency(cluster: Cluster, isolation: Isolation): Promise<string[]> {
  const setting = await newSetting(cluster, isolation, TENANTS);
  return [await measure(setting, false), await measure(setting, true)];
}
