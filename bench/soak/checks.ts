import type { Journal } from './drive';
import { RELEASE, ROUND } from './faults';
import { APPS, KINDS, type Plan, ROWS_WRITTEN, tenantId } from './plan';
import {
  ACKNOWLEDGED,
  MISSED_OWN_ROW,
  ON_REPLICA,
  ON_REPLICA_LEFT_BEHIND,
  REFUSED,
  SAW_FOREIGN_ROW,
  STALE,
  SUCCEEDED,
} from './protocol';
import type { StoredRows } from './stored-rows';
import type { Sent } from './traffic';

export interface Evidence extends Journal, StoredRows {
  plan: Plan;
  /** How many tenants there were in the end. */
  roster: number;
  /** Of each move. */
  pausesMs: number[];
  leaks: string[];
  uncaught: string[];
}

export interface Attempt extends Sent {
  /** How many of its rows the databases hold. */
  rows: number;
  /** How often its message has taken effect. */
  receipts: number;
}

const MAX_HEAP_GROWTH_BYTES = 4 * 2 ** 20;
const MIN_SHARE_OF_SUCCESSES = 0.5;

export function attemptsOf({ operations, entries, receipts }: Evidence): Attempt[] {
  const attempts = operations.map((operation) => ({ ...operation, rows: 0, receipts: 0 }));
  for (const { operation } of entries) (attempts[operation] as Attempt).rows++;
  for (const { operation } of receipts) (attempts[operation] as Attempt).receipts++;
  return attempts;
}

/** The median of the second quarter of the run, when it is warm, and of the last. */
export function heapLevels({ steps }: Journal, app: number): [number, number] {
  const medianOf = (quarter: number) => {
    const sizes = steps
      .slice((steps.length * quarter) / 4, (steps.length * (quarter + 1)) / 4)
      .map(({ heapBytes }) => heapBytes[app] as number)
      .sort((a, b) => a - b);
    return sizes[Math.floor(sizes.length / 2)] as number;
  };
  return [medianOf(1), medianOf(3)];
}

export const megabytes = (bytes: number) => `${(bytes / 2 ** 20).toFixed(1)} MiB`;

function where(attempts: Attempt[], isWrong: (attempt: Attempt) => unknown): string[] {
  return attempts
    .filter(isWrong)
    .map(({ number, kind, tenant }) => `operation ${number}, ${kind} of ${tenantId(tenant)}`);
}

function byTenant(attempts: Attempt[], roster: number): Attempt[][] {
  const groups = Array.from({ length: roster }, (): Attempt[] => []);
  for (const attempt of attempts) groups[attempt.tenant]?.push(attempt);
  return groups;
}

/** Each returns what it found wrong. */
export const CHECKS = {
  'no row is read across tenants': (attempts) =>
    where(attempts, ({ outcome }) => outcome & SAW_FOREIGN_ROW),

  'each tenant reads its own rows': (attempts) =>
    where(attempts, ({ outcome }) => outcome & MISSED_OWN_ROW),

  'no row is written across tenants': (_, { entries, accounts, receipts }) =>
    [...entries, ...accounts, ...receipts]
      .filter(({ holder, owner }) => holder !== tenantId(owner))
      .map(({ holder, owner }) => `${holder} holds a row of ${tenantId(owner)}`),

  'no acknowledged write is lost': (attempts) =>
    where(
      attempts,
      ({ outcome, kind, rows }) => outcome & ACKNOWLEDGED && rows < ROWS_WRITTEN[kind],
    ),

  'no write is doubled': (attempts) =>
    where(attempts, ({ kind, rows }) => kind !== 'rollback' && rows > ROWS_WRITTEN[kind]),

  'a write that fails leaves nothing, unless its outcome is called unknown': (attempts) =>
    where(attempts, ({ outcome, rows }) => outcome & REFUSED && rows > 0),

  'a transaction leaves all or nothing, in its own tenant': (attempts, { accounts, roster }) => [
    ...where(attempts, ({ kind, rows }) => kind === 'rollback' && rows > 0),
    ...where(attempts, ({ kind, rows }) => kind === 'transaction' && rows === 1),
    ...byTenant(attempts, roster).flatMap((own, tenant) => {
      const committed = own.filter(({ kind, rows }) => kind === 'transaction' && rows > 0).length;
      const counted = accounts.filter(({ owner }) => owner === tenant).map((a) => a.transactions);
      return counted.length === 1 && counted[0] === committed
        ? []
        : [`${tenantId(tenant)} committed ${committed}, and its account says [${counted.join()}]`];
    }),
  ],

  'every committed message is delivered': (attempts) =>
    where(attempts, ({ kind, rows, receipts }) => kind === 'transaction' && rows > 0 && !receipts),

  'no other message is delivered, and none takes effect twice': (attempts) =>
    where(
      attempts,
      ({ kind, rows, receipts }) => receipts > Number(kind === 'transaction' && rows > 0),
    ),

  "no read is stale after one's own write": (attempts) =>
    where(attempts, ({ outcome }) => outcome & STALE),

  'a replica that a promotion left behind answers no read': (attempts) =>
    where(attempts, ({ outcome }) => outcome & ON_REPLICA_LEFT_BEHIND),

  'every process goes on writing while the old primary is away': (_, { steps }) =>
    steps
      .filter(({ promotion }) => promotion)
      .flatMap(({ fault, meanwhile }) =>
        meanwhile
          .filter(({ firstWriteAt }) => firstWriteAt === undefined)
          .map(({ app }) => `app ${app + 1}, after ${fault}`),
      ),

  'no process crashes': (_, { uncaught }) => uncaught,

  'no connection is leaked': (_, { leaks }) => leaks,

  'the heap is level': (_, evidence) =>
    APPS.map((app) => heapLevels(evidence, app))
      .filter(([early, late]) => !(late - early <= MAX_HEAP_GROWTH_BYTES))
      .map(([early, late]) => `it grew from ${megabytes(early)} to ${megabytes(late)}`),

  'only what a fault explains fails': (_, { steps }) =>
    steps.flatMap(({ fault, unexcused }) =>
      unexcused.map(({ tenant, message }) => `while ${fault}, ${tenantId(tenant)}, ${message}`),
    ),

  'every tenant is served': (attempts, { plan, roster }) =>
    byTenant(attempts, roster).flatMap((own, tenant) => {
      const served = own.filter(({ outcome }) => outcome & SUCCEEDED);
      const id = tenantId(tenant);
      // A tenant that is created in the last step has few turns.
      if (tenant >= plan.tenants) return served.length > 0 ? [] : [`${id} was never served`];
      if (served.length < (MIN_SHARE_OF_SUCCESSES * attempts.length) / roster)
        return [`${id} was served only ${served.length} times`];
      const missing = KINDS.filter((kind) => !served.some((attempt) => attempt.kind === kind));
      return missing.map((kind) => `${id} had no successful ${kind}`);
    }),

  'every round runs, with every fault': (_, { plan, steps }) =>
    [RELEASE, ...ROUND].flatMap((name) => {
      const due = name === RELEASE ? 1 : plan.rounds;
      const count = steps.filter(({ fault, happened }) => fault === name && happened).length;
      return count < due ? [`${count} of ${due} times: ${name}`] : [];
    }),

  // Reads that all went to the primary would never be stale.
  'replicas answer every kind of read-only read': (attempts) =>
    (['readOnly', 'writeThenRead', 'writeThenAskPeer', 'writeOnPeerThenRead'] as const).filter(
      (kind) => !attempts.some((attempt) => attempt.kind === kind && attempt.outcome & ON_REPLICA),
    ),
} satisfies Record<string, (attempts: Attempt[], evidence: Evidence) => string[]>;
