// The moves that the admin API has started. They run in the background, so that no proxy's time-out
// cuts one. Only the instance that runs a move knows its progress; any can tell its state, or cancel it.

import { LRUCache } from 'lru-cache';
import { logFailure } from '../../context/error-log';
import { withDeadline } from '../../deadline';
import { TenancyError } from '../../errors';
import type { Runtime } from '../../module/runtime';
import { tenantKey } from '../../tenants/tenant-id';
import { beingMoved } from '../../transfer/move-records';
import type { MoveResult, TransferProgress } from '../../transfer/transfer-options';
import { SEE_LOG } from './failures';
import type { MoveBody } from './inputs';

/** How long a request waits for a move's checks, or for its undoing. */
const WAIT_MS = 10_000;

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

interface Started {
  status: MoveStatus;
  readonly controller: AbortController;
  ended?: Promise<unknown>;
  /** Its request has been answered. A refusal before that is the answer, and no move's state. */
  isAccepted?: boolean;
}

function shown(results: MoveResult[]): MoveResult[] {
  return results.map((result) =>
    result.warning ? { ...result, warning: `It could not clean up. ${SEE_LOG}` } : result,
  );
}

export class AdminMoves {
  readonly #running = new Map<string, Started>();
  readonly #ended = new LRUCache<string, MoveStatus>({ max: 1_000, ttl: 86_400_000 });

  constructor(private readonly runtime: Runtime) {}

  /** Resolves once the move has passed its checks, and rejects if it is refused. */
  async start(id: string, { dataSources, ...options }: MoveBody): Promise<MoveStatus> {
    const { transfer } = this.runtime;
    const key = tenantKey(id);
    if (options.dryRun)
      return { state: 'checked', results: await transfer.move(id, dataSources, options) };
    if (this.#running.has(key)) throw beingMoved(id);
    const started: Started = { status: { state: 'running' }, controller: new AbortController() };
    this.#running.set(key, started);
    const begun = new Promise<void>((resolve, reject) => {
      const onProgress = (progress: TransferProgress) =>
        resolve(void (started.status = { state: 'running', progress }));
      const moving = transfer.move(id, dataSources, {
        ...options,
        onProgress,
        signal: started.controller.signal,
      });
      started.ended = this.#follow(key, started, moving);
      moving.then(() => started.ended).then(() => resolve(), reject);
    });
    await withDeadline(begun, WAIT_MS, () => undefined);
    started.isAccepted = true;
    return started.status;
  }

  async status(id: string): Promise<MoveStatus> {
    const key = tenantKey(id);
    const here = this.#running.get(key);
    if (here) return here.status;
    const state = await this.runtime.transfer.mover.stateOf(key);
    return state ? { state } : (this.#ended.get(key) ?? { state: 'none' });
  }

  /** Cancels a running move. One that was interrupted is finished or undone. */
  async cancel(id: string): Promise<MoveStatus> {
    const { transfer } = this.runtime;
    const key = tenantKey(id);
    const here = this.#running.get(key);
    if (here) {
      here.controller.abort();
      await withDeadline(Promise.resolve(here.ended), WAIT_MS, () => undefined);
      return here.status;
    }
    if ((await transfer.mover.stateOf(key)) === 'running') await transfer.mover.interrupt(key);
    else {
      const [settled] = await transfer.cleanUp(id);
      if (settled)
        this.#ended.set(key, { state: settled.status === 'finished' ? 'done' : 'cancelled' });
    }
    return this.status(id);
  }

  async #follow(key: string, started: Started, moving: Promise<MoveResult[]>): Promise<void> {
    try {
      started.status = { state: 'done', results: shown(await moving) };
    } catch (error) {
      const isCancelled = started.controller.signal.aborted;
      if (!isCancelled && started.isAccepted) logFailure(`The move of "${key}" failed`, error);
      const message = error instanceof TenancyError ? error.message : `It failed. ${SEE_LOG}`;
      started.status = isCancelled ? { state: 'cancelled' } : { state: 'failed', error: message };
    }
    this.#running.delete(key);
    if (started.isAccepted || started.status.state === 'done') this.#ended.set(key, started.status);
  }
}
