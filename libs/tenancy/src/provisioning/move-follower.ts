// Finds out where a tenant has gone, after its placement has refused a statement. If the mover died
// between closing the fence and switching the record, any instance makes that switch here.

import { isDeepStrictEqual } from 'node:util';
import { LRUCache } from 'lru-cache';
import { outsideContext } from '../context/context';
import { withDeadline } from '../deadline';
import type { Refusal, Whereabouts } from '../sessions/pinned-data-source';
import { noting } from '../tenants/change-note';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { isSameTenant, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { moveBeforeSwitch, statedPlacement, withSwitch } from '../tenants/unfinished-moves';

/** How often, and for how long, an error that may have any cause makes it ask the store. */
const UNSURE_MS = 1_000;
/** A mover that has not switched the record this long after closing the fence is taken for dead. */
const OVERDUE_MS = 1_000;

type LookUp = Promise<TenantSnapshot | undefined>;

export class MoveFollower {
  readonly #running = new Map<string, LookUp>();
  readonly #recent = new LRUCache<string, LookUp>({ max: 1_000, ttl: UNSURE_MS, ttlResolution: 0 });
  /** When each move's fence was first met. A transaction that cannot wait counts too. */
  readonly #closedAt = new LRUCache<string, number>({ max: 1_000 });

  constructor(private readonly registry: TenantRegistry) {}

  /** @param used The snapshot whose placement the statement went to. */
  async locate(source: string, used: TenantSnapshot, refusal: Refusal): Promise<Whereabouts> {
    const { key } = used;
    const isElsewhere = (latest: TenantSnapshot | undefined) =>
      latest !== undefined &&
      isSameTenant(used, latest) &&
      !isDeepStrictEqual(
        statedPlacement(latest.record, source),
        statedPlacement(used.record, source),
      );
    const whereabouts = (latest: TenantSnapshot | undefined): Whereabouts => {
      if (isElsewhere(latest)) return 'elsewhere';
      return latest && moveBeforeSwitch(latest.record, source) ? 'switching' : 'here';
    };
    if (isElsewhere(this.registry.cached(key))) return 'elsewhere';
    if (refusal === 'unsure') {
      const lookUp = this.#recent.get(key) ?? this.#lookUp(key);
      if (!this.#recent.has(key)) this.#recent.set(key, lookUp);
      const latest = await withDeadline(lookUp, UNSURE_MS, () => undefined);
      return whereabouts(latest);
    }
    // The move began behind an open fence, before this snapshot. So it is the one that closed it.
    const closer = refusal === 'closed' ? moveBeforeSwitch(used.record, source) : undefined;
    const overdue = closer && this.#isOverdue(closer.id) ? closer.id : undefined;
    return whereabouts(await this.#lookUp(key, overdue));
  }

  #isOverdue(move: string): boolean {
    const since = this.#closedAt.get(move) ?? performance.now();
    this.#closedAt.set(move, since);
    return performance.now() - since > OVERDUE_MS;
  }

  /** Reads a tenant's record afresh, after switching it for `move`. Callers share one look-up. */
  #lookUp(key: string, move?: string): LookUp {
    const { registry } = this;
    const name = `${key} ${move}`;
    const ask = async () => {
      if (move) await noting(registry.store).update?.(key, (record) => withSwitch(record, move));
      return registry.refresh(key);
    };
    const lookUp =
      this.#running.get(name) ??
      outsideContext(ask)
        .catch(() => registry.cached(key))
        .finally(() => this.#running.delete(name));
    this.#running.set(name, lookUp);
    return lookUp;
  }
}
