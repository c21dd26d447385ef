import { describeMissing, detectMissing, isAvailable } from './requirements';
import { ALL_ENGINES, type OwnedCluster, startCluster } from './servers';

declare global {
  // Jest passes state from the set-up to the teardown only through globals.
  var sharedClusters: OwnedCluster[] | undefined;
}

export default async function globalSetup(): Promise<void> {
  detectMissing();
  const missing = describeMissing();
  // CI can install everything but a history that its checkout was made without.
  if (process.env.CI === 'true' && missing.length > Number(!isAvailable('release'))) {
    throw new Error(['With CI=true no suite may be left out.', ...missing].join('\n'));
  }

  const clusters = await Promise.all(ALL_ENGINES.filter(isAvailable).map((e) => startCluster(e)));
  globalThis.sharedClusters = clusters;
  process.env.TEST_CLUSTERS = JSON.stringify(clusters.map((cluster) => cluster.address));
}
