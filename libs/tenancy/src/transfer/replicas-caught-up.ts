// Waits for a placement's replicas. One that lacks the copy, or the closed fence, would serve a
// moved tenant old data, and no consistency token would tell.

import { setTimeout as sleep } from 'node:timers/promises';
import { withDeadline } from '../deadline';
import type { Connection } from '../engines/connection';
import type { Endpoint } from '../engines/endpoint';
import type { PoolRole } from '../pools/pool-options';
import { boundConnection } from '../sessions/acquire-lease';
import type { Pinned } from '../sources/named-data-source';

const POLL_MS = 5;
const READ_ONLY = { settings: {}, readOnly: true, tenantKey: '' };

/** Resolves to whether each replica in the rotation has all that the primary has, within `ms`. */
export async function replicasCaughtUp(
  { source, placement }: Pinned,
  ms: number,
): Promise<boolean> {
  const { primary, replicas } = placement;
  if (replicas.length === 0) return true;
  const end = performance.now() + ms;
  async function ask<T>(
    endpoint: Endpoint,
    role: PoolRole,
    question: (connection: Connection) => Promise<T>,
  ) {
    const pooled = await boundConnection(source, endpoint, role, READ_ONLY);
    return question(pooled.connection).finally(() => pooled.pool.release(pooled));
  }
  async function poll(): Promise<boolean> {
    const written = await ask(placement.admin, 'admin', (connection) =>
      connection.position('primary'),
    );
    for (; performance.now() < end; await sleep(POLL_MS)) {
      const answers = (await source.replicas.ranked(primary, replicas)).map(
        ({ endpoint, monitor }) =>
          // A server that gives no positions cannot be waited for.
          ask(
            endpoint,
            'replica',
            async (each) => !written || monitor.hasReplayed(each, written),
          ).catch(() => false),
      );
      if (!(await Promise.all(answers)).includes(false)) return true;
    }
    return false;
  }
  return withDeadline(
    poll().catch(() => false),
    Math.max(ms, 0),
    () => false,
  );
}
