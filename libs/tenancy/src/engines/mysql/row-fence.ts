// The fence of row tenants on MySQL and MariaDB. Once a tenant has begun to move from a database,
// each view there calls a function that locks the tenant's row of `tenancy_fences`, and refuses if
// it is closed. A locking read sees the latest row, whatever the transaction's snapshot.

import { digest } from '../digest';
import type { Placement } from '../endpoint';
import { MOVED, PAUSED, REFUSALS } from '../fence';
import { SHARED_LOCK } from './locking';
import { TENANT_VARIABLE, viewDatabase } from './names';
import { identifier } from './quoting';

export const FENCES = 'tenancy_fences';
export const FENCE_FUNCTION = 'tenancy_fence';

export function signal(code: keyof typeof REFUSALS): string {
  return `SIGNAL SQLSTATE '${code}' SET MESSAGE_TEXT = '${REFUSALS[code]}';`;
}

/** The lock that a mover takes before it locks a row tenant's row. `tenant` is an SQL expression. */
export function pausingLock({ database }: Placement, tenant: string): string {
  return `CONCAT('tenancy_${digest(database?.toLowerCase())}_', LEFT(SHA2(LOWER(${tenant}), 256), 32))`;
}

// During a pause the function refuses at once. Waiting here would hold a connection of the shared pool.
export function fenceStatements(placement: Placement): [table: string, routine: string] {
  const { database } = placement;
  const table = identifier(database, FENCES);
  const read = `SELECT closed FROM ${table} WHERE tenancy_key = tenant ${SHARED_LOCK}`;
  return [
    `CREATE TABLE IF NOT EXISTS ${table} (tenancy_key varchar(64) CHARACTER SET ascii PRIMARY KEY, closed boolean NOT NULL) ENGINE = InnoDB`,
    `CREATE FUNCTION IF NOT EXISTS ${identifier(viewDatabase(database), FENCE_FUNCTION)}() RETURNS boolean DETERMINISTIC READS SQL DATA
     BEGIN DECLARE is_closed boolean; DECLARE tenant varchar(64) CHARACTER SET ascii DEFAULT ${TENANT_VARIABLE};
       IF IS_USED_LOCK(${pausingLock(placement, 'tenant')}) IS NULL THEN SET is_closed = (${read});
       ELSE SET is_closed = (${read} SKIP LOCKED); IF is_closed IS NULL THEN ${signal(PAUSED)} END IF;
       END IF;
       IF is_closed THEN ${signal(MOVED)} END IF;
       RETURN TRUE;
     END`,
  ];
}

/**
 * A view's condition that calls a function even if no row matches. MySQL puts a plain call off until
 * it has a row, and so would tell a moved tenant that a new row does not exist. It evaluates a scalar
 * subquery once, before it plans, and the plan is then that of a view without the condition. The
 * plain call stays, since a check option may pass over a subquery that stands alone.
 */
export function alwaysCalling(routine: string): string {
  return `${routine}() = 1 /*!80000 AND (SELECT passes FROM (SELECT ${routine}() AS passes) tenancy_check) = 1 */`;
}

/** Whether a view calls the fence from a semi-join, as it once did. That keeps MySQL off the indexes. */
export function joinsFence(definition: string): boolean {
  return definition.includes('`tenancy_check` where');
}
