import { Cluster, type ClusterAddress, type Engine } from '../../scripts/servers';
import { askForCluster } from './keeper-client';
import { describeWith, isAvailable } from './requirements';

export * from '../../scripts/servers';
export { describeWith } from './requirements';

export const ALL_ENGINES: Engine[] = ['postgres', 'mariadb', 'mysql'];

/** The engines that this machine has. */
export const engines = ALL_ENGINES.filter(isAvailable);

const addresses: Partial<Record<Engine, ClusterAddress>> = {};

/**
 * A primary and a replica that this suite takes over from the one before it, with no databases of
 * that suite left. The first call waits for them. To stop or pause a server, start your own.
 */
export function sharedCluster(engine: Engine): Cluster {
  if (!isAvailable(engine))
    throw new Error(`${engine} is not available. Use describeWith('${engine}', ...).`);
  return Cluster.at((addresses[engine] ??= askForCluster(engine, expect.getState().testPath!)));
}

/** Runs one suite on each engine. */
export function describeEachEngine(title: string, suite: (engine: Engine) => void): void {
  for (const engine of ALL_ENGINES) {
    describeWith(engine, `${title} on ${engine}`, () => suite(engine));
  }
}
