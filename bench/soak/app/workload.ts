import { setTimeout as sleep } from 'node:timers/promises';
import { describeError } from '../../../libs/tenancy/src/errors';
import { kindOf, type Plan, ROWS_WRITTEN, tenantOf } from '../plan';
import {
  ACKNOWLEDGED,
  type Batch,
  type BatchResult,
  type Failure,
  MISSED_OWN_ROW,
  ON_REPLICA,
  SAW_FOREIGN_ROW,
  STALE,
  SUCCEEDED,
} from '../protocol';
import type { Client, Operation } from './client';
import type { Seen } from './ledger';

const CONCURRENCY = 32;
/** Or an outage would use up the operations, each failing in no time. */
const PAUSE_AFTER_OUTAGE_MS = 200;

/** What was read can be judged only now; what was written is judged from the databases. */
function judge(rows: Seen[], { kind, tenant }: Operation, plan: Plan): number {
  const own = rows.filter(({ owner }) => owner === tenant).length;
  let bits = own < rows.length ? SAW_FOREIGN_ROW : 0;
  if (rows[0]?.onReplica) bits |= ON_REPLICA;
  if (ROWS_WRITTEN[kind] > 0) return own < ROWS_WRITTEN[kind] ? bits | STALE : bits;
  // With no token, a replica need not have a new tenant's first row yet.
  const mayLag = kind === 'readOnly' && tenant >= plan.tenants;
  return own === 0 && !mayLag ? bits | MISSED_OWN_ROW : bits;
}

export async function runBatch(
  client: Client,
  plan: Plan,
  { from, to, roster }: Batch,
  peerPort: number,
): Promise<BatchResult> {
  const outcomes = new Uint8Array(to - from);
  const failures: Failure[] = [];

  async function attempt(number: number): Promise<number> {
    let outcome = 0;
    const operation: Operation = {
      number,
      peerPort,
      kind: kindOf(number, plan.seed),
      tenant: tenantOf(number, plan.seed, roster),
      acknowledge: () => void (outcome |= ACKNOWLEDGED),
    };
    try {
      const rows = await client.perform(operation);
      return outcome | SUCCEEDED | (rows ? judge(rows, operation, plan) : 0);
    } catch (error) {
      const { code = 'no code' } = error as { code?: string };
      const message = `${operation.kind}: ${describeError(error)}`;
      failures.push({ tenant: operation.tenant, code, message });
      if (code === 'DATA_SOURCE_UNAVAILABLE') await sleep(PAUSE_AFTER_OUTAGE_MS);
      return outcome;
    }
  }

  let next = from;
  async function work(): Promise<void> {
    for (let number = next++; number < to; number = next++) {
      outcomes[number - from] = await attempt(number);
    }
  }
  await Promise.all(Array.from({ length: CONCURRENCY }, work));
  return { outcomes, failures };
}
