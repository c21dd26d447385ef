import { describeMissing } from './requirements';

export default async function globalTeardown(): Promise<void> {
  await Promise.all((globalThis.sharedClusters ?? []).map((cluster) => cluster.stop()));
  for (const line of describeMissing()) console.warn(line);
}
