// The commands that show the history, and list or clear what drops have left in other services.

import { entryBy } from '../coordination/history';
import type { Runtime } from '../module/runtime';
import type { HistoryEntry } from '../tenants/history-log';
import { keyOfId } from '../tenants/tenant-id';
import type { Action, Outcome } from './command';
import { table, UsageError } from './terminal';

function detailOf({ detail }: HistoryEntry): string {
  return Object.entries(detail)
    .map(([name, value]) => `${name}: ${String(value)}`)
    .join('; ');
}

export const history: Action<{ limit?: number }> = async ({ runtime, id, options }) => {
  const { stores, history } = runtime.coordination;
  if (!stores.isShared)
    throw new Error(
      "This app's history is only in its log. Use tenantTable(), or set fleetDataSource.",
    );
  const entries = await history.list({
    tenant: id ? keyOfId(id) : undefined,
    limit: options.limit ?? 50,
  });
  const rows = entries.map((entry) => [
    entry.at.toISOString(),
    `${entry.actor ?? entry.address ?? '-'} (${entry.via})`,
    entry.service,
    entry.action,
    entry.tenantId ?? '-',
    detailOf(entry),
  ]);
  const head = ['WHEN', 'WHO', 'SERVICE', 'ACTION', 'TENANT', 'DETAIL'];
  return { data: entries, text: rows.length > 0 ? table(head, rows) : 'No changes are recorded.' };
};

async function listLeftovers({ coordination }: Runtime): Promise<Outcome> {
  const data = [];
  for await (const { id, droppedAt, holders } of coordination.stores.dropped?.all() ?? [])
    data.push({ tenantId: id, droppedAt, services: holders });
  const rows = data.map(({ tenantId, droppedAt, services }) => [
    tenantId,
    droppedAt,
    services.join(', '),
  ]);
  const text = rows.length > 0 ? table(['TENANT', 'DROPPED', 'STILL HELD BY'], rows) : undefined;
  return { data, text: text ?? 'No service holds data of a dropped tenant.' };
}

export const leftovers: Action<{ drop?: boolean; forget?: string; yes?: boolean }> = async (
  context,
) => {
  const { runtime, terminal, options } = context;
  const { drops, services } = runtime.fleet;
  const { drop, forget, yes } = options;
  if (!runtime.coordination.stores.dropped)
    throw new Error(
      'Drops reach other services only through tenantTable(), with its fleet tables.',
    );
  if (drop && forget !== undefined) throw new UsageError('Give --drop or --forget, and not both.');
  if (forget !== undefined) {
    const known = await services.names();
    if (!known.includes(forget))
      throw new UsageError(
        `--forget takes the name of another service: ${known.join(', ') || 'there is none'}.`,
      );
    if (!yes)
      await terminal.confirm(
        `No drop will reach ${forget} after this, and its data stays.`,
        forget,
      );
    const { history } = runtime.coordination;
    const count = await services.forget(forget);
    await history.add(
      entryBy(history.author(), 'serviceForgotten', null, { service: forget, drops: count }),
    );
    return {
      data: { service: forget, drops: count },
      text: `Forgot ${forget}. Drops that waited for it: ${count}.`,
    };
  }
  if (!drop) return listLeftovers(runtime);
  const ids = new Set<string>();
  for await (const { id } of drops.held()) ids.add(id);
  if (ids.size === 0) return { data: [], text: 'This service holds no data of a dropped tenant.' };
  if (!yes)
    await terminal.confirm(
      `This deletes this service's data of ${[...ids].join(', ')} for good.`,
      'drop',
    );
  for (const id of ids) await drops.drop(id);
  return { data: [...ids], text: `Dropped this service's data of ${[...ids].join(', ')}.` };
};
