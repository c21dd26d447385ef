// The log of changed tenants, through which instances learn of each other's writes. A change and
// its log row commit together. A reader that has missed rows is told that any tenant may have
// changed.

import type { Query, RegistryDatabase } from './registry-database';

export const CHANNEL = 'tenancy_changes';
export const KEPT_CHANGES = 1_000;

export interface LoggedChange {
  readonly revision: number;
  /** Absent if any tenant may have changed. */
  readonly key?: string;
}

/**
 * Runs `work` in a transaction that logs a change of one tenant. The counter's row lock comes first
 * and lasts until the commit, so revisions become visible in order and a reader skips none.
 */
export function writeLogged<T>(
  database: RegistryDatabase,
  key: string,
  work: (query: Query, revision: number) => Promise<T>,
): Promise<T> {
  return database.transaction(async (query) => {
    await query('UPDATE tenancy_registry SET revision = revision + 1');
    const [counter] = await query<{ revision: string }>('SELECT revision FROM tenancy_registry');
    const revision = Number(counter?.revision);
    const result = await work(query, revision);
    await query('INSERT INTO tenancy_changes (revision, id_key) VALUES (?, ?)', [revision, key]);
    await query('DELETE FROM tenancy_changes WHERE revision <= ?', [revision - KEPT_CHANGES]);
    if (database.dialect.isPostgres) await query(`NOTIFY ${CHANNEL}`);
    return result;
  });
}

export async function latestRevision(query: Query): Promise<number> {
  const [row] = await query<{ latest: string | null }>(
    'SELECT MAX(revision) AS latest FROM tenancy_changes',
  );
  return Number(row?.latest ?? 0);
}

/** The changes after revision `seen`, oldest first. */
export async function changesSince(query: Query, seen: number): Promise<LoggedChange[]> {
  const [first, ...newer] = await query<{ revision: string; id_key: string | null }>(
    'SELECT revision, id_key FROM tenancy_changes WHERE revision >= ? ORDER BY revision',
    [seen],
  );
  if (Number(first?.revision) !== seen) {
    // Revision `seen` was pruned from the log, or the database was restored to an earlier state.
    const revision = await latestRevision(query);
    return revision === seen ? [] : [{ revision }];
  }
  return newer.map((row) => ({ revision: Number(row.revision), key: row.id_key ?? undefined }));
}
