import { AppProcess } from '../app-process';
import { APPS } from '../plan';
import { ACKNOWLEDGED } from '../protocol';
import { readTable } from '../stored-rows';
import type { Fault, FaultContext } from './fault';

/**
 * Replaces the apps one at a time by a release that migrates at boot. While the fault lasts, each
 * old process has a new one as its peer.
 */
export function rollingRelease({ stage, traffic }: FaultContext): Fault {
  let migratedAt = Infinity;

  async function replace(indexes: number[]): Promise<void> {
    // Loading the code is most of a start, and touches no database.
    const successors = new Map(indexes.map((index) => [index, new AppProcess(2)]));
    for (const [index, successor] of successors) {
      const old = stage.app(index);
      await stage.boot(successor, index);
      stage.apps[index] = successor;
      migratedAt = Math.min(migratedAt, Date.now());
      await traffic.drain();
      await stage.close(old);
      old.kill();
    }
  }

  return {
    begin: () => replace(APPS.filter((app) => app % 2 === 0)),
    end: () => replace(APPS.filter((app) => app % 2 === 1)),

    // Both releases wrote after the migration, and the new one filled its column.
    async happened() {
      const writers = traffic.batches
        .filter(({ sentAt }) => sentAt > migratedAt)
        .flatMap(({ operations }) => operations.filter(({ outcome }) => outcome & ACKNOWLEDGED))
        .map(({ release }) => release);
      if (new Set(writers).size < 2) return false;
      const entries = await readTable<{ amount: number | null }>(stage, 'entry', 'amount');
      return entries.some(({ amount }) => amount !== null);
    },
  };
}
