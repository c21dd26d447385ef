// Waits for a placement's replicas. One that lacks the copy, or the closed fence, would serve a
// moved tenant old data.

import { setTimeout as sleep } from 'node:timers/promises';
import { withDeadline } from '../deadline';
import type { Connection } from '../engines/connection';
import type { Endpoint } from '../engines/endpoint';
import type { PoolRole } from '../pools/pool-options';
import { boundConnection } from '../sessions/acquire-lease';
import type { Pinned } from '../sources/named-data-source';

const READ_ONLY = { settings: {}, readOnly: true, tenantKey: '' };
const ANSWER_WAIT_MS = 1_000;

interface Wait {
  readonly ms: number;
  /** Also wait for the replicas that serve no reads now. */
  readonly all?: boolean;
  readonly signal?: AbortSignal;
}

/** Resolves to whether the replicas came to have all that the primary had at the call. */
export async function replicasCaughtUp(
  { source, placement }: Pinned,
  wait: Wait,
): Promise<boolean> {
  const { primary, replicas } = placement;
  if (replicas.length === 0) return true;
  const start = performance.now();
  const left = () => Math.max(0, start + wait.ms - performance.now());
  function ask<T>(
    endpoint: Endpoint,
    role: PoolRole,
    question: (connection: Connection) => Promise<T>,
  ) {
    const answer = boundConnection(source, endpoint, role, READ_ONLY).then((pooled) =>
      question(pooled.connection).finally(() => pooled.pool.release(pooled)),
    );
    return withDeadline(
      answer.catch(() => undefined),
      Math.min(left(), ANSWER_WAIT_MS),
      () => undefined,
    );
  }
  let written: string | undefined;
  while (left() > 0) {
    const position = (written ??= await ask(placement.admin, 'admin', (each) =>
      each.position('primary'),
    ));
    const awaited = wait.all ? replicas : await source.replicas.ranked(primary, replicas);
    const answers = awaited.map(async ({ endpoint }) => {
      const monitor = source.replicas.monitorOf(primary, endpoint);
      return position && ask(endpoint, 'replica', (each) => monitor.hasReplayed(each, position));
    });
    if ((await Promise.all(answers)).every(Boolean)) return true;
    await sleep(Math.min(5 + (performance.now() - start) / 10, left()), undefined, wait);
  }
  return false;
}
