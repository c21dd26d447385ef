import { type Load, loadOf } from '../harness/load';
import type { RunAs } from './config';
import type { Shop } from './shop';

/** Point reads without HTTP. They end after `durationMs`, or after `count`. */
export interface Reads {
  tenants: string[];
  /** Of each tenant. */
  purchases: number;
  loops: number;
  durationMs: number;
  count?: number;
}

/** Each read is for a tenant and a row chosen at random. It rejects at the first wrong answer. */
export async function readInProcess(
  shop: Shop,
  { tenants, purchases, loops, durationMs, count = Infinity }: Reads,
  runAs: RunAs = (_tenant, work) => work(),
): Promise<Load> {
  const latencies: number[] = [];
  const start = performance.now();
  const loop = async (): Promise<void> => {
    for (let sentAt = start; sentAt < start + durationMs && latencies.length < count;) {
      const id = 1 + Math.floor(Math.random() * tenants.length * purchases);
      const tenant = tenants[Math.floor((id - 1) / purchases)] as string;
      const found = await runAs(tenant, () => shop.find(id));
      if (found?.item !== `${tenant}/${id}`) throw new Error(`A wrong answer for ${tenant}/${id}`);
      const now = performance.now();
      latencies.push(now - sentAt);
      sentAt = now;
    }
  };
  await Promise.all(Array.from({ length: loops }, loop));
  return loadOf(latencies, start);
}
