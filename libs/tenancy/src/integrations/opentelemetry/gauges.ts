// The gauges for pools, connection budgets and replicas, all read from `TenancyStats`.

import type {
  Attributes,
  BatchObservableCallback,
  Meter,
  ObservableGauge,
} from '@opentelemetry/api';
import type { TenancyStats } from '../../sources/tenant-data-sources';
import { ROLE, SERVER, SOURCE, STATE } from './attributes';

type Point = readonly [number, Attributes];

interface Gauge {
  unit: string;
  description: string;
  points(stats: TenancyStats): Point[];
}

// Pools are not labelled by database or server, either of which may identify one tenant.
const ofPool = ({ source, role }: TenancyStats['pools'][number]) => ({
  [SOURCE]: source,
  [ROLE]: role,
});
const ofReplica = ({ source, server }: TenancyStats['replicas'][number]) => ({
  [SOURCE]: source,
  [SERVER]: server,
});

const GAUGES: Record<string, Gauge> = {
  'tenancy.pool.count': {
    unit: '{pool}',
    description: 'Open pools',
    points: ({ pools }) => pools.map((pool) => [1, ofPool(pool)]),
  },
  'tenancy.pool.connections': {
    unit: '{connection}',
    description: 'Open connections, used or idle',
    points: ({ pools }) =>
      pools.flatMap((pool): Point[] => [
        [pool.open - pool.idle, { ...ofPool(pool), [STATE]: 'used' }],
        [pool.idle, { ...ofPool(pool), [STATE]: 'idle' }],
      ]),
  },
  'tenancy.pool.waiting': {
    unit: '{request}',
    description: 'Callers that wait for a connection',
    points: ({ pools }) => pools.map((pool) => [pool.waiting, ofPool(pool)]),
  },
  'tenancy.server.connections': {
    unit: '{connection}',
    description: 'Connections that count against the budget',
    points: ({ servers }) => servers.map(({ server, open }) => [open, { [SERVER]: server }]),
  },
  'tenancy.server.budget': {
    unit: '{connection}',
    description: 'The connection budget',
    points: ({ servers }) => servers.map(({ server, budget }) => [budget, { [SERVER]: server }]),
  },
  'tenancy.replica.lag': {
    unit: 's',
    description: 'How far a replica is behind its primary',
    points: ({ replicas }) =>
      replicas
        .filter(({ state }) => state === 'healthy' || state === 'lagging')
        .map((replica) => [replica.lagMs / 1000, ofReplica(replica)]),
  },
  'tenancy.replica.healthy': {
    unit: '1',
    description: '1 while a replica is in the rotation, and otherwise 0',
    points: ({ replicas }) =>
      replicas.map((replica) => [Number(replica.state === 'healthy'), ofReplica(replica)]),
  },
};

/** Sums points that have the same attributes. The SDK would keep only the last. */
function summed(points: Point[]): Iterable<Point> {
  const sums = new Map<string, Point>();
  for (const [value, attributes] of points) {
    const key = JSON.stringify(attributes);
    sums.set(key, [value + (sums.get(key)?.[0] ?? 0), attributes]);
  }
  return sums.values();
}

/**
 * Registers the gauges, which read `stats` only when collected. Returns a function to stop them.
 */
export function observeGauges(meter: Meter, stats: () => TenancyStats): () => void {
  const gauges = new Map<ObservableGauge, Gauge>();
  for (const [name, gauge] of Object.entries(GAUGES)) {
    const { unit, description } = gauge;
    gauges.set(meter.createObservableGauge(name, { unit, description }), gauge);
  }
  const collect: BatchObservableCallback = (result) => {
    const now = stats();
    for (const [instrument, gauge] of gauges) {
      for (const point of summed(gauge.points(now))) result.observe(instrument, ...point);
    }
  };
  meter.addBatchObservableCallback(collect, [...gauges.keys()]);
  return () => meter.removeBatchObservableCallback(collect, [...gauges.keys()]);
}
