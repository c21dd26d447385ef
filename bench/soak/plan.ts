import type { Isolation } from '../../libs/tenancy/src';
import type { Engine } from '../../scripts/servers';

export interface Plan {
  engine: Engine;
  seed: number;
  /** The least. More are sent while a fault is slow to begin or end. */
  operations: number;
  /** Those that exist from the start. Each round adds three. */
  tenants: number;
  /** A round has each fault once, but for the release, which comes before the first. */
  rounds: number;
  /** No fault begins after this long: what has run is checked, and the run fails. */
  minutes: number;
  /** Misbehaves in every way that is checked, to show that the checks can fail. */
  sabotage: boolean;
}

export const FULL = { operations: 200_000, tenants: 200, rounds: 4, minutes: 45 };
export const SHORT = { operations: 6_000, tenants: 10, rounds: 1, minutes: 8 };

/** How an app finds the primary. */
export const WAYS = ['a moving address', 'a multi-host URL'] as const;
export type Way = (typeof WAYS)[number];

/** A pair of processes for each way: a consistency token holds only between equal addresses. */
export const APPS = [0, 1, 2, 3];
export const wayOf = (app: number) => WAYS[Math.floor(app / 2)] as Way;
export const peerOf = (app: number) => app ^ 1;

/** The second has one more migration and column. */
export type Release = 1 | 2;

/** Each kind of operation, and its share in percent. */
export const MIX = {
  read: 25,
  readOnly: 53,
  write: 8,
  transaction: 3,
  rollback: 2,
  writeThenRead: 5,
  writeThenAskPeer: 2,
  writeOnPeerThenRead: 2,
};

export type Kind = keyof typeof MIX;
export const KINDS = Object.keys(MIX) as Kind[];

/** How many rows an operation leaves if its write is committed. */
export const ROWS_WRITTEN: Record<Kind, number> = {
  read: 0,
  readOnly: 0,
  write: 1,
  transaction: 2,
  rollback: 0,
  writeThenRead: 1,
  writeThenAskPeer: 1,
  writeOnPeerThenRead: 1,
};

export const tenantId = (tenant: number) => `t${tenant}`;

/** One in ten of the first tenants has a database, and one in three of the later ones. */
export function isolationOf(tenant: number, plan: Plan): Isolation {
  if (tenant % (tenant < plan.tenants ? 10 : 3) === 0) return 'database';
  const inSchema = tenant < plan.tenants ? tenant % 2 === 0 : tenant % 3 === 1;
  return inSchema ? 'schema' : 'row';
}

/** Short, so that an outage of the registry outlasts it: 20 look-ups a second in each process. */
export const cacheTtlMs = (plan: Plan) => plan.tenants * 50;

/** A whole number below `limit` that depends only on the seed and the labels. */
export function draw(limit: number, seed: number, ...labels: number[]): number {
  let hash = seed;
  for (const label of labels) {
    hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b) + label;
    hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
    hash = Math.imul(hash ^ (hash >>> 16), 0x9e3779b1);
  }
  return Math.floor(((hash >>> 0) / 2 ** 32) * limit);
}

const KIND_BY_PERCENT = KINDS.flatMap((kind) => Array<Kind>(MIX[kind]).fill(kind));

export const kindOf = (operation: number, seed: number) =>
  KIND_BY_PERCENT[draw(100, seed, operation, 1)] as Kind;

/** @param roster How many tenants there are by then. */
export const tenantOf = (operation: number, seed: number, roster: number) =>
  draw(roster, seed, operation, 2);
