// Keeps migrations and new tenants clear of moves. A move has a table in both of its placements,
// which it makes under the lock that a migration holds.

import { driverErrorOf } from '../engines/engine';
import { transferFor } from '../engines/transfer/transfer-for';
import { describeError, TenancyError } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import type { PinnedAdminSession } from './admin-session';
import { withTransferSession } from './transfer-sessions';

const BREAKS_CONSTRAINT = '23';

/** Throws if a move is running in the placement. The logs of one that has died are removed. */
export async function admitMigration({
  pinned,
  sql,
  placement,
}: PinnedAdminSession): Promise<void> {
  const { source } = pinned;
  if (!placement.isolation) return;
  if (!(await transferFor(String(source.options.type))?.hasMoves(sql, placement))) return;
  await withTransferSession(pinned, async ({ moves, fence }) => {
    for (const id of await moves.list()) {
      if (await moves.isHeld(id)) {
        throw new TenancyError(
          'DATA_SOURCE_UNAVAILABLE',
          `A tenant is being moved or imported in these tables of the data source "${source.name}", so they cannot be migrated now. Wait for that to end, or cancel it.`,
        );
      }
      // Until a closed fence is sealed, the logs' triggers may be all that keeps writes out.
      await moves.revoke(id);
      await fence.seal();
      await moves.dropLogs(id);
    }
  });
}

/** Lets a new tenant use a placement that one with its id has moved from. */
export async function openFence(pinned: Pinned): Promise<void> {
  if (!pinned.source.engine.fenceOf) return;
  await withTransferSession(pinned, ({ fence }) => fence.open()).catch((error: unknown) => {
    const { code, sqlState = code, detail = '' } = driverErrorOf(error) as Record<string, string>;
    if (!sqlState?.startsWith(BREAKS_CONSTRAINT)) throw error;
    throw new TenancyError(
      'TENANT_INVALID',
      `The old data of the tenant "${pinned.placement.tenantId}" in the data source "${pinned.source.name}" refers to a shared row that is gone, and stays as it is. Put that row back, or adopt the placement that the tenant has moved to. The server says: ${describeError(error)} ${detail}`.trim(),
    );
  });
}
