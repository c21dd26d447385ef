// Ends a move, whether it has run through, failed or died. The old placement's fence decides: if it
// is closed the move is finished, and otherwise it is undone. Every step can be repeated.

import { setTimeout as sleep } from 'node:timers/promises';
import { copyId } from '../engines/transfer/names';
import { unlessMissing } from '../provisioning/admin-session';
import { setRowTombstone } from '../provisioning/departure';
import { setRowsAside } from '../provisioning/kept-rows';
import { changeMarker } from '../provisioning/placement-marker';
import type { Provisioner } from '../provisioning/provisioner';
import { TransferSessions } from '../provisioning/transfer-sessions';
import type { DataSourceRegistry } from '../sources/data-source-registry';
import type { TenantRegistry } from '../tenants/tenant-registry';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import {
  type UnfinishedMove,
  unfinishedMoves,
  withKept,
  withoutMove,
  withSwitch,
} from '../tenants/unfinished-moves';
import { dropKept, inPlacement, keepCopy, removeCopy, seal } from './leftovers';
import { beingMoved, changeRecord, pinAt, storedTenant } from './move-records';
import { replicasCaughtUp } from './replicas-caught-up';

const HOLD_ATTEMPTS = 40;
const HOLD_POLL_MS = 50;

/** The parts of the app that moves and archives work with. */
export interface TransferParts {
  readonly registry: TenantRegistry;
  readonly sources: DataSourceRegistry;
  readonly provisioner: Provisioner;
  /** Sent when the app closes. */
  readonly shutdown: AbortSignal;
}

/** With `force`, also if the old data may have rows that the copy lacks. */
type DropOld = boolean | 'force';

export type Settled = 'finished' | 'undone';

function lockOf({ id, switched }: UnfinishedMove): string {
  return switched ? copyId(id) : id;
}

/** Whether a process is working on a move. It holds a lock in the placement that the record names. */
export async function isRunning(
  { sources }: TransferParts,
  tenant: TenantSnapshot,
  move: UnfinishedMove,
) {
  const served = pinAt(sources.get(move.source), tenant);
  return (await inPlacement(served, ({ moves }) => moves.isHeld(lockOf(move)))) === true;
}

/** Revokes a move, and switches the record if the fence is closed. Resolves to whether it is. */
export async function decide(
  { registry, sources }: TransferParts,
  key: string,
  id: string,
): Promise<boolean> {
  const tenant = await storedTenant(registry, key);
  const move = unfinishedMoves(tenant.record).find((each) => each.id === id);
  if (!move || move.switched) return move !== undefined;
  const isClosed = await inPlacement(
    pinAt(sources.get(move.source), tenant),
    async ({ moves, fence }) => {
      // Not even a mover that was only thought to be dead can close the fence after this.
      if (!(await fence.isClosed())) await moves.revoke(id);
      return fence.isClosed();
    },
  );
  if (isClosed) await changeRecord(registry, key, (record) => withSwitch(record, id));
  return isClosed === true;
}

/** Removes what a decided move has left in its placements. */
export async function tidyUp(
  parts: TransferParts,
  key: string,
  id: string,
  dropOld: DropOld,
): Promise<void> {
  const tenant = await storedTenant(parts.registry, key);
  const move = unfinishedMoves(tenant.record).find((each) => each.id === id);
  if (move) await tidyPlacements(parts, tenant, move, dropOld);
}

export async function tidyPlacements(
  { registry, sources, provisioner }: TransferParts,
  tenant: TenantSnapshot,
  move: UnfinishedMove,
  dropOld: DropOld,
): Promise<void> {
  const { id } = move;
  const source = sources.get(move.source);
  const [served, other] = [pinAt(source, tenant), pinAt(source, tenant, move.other)];
  const dropLogs = () =>
    inPlacement(move.switched ? other : served, async ({ moves, fence }) => {
      await moves.drop(id);
      await fence.tidy();
    });
  // The logs grow with each write, so they go even if the copy is out of reach.
  const afterLogs = async (error: unknown) => {
    await dropLogs();
    throw error;
  };
  if (move.switched) await seal(id, other).finally(() => keepCopy(id, served));
  else await removeCopy(id, other, provisioner.placementSetup).catch(afterLogs);
  await dropLogs();
  if (!move.switched) return;
  await setRowTombstone(other, true);
  await provisioner.placementSetup.outbox?.finishMove({ id, from: other, to: served });
  // A default placement is found without the record.
  if (!dropOld && Object.keys(move.other).some((key) => key !== 'isolation'))
    await changeRecord(registry, tenant.key, (record) => withKept(record, move));
  if (dropOld)
    await dropKept(other, provisioner.placementSetup, sources.all(), dropOld === 'force');
  else if (other.placement.isolation === 'row') await inPlacement(other, setRowsAside);
  else await unlessMissing(other, () => changeMarker(other, { left: true }));
}

/** Takes a move out of its tenant's record. Until then, a moved tenant reads from the primary. */
export async function forget(parts: TransferParts, key: string, id: string): Promise<void> {
  const { registry, sources, provisioner, shutdown: signal } = parts;
  const tenant = await storedTenant(registry, key);
  const move = unfinishedMoves(tenant.record).find((each) => each.id === id);
  if (!move) return;
  const source = sources.get(move.source);
  // By the end of this wait, a replica that is still behind serves no reads.
  const wait = { ms: source.positionLifetimeMs, all: true, signal };
  if (move.switched) await replicasCaughtUp(pinAt(source, tenant), wait);
  const latest = await changeRecord(registry, key, (record) => withoutMove(record, id));
  await provisioner.retireUnusedPools(key, latest);
}

/**
 * Finishes or undoes a move that no one is working on. Throws if someone is, and resolves to nothing
 * if that one has ended it meanwhile.
 */
export async function settle(
  parts: TransferParts,
  tenant: TenantSnapshot,
  move: UnfinishedMove,
  dropOld: DropOld,
): Promise<Settled | undefined> {
  const sessions = new TransferSessions();
  try {
    const { moves } = await sessions.open(pinAt(parts.sources.get(move.source), tenant));
    if (!(await holdSoon(() => moves.hold(lockOf(move))))) throw beingMoved(tenant.tenant.id);
    // A mover gives up the old placement's lock once it has switched.
    const latest = await storedTenant(parts.registry, tenant.key);
    const now = unfinishedMoves(latest.record).find(({ id }) => id === move.id);
    if (now?.switched !== move.switched) {
      sessions.close();
      return now && (await settle(parts, latest, now, dropOld));
    }
    const isSwitched = await decide(parts, tenant.key, move.id);
    // The old database cannot be dropped under this connection.
    if (isSwitched && !move.switched) sessions.close();
    await tidyUp(parts, tenant.key, move.id, dropOld);
    await forget(parts, tenant.key, move.id);
    return isSwitched ? 'finished' : 'undone';
  } finally {
    sessions.close();
  }
}

/** The server takes a moment to free a dead mover's lock, and a look at it holds it for a moment. */
async function holdSoon(hold: () => Promise<boolean>): Promise<boolean> {
  for (let attempt = 0; attempt < HOLD_ATTEMPTS; attempt++) {
    if (await hold()) return true;
    await sleep(HOLD_POLL_MS);
  }
  return false;
}
