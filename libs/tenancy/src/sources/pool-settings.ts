// Turns a data source's options, the library's and the drivers' own, into the settings of its pools.

import { defined } from '../defined';
import type { Placement } from '../engines/endpoint';
import type { Engine } from '../engines/engine';
import type { TenancyDataSourceOptions } from '../placement/source-options';
import { poolSizeOf } from '../pool-size';
import type { PoolRole, PoolSettings } from '../pools/pool-options';

/** A limit of pg's pool, which 0 or null turns off. */
function unlessOff(limit: number | undefined, byDefault: number): number {
  return limit === undefined ? byDefault : limit || Infinity;
}

export function poolSettings(
  source: string,
  options: TenancyDataSourceOptions,
  engine: Engine,
  { database }: Placement,
): Record<PoolRole, PoolSettings> {
  const extra = (options.extra ?? {}) as Record<string, number | undefined>;
  const { connectTimeoutMS, acquireTimeout } = options as Record<string, number | undefined>;
  const runtime = {
    source,
    engine,
    max: poolSizeOf(options),
    min: extra.min ?? 0,
    maxSchemas: 2_000,
    waitTimeoutMs: connectTimeoutMS || extra.connectionTimeoutMillis || acquireTimeout || 10_000,
    idleTimeoutMs: unlessOff(extra.idleTimeoutMillis, 30_000),
    maxLifetimeMs: unlessOff(extra.maxLifetimeSeconds, 1_800) * 1_000,
    maxUses: extra.maxUses || Infinity,
    validateAfterMs: 5_000,
    ...defined(options.pool ?? {}),
    ...engine.poolLimits?.(database),
  };
  const { statementTimeoutMs } = options;
  return {
    primary: { ...runtime, role: 'primary', statementTimeoutMs },
    replica: { ...runtime, role: 'replica', statementTimeoutMs },
    reporting: { ...runtime, role: 'reporting', min: 0 },
    monitor: { ...runtime, role: 'monitor', min: 0, max: 1 },
    admin: {
      ...runtime,
      role: 'admin',
      min: 0,
      max: 64,
      idleTimeoutMs: 1_000,
      waitTimeoutMs: 600_000,
    },
  };
}
