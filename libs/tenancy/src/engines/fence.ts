// A fence is how a placement refuses a tenant that is moving, or has moved. The database raises the
// refusal, so it also stops an instance that has not heard of the move.

/** What a connection checks before a tenant's statements. */
export interface Fence {
  /** The full, quoted name of the object that the check looks at. */
  readonly name: string;
  /** MySQL's named lock that is held during the pause, as an SQL literal. */
  readonly lock?: string;
  /** The tenant's record shows a move, so all of its work should let the pause wait for it. */
  readonly moving: boolean;
}

/** The SQLSTATE codes of the two refusals. They are stored in users' databases. */
export const MOVED = 'TM001';
export const PAUSED = 'TM002';

export const REFUSALS = {
  [MOVED]: 'The tenant has moved to another placement',
  [PAUSED]: 'The tenant is paused for a move',
};

export function refusalOf(sqlState: string | undefined): 'moved' | 'paused' | undefined {
  if (sqlState === MOVED) return 'moved';
  return sqlState === PAUSED ? 'paused' : undefined;
}

/** The table that a move keeps in both placements while it runs. Its logs' names start with it. */
export function moveTable(id: string): string {
  return `tenancy_move_${id}`;
}

export const MOVE_TABLE = /^tenancy_move_([0-9a-f]{16})$/;
