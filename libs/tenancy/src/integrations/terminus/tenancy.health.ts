import { Inject, Injectable, Logger } from '@nestjs/common';
import { type HealthIndicatorResult, HealthIndicatorService } from '@nestjs/terminus';
import { outsideContext } from '../../context/context';
import { describeError } from '../../errors';
import { Runtime } from '../../module/runtime';
import { isMissingDatabase } from '../../provisioning/admin-session';
import type { NamedDataSource } from '../../sources/named-data-source';
import { ping } from './ping';

export interface TenancyHealthOptions {
  /** Default: all. */
  dataSources?: readonly string[];
  /** How long a primary may take to answer. Default: 3,000. */
  timeoutMs?: number;
}

/** With no address in it, since a health route is often public. */
interface SourceHealth {
  status: 'up' | 'down';
  primary: 'up' | 'down';
  replicas: { healthy: number; total: number };
}

/** Whether each source's own servers can serve. One tenant's own server has no say in it. */
@Injectable()
export class TenancyHealthIndicator {
  /** @internal */
  constructor(
    @Inject(Runtime) private readonly runtime: Runtime,
    private readonly indicators: HealthIndicatorService,
  ) {}

  async check(
    key = 'tenancy',
    { dataSources: names, timeoutMs = 3_000 }: TenancyHealthOptions = {},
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
    reaches(source, timeoutMs),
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

async function reaches(source: NamedDataSource, timeoutMs: number): Promise<boolean> {
  const { primary } = source.placements.sourcePlacement;
  if (primary.inProcess) return true;
  try {
    await ping(source, primary, timeoutMs);
    return true;
  } catch (error) {
    // Where each tenant has a database, the source needs none of its own.
    if (source.options.isolation === 'database' && isMissingDatabase(source, error)) return true;
    new Logger('Tenancy').warn(`The data source "${source.name}" is down: ${describeError(error)}`);
    return false;
  }
}
