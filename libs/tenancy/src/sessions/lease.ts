// A lease is a connection in use, bound to one tenant. Its session and each running statement hold
// it, and it returns to the pool only when the last of them has released it. Were it returned
// earlier, a statement still on its way would run under the next tenant's binding.

import type { Binding, Connection } from '../engines/connection';
import type { Endpoint } from '../engines/endpoint';
import type { ResolvedPlacement } from '../placement/placements';
import type { PooledConnection } from '../pools/pool';
import type { ReplicaChoice } from '../pools/replica-set';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import type { SessionMode } from './session-mode';

/** What a lease was acquired for. */
export interface LeaseTerms {
  readonly placement: ResolvedPlacement;
  /** The snapshot that has this placement. Absent where there is no tenant's. */
  readonly snapshot?: TenantSnapshot;
  readonly binding: Binding;
  readonly mode: SessionMode;
  /** Absent on the primary. */
  readonly replica?: ReplicaChoice;
}

export class Lease {
  readonly connection: Connection;
  /** The endpoint that it leads to. Of a multi-host URL, one host. */
  readonly host: Endpoint;
  readonly #pooled: PooledConnection;
  /** Starts with the session that acquired it. */
  #holders = 1;
  #discard = false;

  constructor(
    pooled: PooledConnection,
    readonly terms: LeaseTerms,
  ) {
    this.#pooled = pooled;
    this.connection = pooled.connection;
    this.host = pooled.host;
  }

  /** Whether more hold it than the session and one statement. */
  get isBusy(): boolean {
    return this.#holders > 2;
  }

  /** Adds a holder, which must call `release` once. */
  retain(): this {
    this.#holders++;
    return this;
  }

  /** Reports that the server refused a write. Returns whether that is a failover under way. */
  refusedWrite(): boolean {
    return this.#pooled.pool.server.watchdog.refusedWrite(this.#pooled);
  }

  /** Has the connection closed in the end, instead of pooled. */
  discard(): this {
    this.#discard = true;
    return this;
  }

  release(): void {
    if (--this.#holders === 0) this.#pooled.pool.release(this.#pooled, { discard: this.#discard });
  }
}
