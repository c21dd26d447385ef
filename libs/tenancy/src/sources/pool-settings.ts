// Turns a data source's options, the library's and the drivers' own, into the settings of its pools.

import { defined } from '../defined';
import type { Placement } from '../engines/endpoint';
import type { Engine } from '../engines/engine';
import type { TenancyDataSourceOptions } from '../placement/source-options';
import { poolSizeOf } from '../pool-size';
import type { PoolRole, PoolSettings } from '../pools/pool';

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
    maxSchemas: 1_000,
    waitTimeoutMs: connectTimeoutMS || extra.connectionTimeoutMillis || acquireTimeout || 10_000,
    idleTimeoutMs: extra.idleTimeoutMillis || 30_000,
    maxLifetimeMs: 1_800_000,
    validateAfterMs: 5_000,
    ...defined(options.pool ?? {}),
    ...engine.poolLimits?.(database),
  };
  return {
    primary: { ...runtime, role: 'primary' },
    replica: { ...runtime, role: 'replica' },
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
