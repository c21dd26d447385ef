import { Cluster, type ClusterAddress, type Engine } from '../../scripts/servers';
import { describeWith, isAvailable } from './requirements';

export * from '../../scripts/servers';
export { describeWith } from './requirements';

export const ALL_ENGINES: Engine[] = ['postgres', 'mariadb', 'mysql'];

/** The engines that this machine has. */
export const engines = ALL_ENGINES.filter(isAvailable);

/** The primary and replica that all suites of a run share. To stop or pause one, start your own. */
export function sharedCluster(engine: Engine): Cluster {
  const addresses = JSON.parse(process.env.TEST_CLUSTERS ?? '[]') as ClusterAddress[];
  const address = addresses.find(({ primary }) => primary.engine === engine);
  if (!address) throw new Error(`${engine} is not running. Use describeWith('${engine}', ...).`);
  return Cluster.at(address);
}

/** Runs one suite on each engine. */
export function describeEachEngine(title: string, suite: (engine: Engine) => void): void {
  for (const engine of ALL_ENGINES) {
    describeWith(engine, `${title} on ${engine}`, () => suite(engine));
  }
}
