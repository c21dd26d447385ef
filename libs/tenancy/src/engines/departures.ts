// What a server remembers of the tenants that have left it. An instance that has not heard of a drop,
// or whose list of tenants is older than a move, learns of it from there.

import type { Sql } from './administration';
import { digest } from './digest';
import type { Placement } from './endpoint';
import type { EntityLayout } from './entity-layout';

/** Each `sql` is the admin role's. */
export interface Departures {
  /**
   * Makes the tables refuse a row tenant's new rows, and waits for those that are being written.
   * Resolves to false if they refused it already. Other tenants' reads pay nothing for it.
   * @param sql A connection in the placement, which is closed afterwards.
   */
  shutOut(sql: Sql, placement: Placement, layout: EntityLayout): Promise<boolean>;
  letIn(sql: Sql, placement: Placement): Promise<void>;
  isShutOut(sql: Sql, placement: Placement): Promise<boolean>;
  /** `shutOut` closes the same fence as a move does, so whatever opens that lets the tenant in. */
  readonly usesFence: boolean;
  /**
   * Notes that a tenant has left its schema or database, in a place that outlasts that.
   * @param beside Another database of the same server, where `sql` is in none.
   */
  addTombstone(sql: Sql, placement: Placement, beside: string | undefined): Promise<void>;
  hasTombstone(sql: Sql, placement: Placement): Promise<boolean>;
  /**
   * The names of the notes that row tenants with this id have left, one for each creation. They outlast
   * `letIn`. It resolves to nothing if the place for them does not exist.
   * @param prefix Finds the notes whose names start with this instead.
   */
  rowTombstones(sql: Sql, placement: Placement, prefix?: string): Promise<string[] | undefined>;
  setRowTombstone(sql: Sql, placement: Placement, name: string, isSet: boolean): Promise<void>;
  /**
   * A query for the runtime role. It gives one row, with the column `marker`, unless the placement is
   * gone or has a tombstone of that creation.
   */
  markerQuery(placement: Placement, creation: string): string;
}

/** It is stored, so it can never change. */
export function tombstoneName({ database, schema, isolation, tenantId = '' }: Placement): string {
  const part = isolation === 'schema' ? schema : undefined;
  return `tenancy_left_${digest(database, part, tenantId.toLowerCase())}`;
}

/** The start of the names of a row tenant's tombstones. It is stored too. */
export function rowTombstonePrefix({ tenantId = '' }: Placement): string {
  return `tenancy_left_${digest(tenantId.toLowerCase())}_`;
}

export function rowTombstoneName(placement: Placement, creation: string): string {
  return rowTombstonePrefix(placement) + digest(creation);
}
