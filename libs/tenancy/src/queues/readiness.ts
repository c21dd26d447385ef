import { LRUCache } from 'lru-cache';
import { type Context, newContext, outsideContext, runInContext } from '../context/context';
import { markLogged } from '../context/error-log';
import type { TenantSettings } from '../context/tenant-settings';
import { withDeadline } from '../deadline';
import { hasCode, TenancyError } from '../errors';
import type { DataSourceRegistry } from '../sources/data-source-registry';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';

const MAX_OUTAGES = 20_000;
/** A consumer waits this long for a probe, and then goes on to other tenants' work. */
const PROBE_WAIT_MS = 250;

export interface ReadinessParts {
  readonly sources: DataSourceRegistry;
  readonly settings: TenantSettings<object>;
  readonly options: { settings?: unknown };
}

interface Outage {
  readonly error: TenancyError;
  readonly source: string;
  probeAt: number;
}

function outageKey({ key, creation }: TenantSnapshot): string {
  return `${key} ${creation}`;
}

/**
 * Tells whether a tenant's jobs and messages can start. Work that has not started can be held at
 * no cost, while work that fails halfway uses up an attempt or repeats its effects.
 */
export class Readiness {
  readonly #outages = new LRUCache<string, Outage>({ max: MAX_OUTAGES });

  constructor(
    private readonly parts: ReadinessParts,
    private readonly probeIntervalMs: number,
  ) {}

  /**
   * Records a failure of the tenant's work. If a data source was unreachable, its other work waits.
   */
  failed({ snapshot }: Context, error: unknown): void {
    if (!snapshot || !(error instanceof TenancyError) || error.source === undefined) return;
    const key = outageKey(snapshot);
    if (this.#outages.has(key)) return;
    const { source } = error;
    const waiting = new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      `The data source "${source}" has failed for this tenant, whose work waits until it answers.`,
    );
    // The failure itself is logged, with its stack.
    this.#outages.set(key, { error: markLogged(waiting), source, probeAt: 0 });
  }

  /** Why the tenant's work cannot start: a fault in its record, or a data source still down. */
  async obstacle(context: Context): Promise<TenancyError | undefined> {
    const { snapshot } = context;
    if (!snapshot) return undefined;
    const { sources, settings, options } = this.parts;
    try {
      for (const source of sources.all()) if (source.isolated) source.pinnedFor(snapshot);
      if (options.settings) runInContext(context, () => settings.get());
    } catch (error) {
      if (error instanceof TenancyError) return error;
    }
    const key = outageKey(snapshot);
    const outage = this.#outages.get(key);
    if (outage && Date.now() >= outage.probeAt)
      await withDeadline(this.#probe(key, snapshot, outage), PROBE_WAIT_MS, () => undefined);
    return this.#outages.get(key)?.error;
  }

  async #probe(key: string, snapshot: TenantSnapshot, outage: Outage): Promise<void> {
    outage.probeAt = Infinity;
    try {
      const pinned = this.parts.sources.get(outage.source).pinnedIn({ ...newContext(), snapshot });
      await outsideContext(() => pinned.query('SELECT 1'));
    } catch (error) {
      outage.probeAt = Date.now() + this.probeIntervalMs;
      if (hasCode(error, 'DATA_SOURCE_UNAVAILABLE', 'POOL_EXHAUSTED')) return;
    }
    this.#outages.delete(key);
  }
}
