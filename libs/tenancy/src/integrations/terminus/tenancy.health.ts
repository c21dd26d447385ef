import { Inject, Injectable } from '@nestjs/common';
import { type HealthIndicatorResult, HealthIndicatorService } from '@nestjs/terminus';
import { outsideContext } from '../../context/context';
import { Runtime } from '../../module/runtime';
import { PING_TIMEOUT_MS, pingSource } from '../../sessions/ping';
import type { NamedDataSource } from '../../sources/named-data-source';

/** Options of `TenancyHealthIndicator.check()`. */
export interface TenancyHealthOptions {
  /** The names of the data sources to check. Default: all. */
  dataSources?: readonly string[];
  /** How long a primary may take to answer, in ms. Default: 3,000. */
  timeoutMs?: number;
}

/** A data source's health. It names no server, since a health route is often public. */
interface SourceHealth {
  status: 'up' | 'down';
  primary: 'up' | 'down';
  replicas: { healthy: number; total: number };
}

/**
 * A Terminus health indicator for each data source's own servers. A tenant's own server does not
 * count. List it in `providers`, in a module that imports `TerminusModule`.
 */
@Injectable()
export class TenancyHealthIndicator {
  /** @internal */
  constructor(
    @Inject(Runtime) private readonly runtime: Runtime,
    private readonly indicators: HealthIndicatorService,
  ) {}

  /**
   * Reports down if a primary does not answer, or if no replica is healthy and `whenNoReplica` is
   * `'fail'`. `key` names the result. Default: `tenancy`.
   *
   * @example
   * ```ts
   * return this.health.check([() => this.tenancy.check()]);
   * ```
   */
  async check(
    key = 'tenancy',
    { dataSources: names, timeoutMs = PING_TIMEOUT_MS }: TenancyHealthOptions = {},
  ): Promise<HealthIndicatorResult> {
    const { sources } = this.runtime;
    const chosen = names?.map((name) => sources.get(name, 'TenancyHealthIndicator'));
    const results = await Promise.all(
      (chosen ?? sources.all()).map(
        async (source) =>
          [source.name, await outsideContext(() => healthOf(source, timeoutMs))] as const,
      ),
    );
    const indicator = this.indicators.check(key);
    const details = { dataSources: Object.fromEntries(results) };
    return results.every(([, { status }]) => status === 'up')
      ? indicator.up(details)
      : indicator.down(details);
  }
}

async function healthOf(source: NamedDataSource, timeoutMs: number): Promise<SourceHealth> {
  const { primary, replicas } = source.placements.sourcePlacement;
  const monitors = replicas.map(({ endpoint }) => source.replicas.monitorOf(primary, endpoint));
  const [reached] = await Promise.all([
    pingSource(source, timeoutMs).then(
      () => true,
      () => false,
    ),
    Promise.all(monitors.map(({ checked }) => checked)),
  ]);
  const healthy = monitors.filter(({ state }) => state === 'healthy').length;
  // Otherwise reads move to the primary, and the instance still serves.
  const readsFail = source.options.whenNoReplica === 'fail' && monitors.length > 0 && healthy === 0;
  return {
    status: reached && !readsFail ? 'up' : 'down',
    primary: reached ? 'up' : 'down',
    replicas: { healthy, total: monitors.length },
  };
}
