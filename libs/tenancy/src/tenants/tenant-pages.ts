// Reads a store's tenants a page at a time. A store that has no `listPage` is paged here, from its
// whole list.

import { setImmediate as nextTurn } from 'node:timers/promises';
import type { TenantRecord } from './tenant';
import { keyOfId } from './tenant-id';
import type { TenantPageQuery, TenantStore } from './tenant-store';

/** Small enough that checking one page's records does not stall the event loop. */
const STREAM_PAGE_SIZE = 200;

export type TenantFilter = Pick<TenantPageQuery, 'search' | 'status'>;

/** A tenant whose record the store has, and cannot read. */
export class UnreadableTenant {
  readonly key: string;

  constructor(
    readonly id: string,
    readonly error: unknown,
  ) {
    this.key = keyOfId(id);
  }
}

function matches(record: TenantRecord, { search = '', status }: TenantFilter): boolean {
  const texts = [record.id, record.name ?? ''];
  return (
    (status === undefined || status === (record.status ?? 'active')) &&
    texts.some((text) => text.toLowerCase().includes(search))
  );
}

function normalized({ search, status }: TenantFilter): TenantFilter {
  return { search: search?.trim().toLowerCase() || undefined, status };
}

function byKey<T extends { id: string }>(records: T[]): T[] {
  return records
    .map((record) => ({ record, key: keyOfId(record.id) }))
    .sort((a, b) => (a.key < b.key ? -1 : 1))
    .map(({ record }) => record);
}

export async function readPage(
  store: TenantStore,
  { offset = 0, limit, ...given }: Omit<TenantPageQuery, 'after'>,
): Promise<{ records: TenantRecord[]; total: number }> {
  const filter = normalized(given);
  if (store.listPage) {
    const { records, total = 0 } = await store.listPage({ ...filter, offset, limit });
    return { records, total };
  }
  const found = byKey((await store.list()).filter((record) => matches(record, filter)));
  return { records: found.slice(offset, offset + limit), total: found.length };
}

/**
 * All matching records, a page at a time.
 * @param byId Orders them by id. Otherwise a store that has no `listPage` keeps its list's order.
 */
export async function* streamPages(
  store: TenantStore,
  { byId, ...given }: TenantFilter & { byId?: boolean },
): AsyncGenerator<(TenantRecord | UnreadableTenant)[], void> {
  const filter = normalized(given);
  if (!store.listPage) {
    const found = (await store.list()).filter((record) => matches(record, filter));
    const all = byId ? byKey(found) : found;
    for (let start = 0; start < all.length; start += STREAM_PAGE_SIZE) {
      if (start > 0) await nextTurn();
      yield all.slice(start, start + STREAM_PAGE_SIZE);
    }
    return;
  }
  for (let after = ''; ;) {
    const page = await store.listPage({ ...filter, after, limit: STREAM_PAGE_SIZE });
    const unreadable = page.unreadable?.map(({ id, error }) => new UnreadableTenant(id, error));
    const records = unreadable ? byKey([...page.records, ...unreadable]) : page.records;
    const last = records.at(-1);
    if (!last) return;
    // A store that ignores `after` would give its first page for ever.
    if (keyOfId(records[0]?.id) <= after)
      throw new Error('listPage() must return only ids above "after", in ascending order.');
    yield records;
    after = keyOfId(last.id);
  }
}
