import { setTimeout as sleep } from 'node:timers/promises';
import { describeError, type TenancyError } from '../../../libs/tenancy/src/errors';
import { type Plan, ROWS_WRITTEN } from '../plan';
import {
  ACKNOWLEDGED,
  type Batch,
  type BatchResult,
  type Failure,
  MISSED_OWN_ROW,
  ON_REPLICA,
  ON_REPLICA_LEFT_BEHIND,
  type Order,
  REFUSED,
  SAW_FOREIGN_ROW,
  STALE,
  SUCCEEDED,
} from '../protocol';
import type { Client, Operation } from './client';
import type { Seen } from './ledger';

const CONCURRENCY = 16;
/** Or an outage would use up the operations, each failing in no time. */
const PAUSE_AFTER_OUTAGE_MS = 200;

/** What was read can be judged only now; what was written is judged from the databases. */
function judge(rows: Seen[], { kind, tenant, leftBehind }: Operation, plan: Plan): number {
  const own = rows.filter(({ owner }) => owner === tenant).length;
  let bits = own < rows.length ? SAW_FOREIGN_ROW : 0;
  if (Number(rows[0]?.replica)) bits |= ON_REPLICA;
  if (Number(rows[0]?.port) === leftBehind) bits |= ON_REPLICA_LEFT_BEHIND;
  if (ROWS_WRITTEN[kind] > 0) return own < ROWS_WRITTEN[kind] ? bits | STALE : bits;
  // With no token, a replica need not have a new tenant's first row yet.
  const mayLag = kind === 'readOnly' && tenant >= plan.tenants;
  return own === 0 && !mayLag ? bits | MISSED_OWN_ROW : bits;
}

export async function runBatch(
  client: Client,
  plan: Plan,
  { orders, ...circumstances }: Batch,
): Promise<BatchResult> {
  const outcomes = new Uint8Array(orders.length);
  const failures: Failure[] = [];
  let firstWriteAt: number | undefined;

  async function attempt(order: Order): Promise<number> {
    let outcome = 0;
    const operation: Operation = {
      ...order,
      ...circumstances,
      acknowledge() {
        outcome |= ACKNOWLEDGED;
        if (order.kind !== 'writeOnPeerThenRead') firstWriteAt ??= Date.now();
      },
    };
    try {
      const rows = await client.perform(operation);
      return outcome | SUCCEEDED | (rows ? judge(rows, operation, plan) : 0);
    } catch (error) {
      const { code = 'no code', outcomeUnknown } = error as Partial<TenancyError>;
      const message = `${operation.kind}: ${describeError(error)}`;
      failures.push({ tenant: operation.tenant, code, message });
      if (code === 'DATA_SOURCE_UNAVAILABLE') await sleep(PAUSE_AFTER_OUTAGE_MS);
      return outcome || outcomeUnknown ? outcome : REFUSED;
    }
  }

  // The workers share one iterator.
  const queue = orders.entries();
  async function work(): Promise<void> {
    for (const [index, order] of queue) outcomes[index] = await attempt(order);
  }
  await Promise.all(Array.from({ length: CONCURRENCY }, work));
  return { outcomes, failures, firstWriteAt };
}
