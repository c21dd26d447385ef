// The admin API's moves. They run in the background, so that no proxy's time-out cuts one, and any
// instance can report or cancel them.

import { withDeadline } from '../../deadline';
import type { Runtime } from '../../module/runtime';
import { keyOfId } from '../../tenants/tenant-id';
import { beingMoved, storedTenant } from '../../transfer/move-records';
import type { MoveOperation } from '../../transfer/tenant-transfer';
import type { MoveResult, TransferProgress } from '../../transfer/transfer-options';
import { inBackground, WAIT_MS } from './background';
import type { MoveBody } from './inputs';

/** Other services' moves of the tenant are among the latest. */
const LOOKED_AT = 10;

export const MOVE_STATES = [
  'none',
  'checked',
  'running',
  'done',
  'failed',
  'cancelled',
  'interrupted',
] as const;

export interface MoveStatus {
  state: (typeof MOVE_STATES)[number];
  progress?: TransferProgress;
  results?: MoveResult[];
  error?: string;
}

type MoveRecord = MoveOperation['status'];

function statusOf({ state, progress, result, error }: MoveRecord): MoveStatus {
  return state === 'running' ? { state, progress } : { state, results: result, error };
}

export class AdminMoves {
  constructor(private readonly runtime: Runtime) {}

  /** Resolves once the move has passed its checks, and rejects if it is refused. */
  async start(id: string, { dataSources, ...options }: MoveBody): Promise<MoveStatus> {
    const { transfer } = this.runtime;
    const key = keyOfId(id);
    if (options.dryRun)
      return { state: 'checked', results: await transfer.move(id, dataSources, options) };
    if (this.#here(key)) throw beingMoved(id);
    return statusOf(await inBackground(transfer.startMove(key, dataSources, options)));
  }

  async status(id: string): Promise<MoveStatus> {
    const key = keyOfId(id);
    const here = this.#here(key);
    if (here) return statusOf(here);
    // The locks in the placements tell at once whether a mover is alive.
    const state = await this.runtime.transfer.mover.stateOf(key);
    const last = await this.#last(key);
    if (state === 'running')
      return { state, progress: last?.state === state ? last.progress : undefined };
    if (state) return { state };
    return last && last.state !== 'interrupted' ? statusOf(last) : { state: 'none' };
  }

  /** Cancels a running move. One that was interrupted is finished or undone. */
  async cancel(id: string): Promise<MoveStatus> {
    const { transfer, coordination } = this.runtime;
    const { operations } = coordination;
    const key = keyOfId(id);
    const here = this.#here(key);
    if (here) {
      await operations.cancel(here.id);
      await withDeadline(operations.ended(here.id), WAIT_MS, () => undefined);
      return statusOf(here);
    }
    const [state, last] = [await transfer.mover.stateOf(key), await this.#last(key)];
    if (state === 'running') {
      if (last?.state === 'running') await operations.cancel(last.id);
      // The mover may not hear of that in time, or at all.
      await transfer.mover.interrupt(key);
    } else await transfer.cleanUp(id);
    return this.status(id);
  }

  #here(key: string): MoveRecord | undefined {
    const { running } = this.runtime.coordination.operations;
    const found = running.find(({ status }) => status.type === 'move' && status.tenantId === key);
    return found?.status as MoveRecord | undefined;
  }

  /** This service's last move of the tenant, and not one of an earlier tenant with its id. */
  async #last(key: string): Promise<MoveRecord | undefined> {
    const { coordination, registry, provisioner } = this.runtime;
    const since = new Date((await storedTenant(registry, key)).record.createdAt ?? 0);
    const latest = (await coordination.operations.latest('move', key, LOOKED_AT)) as MoveRecord[];
    return latest.find(
      ({ service, startedAt }) =>
        service === provisioner.options.service && new Date(startedAt) >= since,
    );
  }
}
