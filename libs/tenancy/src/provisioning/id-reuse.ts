// Lets `CONFIRMED_MS` pass between a drop and the next tenant with that id. By then no instance takes
// the id for the old tenant's without asking. With a shared history, only a reused id waits.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Coordination } from '../coordination/coordination';
import { CONFIRMED_MS } from '../tenants/creation';
import { MemoryStore } from '../tenants/memory-store';
import type { TenantStore } from '../tenants/tenant-store';

/** It leaves room for instances whose clocks differ. */
const RECENT_MS = 60_000;
const ENTRIES = 10;

export class IdReuse {
  constructor(
    private readonly store: TenantStore,
    private readonly coordination: Coordination,
  ) {}

  async afterDrop(): Promise<void> {
    if (this.#hasOthers && !this.coordination.stores.isShared) await sleep(CONFIRMED_MS);
  }

  /** What is adopted after a plain removal is the old tenant's data still. */
  async beforeCreate(key: string, { adopt }: { adopt?: boolean }): Promise<void> {
    const { stores, history } = this.coordination;
    if (!this.#hasOthers || !stores.isShared) return;
    const isRecent = (await history.list({ tenant: key, limit: ENTRIES })).some(
      ({ action, at, detail }) =>
        (action === 'dropped' ||
          (action === 'removed' && (adopt ? detail.drop : !detail.unfinished))) &&
        Date.now() - at.getTime() < RECENT_MS,
    );
    if (isRecent) await sleep(CONFIRMED_MS);
  }

  get #hasOthers(): boolean {
    return !(this.store instanceof MemoryStore);
  }
}
