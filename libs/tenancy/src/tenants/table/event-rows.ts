// The SQL on `tenancy_events`, which says what each row of the change log meant. An older release
// and a hand-written change leave no row here.

import type { TenantEvent, TenantState } from '../tenant-event';
import { KEPT_CHANGES, type LoggedChange } from './change-log';
import type { Query } from './registry-database';

export interface StoredEvent extends Omit<TenantState, 'secrets'> {
  readonly type: TenantEvent['type'];
}

/** A change as other instances learn of it. */
export interface NotedChange extends Partial<LoggedChange> {
  /** `null` if the write was no event, and absent if its writer did not say. */
  readonly event?: StoredEvent | null;
}

export async function addEvent(
  query: Query,
  { revision, key }: LoggedChange,
  event: StoredEvent | undefined,
): Promise<void> {
  // Higher revisions are left where the registry's own tables were restored without this one.
  await query('DELETE FROM tenancy_events WHERE revision <= ? OR revision >= ?', [
    revision - KEPT_CHANGES,
    revision,
  ]);
  await query('INSERT INTO tenancy_events (revision, id_key, event) VALUES (?, ?, ?)', [
    revision,
    key,
    event ? JSON.stringify(event) : null,
  ]);
}

export async function hasEventAfter(query: Query, key: string, revision: number): Promise<boolean> {
  const rows = await query(
    'SELECT 1 FROM tenancy_events WHERE revision > ? AND id_key = ? AND event IS NOT NULL LIMIT 1',
    [revision, key],
  );
  return rows.length > 0;
}

export async function withEvents(query: Query, changes: LoggedChange[]): Promise<NotedChange[]> {
  const rows = await query<{ revision: string; id_key: string; event: string | null }>(
    'SELECT revision, id_key, event FROM tenancy_events WHERE revision BETWEEN ? AND ?',
    [changes[0]?.revision, changes.at(-1)?.revision],
  );
  const events = new Map(rows.map((row) => [`${row.revision} ${row.id_key}`, row.event]));
  return changes.map(({ revision, key }) => {
    const json = events.get(`${revision} ${key}`);
    return {
      revision,
      key,
      event: typeof json === 'string' ? (JSON.parse(json) as StoredEvent) : json,
    };
  });
}
