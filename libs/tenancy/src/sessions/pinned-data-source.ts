// The two interfaces through which sessions see the layers above them. `RoutedDataSource` in
// typeorm/ implements the first, and `NamedDataSource` in sources/ the second.

import type { DataSource, QueryRunner } from 'typeorm';
import type { Context } from '../context/context';
import type { Endpoint } from '../engines/endpoint';
import type { Engine } from '../engines/engine';
import type { EntityLayout } from '../engines/entity-layout';
import type { MaybePromise } from '../maybe-promise';
import type { ResolvedPlacement } from '../placement/placements';
import type { RoutingOptions } from '../placement/source-options';
import type { StrayTables } from '../placement/stray-tables';
import type { Pool } from '../pools/pool';
import type { PoolRole } from '../pools/pool-options';
import type { ReplicaSet } from '../pools/replica-set';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import type { RoutingInfo } from './routing-info';
import type { Session } from './session';

/** A TypeORM `DataSource` that is fixed to one placement, whatever context it is used in. */
export interface PinnedDataSource<Source extends SessionSource = SessionSource> extends DataSource {
  readonly source: Source;
  readonly placement: ResolvedPlacement;
  /** The tenant. Absent for a data source that all tenants share, and for its own tables. */
  readonly snapshot: TenantSnapshot | undefined;
  /** A query runner that sends its statements through `session`. */
  runnerFor(session: Session): QueryRunner;
}

/**
 * Why a tenant is looked for. `closed`: the primary has its fence closed. `moved`: a replica has, or
 * there is another sign of a move. `unsure`: something is missing, as after its old placement was dropped.
 */
export type Refusal = 'closed' | 'moved' | 'unsure';

/** What a tenant's record says. `switching`: a move has yet to change it. */
export type Whereabouts = 'here' | 'switching' | 'elsewhere';

/** What sessions need of a data source. */
export interface SessionSource {
  readonly name: string;
  readonly engine: Engine;
  readonly layout: EntityLayout;
  /** Absent in a data source that all tenants share. */
  readonly strayTables: StrayTables | undefined;
  readonly options: Pick<RoutingOptions, 'whenNoReplica'> & { isolationLevel?: unknown };
  readonly replicas: ReplicaSet;
  /** How long a write is remembered. By then, every replica in the rotation has replayed it. */
  readonly positionLifetimeMs: number;
  /** Set by `TenantDataSources.remove()`. */
  readonly removed: boolean;
  /** The tenant as it is now. Throws if it is suspended or removed. */
  requireActive(snapshot: TenantSnapshot): MaybePromise<TenantSnapshot>;
  pinnedFor(snapshot: TenantSnapshot): PinnedDataSource;
  /** Resolves once the placement is set up and checked. */
  prepare(pinned: PinnedDataSource): Promise<void>;
  /** The error for a statement that failed because its tenant is behind. Otherwise, `error`. */
  explain(pinned: PinnedDataSource, error: unknown): Promise<unknown>;
  /** Whether a tenant has left the placement that it had in a snapshot. It never rejects. */
  locate(used: TenantSnapshot, refusal: Refusal): Promise<Whereabouts>;
  pool(endpoint: Endpoint, role: PoolRole): Pool;
  /** The data source of the same app that `name` stands for in this context. */
  resolve(name: string, context: Context | undefined): SessionSource;
  /** Tells the app's telemetry where a statement went. */
  reportRouting(routing: RoutingInfo): void;
}
