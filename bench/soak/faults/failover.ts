import { type ClusterServer, waitFor } from '../../../scripts/servers';
import { APPS } from '../plan';
import { SQL } from '../sql';
import { type Fault, type FaultContext, isOutage } from './fault';

/**
 * The primary is killed and the standby promoted. The other replica stays on the old timeline while
 * the fault lasts. Then it follows, and the old primary rejoins as the standby.
 * @param silent The apps get no close and no refusal from the old primary.
 */
export function failover({ stage, traffic }: FaultContext, { silent = false } = {}): Fault {
  const { network, replica, primary: old, standby: promoted } = stage;
  const relays = network.relaysTo(old);
  const droppedBefore = relays.map((relay) => relay.droppedBytes);
  let msToFirstWrite: number[] = [];
  let replicaWasAhead = false;

  /** Resolves to the time at which the new primary could be reached. */
  async function promote(): Promise<number> {
    await promoted.promote();
    network.moveTo(promoted);
    [stage.primary, stage.standby] = [promoted, old];
    return Date.now();
  }

  async function isReplica(server: ClusterServer): Promise<boolean> {
    const [row] = await server.query(`SELECT ${SQL[stage.plan.engine].isReplica} AS answer`);
    return Number(row?.answer) === 1;
  }

  return {
    leftBehind: replica.port,

    async begin() {
      if (silent) network.unplug(old);
      await Promise.all([old.kill(), network.pgbouncerOf(old)?.kill()]);
      // Only a write that is sent after the kill is sure to reach the new primary.
      const [reachableAt, ...firstWrites] = await Promise.all([
        promote(),
        ...APPS.map((app) => traffic.firstWrite(app)),
      ]);
      // A multi-host URL can find the new primary just before the soak does.
      msToFirstWrite = firstWrites.map((at) => Math.max(0, at - reachableAt));
      await waitFor(`every app to see ${replica.name} as detached`, async () =>
        (await stage.statsOf(replica)).every((stats) => stats?.detached),
      );
    },

    async end() {
      network.repair();
      replicaWasAhead = await replica.isAheadOf(promoted);
      await (replicaWasAhead ? replica.rejoin(promoted) : replica.follow(promoted));
      await old.rejoin(promoted);
      await network.pgbouncerOf(old)?.start();
      await promoted.setSynchronousStandby(old);
    },

    excuses: isOutage,

    async happened() {
      const wasSilent = relays.every((relay, at) => relay.droppedBytes > (droppedBefore[at] ?? 0));
      return wasSilent === silent && (await isReplica(old)) && !(await isReplica(promoted));
    },

    promotion: () => ({ msToFirstWrite, replicaWasAhead }),
  };
}
