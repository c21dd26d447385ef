// The tenant store that keeps tenants in a database table, which all instances share. Every write
// validates the record, seals its secrets and is logged for the other instances.

import { Logger } from '@nestjs/common';
import pLimit from 'p-limit';
import { describeError, TenancyError } from '../../errors';
import type { ChangeNote, NoteTaker } from '../change-note';
import type { TenantRecord } from '../tenant';
import { keyOfId } from '../tenant-id';
import { tenantProblems } from '../tenant-record.schema';
import type {
  TenantPageQuery,
  TenantRecordPage,
  TenantStore,
  TenantStoreContext,
} from '../tenant-store';
import { ChangeFeed } from './change-feed';
import { writeLogged } from './change-log';
import { DatabaseLocks } from './database-locks';
import { openFleetTables } from './fleet-tables';
import { RegistryDatabase } from './registry-database';
import { TableFleet } from './table-fleet';
import { migrate } from './table-migrations';
import { damagedRow, storedRecordOf, type TenantRow, TenantRows } from './tenant-rows';
import { type StoredRecord, TenantSecrets } from './tenant-secrets';
import { checkedOptions, type TenantTableOptions } from './tenant-table.options';
import { TimeLimitError } from './time-limit';

/** The store that `tenantTable()` returns. */
export interface TenantTable extends Required<TenantStore> {
  /**
   * Encrypts every stored password with the first of `keys`. Resolves to the ids of the tenants
   * that it rewrote, and of those that it could not. Remove older keys only once `failed` is empty.
   */
  reencrypt(): Promise<{ reencrypted: string[]; failed: string[] }>;
}

interface OpenTable {
  database: RegistryDatabase;
  rows: TenantRows;
  locks: DatabaseLocks;
  feed: ChangeFeed;
  fleet: TableFleet;
  changed: (id?: string) => void;
}

const PARALLEL_RESOLVES = 8;

/**
 * A tenant store in the table `tenancy_tenants`, which it creates at boot in a data source that has
 * no `isolation`. All instances of the app share it, and see each other's changes.
 *
 * @example
 * ```ts
 * TenancyModule.forRoot({
 *   tenants: tenantTable({ dataSource: 'registry', keys: [process.env.TENANCY_KEY!] }),
 *   dataSources: {
 *     registry: { type: 'postgres', url: registryUrl, entities: [] },
 *     default: { type: 'postgres', url, isolation: 'schema' },
 *   },
 * });
 * ```
 */
export function tenantTable(options: TenantTableOptions): TenantTable {
  return new TableStore(checkedOptions(options));
}

class TableStore implements TenantTable, NoteTaker {
  readonly takesNotes = true;
  readonly #logger = new Logger('TenantTable');
  readonly #options: ReturnType<typeof checkedOptions>;
  readonly #secrets: TenantSecrets;
  #opened?: OpenTable;

  constructor(options: ReturnType<typeof checkedOptions>) {
    this.#options = options;
    this.#secrets = new TenantSecrets(options);
  }

  async open(context: TenantStoreContext): Promise<void> {
    await this.close();
    const { dataSource, timeoutMs, lockTimeoutMs, listen, pollIntervalMs } = this.#options;
    const { changed } = context;
    const database = new RegistryDatabase(context.dataSource(dataSource), timeoutMs);
    const locks = new DatabaseLocks(database, lockTimeoutMs);
    await migrate(database, locks);
    const fleet = new TableFleet(database, this.#secrets, await openFleetTables(database, locks));
    const feed = new ChangeFeed(database, {
      listen,
      pollIntervalMs,
      changed,
      announce: (changes) => fleet.announce(changes),
      logger: this.#logger,
    });
    await feed.start();
    const rows = new TenantRows(database.query, database.dialect);
    this.#opened = { database, rows, locks, feed, fleet, changed };
  }

  async close(): Promise<void> {
    const feed = this.#opened?.feed;
    this.#opened = undefined;
    await feed?.stop();
  }

  get heardAt(): number {
    return this.#opened?.feed.heardAt ?? 0;
  }

  get fleet(): TableFleet {
    return this.#table.fleet;
  }

  async get(id: string): Promise<TenantRecord | undefined> {
    const row = await this.#table.rows.find(keyOfId(id));
    return row && this.#recordOf(row);
  }

  async list(): Promise<TenantRecord[]> {
    const records: TenantRecord[] = [];
    for await (const page of this.#table.rows.pages())
      records.push(...(await this.#read(page)).records);
    return records;
  }

  /** @internal */
  outlines(): Promise<TenantRecord[]> {
    return this.#table.rows.outlines();
  }

  async listPage(query: TenantPageQuery): Promise<TenantRecordPage> {
    const { rows } = this.#table;
    const { after, limit } = query;
    const total = after === undefined ? await rows.count(query) : undefined;
    const page = limit > 0 && total !== 0 ? await rows.page(query) : [];
    const { records, unreadable } = await this.#read(page);
    if (unreadable.length === 0) return { records, total };
    if (after === undefined || records.length > 0) return { records, total, unreadable };
    // An empty page would end work over all tenants.
    const next = await this.listPage({ ...query, after: page.at(-1)?.id_key });
    return { ...next, unreadable: [...unreadable, ...(next.unreadable ?? [])] };
  }

  async create(record: TenantRecord, note?: ChangeNote): Promise<void> {
    const stored = this.#secrets.seal(valid(record));
    await this.#write(keyOfId(record.id), note, (rows) => rows.insert(stored).then(() => stored));
  }

  async update(
    id: string,
    change: (record: TenantRecord) => TenantRecord,
    note?: ChangeNote,
  ): Promise<TenantRecord | undefined> {
    const key = keyOfId(id);
    const seen = await this.#table.rows.find(key);
    if (!seen) return undefined;
    // Resolve references first, so that the transaction never waits for `resolveSecret`. Failures
    // are skipped, so that an update can replace a broken reference.
    const resolved = await this.#secrets.resolve(storedRecordOf(seen), { skipFailures: true });

    const written = await this.#write(key, note, async (rows) => {
      const row = await rows.find(key, { forUpdate: true });
      if (!row) return undefined;
      const stored = storedRecordOf(row);
      const next = valid(change(this.#secrets.open(storedRecordOf(row), resolved)));
      if (keyOfId(next.id) !== key) {
        throw new TenancyError(
          'TENANT_INVALID',
          `The id of the tenant "${row.id}" cannot change. Create another tenant instead.`,
        );
      }
      const times = { createdAt: stored.createdAt, updatedAt: new Date() };
      const sealed = this.#secrets.seal({ ...next, ...times }, { stored, resolved });
      await rows.replace(sealed);
      return sealed;
    });
    if (!written) return undefined;
    const current = await this.#secrets.resolve(written, { known: resolved, skipFailures: true });
    return this.#secrets.open(written, current);
  }

  async remove(id: string, note?: ChangeNote): Promise<void> {
    const key = keyOfId(id);
    await this.#write(key, note, async (rows) => {
      const row = note && (await rows.find(key));
      await rows.delete(key);
      return row && storedRecordOf(row);
    });
  }

  async lock<T>(id: string, work: () => Promise<T>): Promise<T> {
    const { database, locks } = this.#table;
    if (database.poolSize < 2) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        `Locking a tenant takes two connections of the data source "${this.#options.dataSource}". ` +
          'Raise its poolSize.',
      );
    }
    return locks.run(`the tenant "${keyOfId(id)}"`, () => work());
  }

  /** A record as it would be read back, with its references resolved. Throws if it cannot be stored. */
  async withSecrets(record: TenantRecord): Promise<TenantRecord> {
    const stored = this.#secrets.seal(record);
    return this.#secrets.open(stored, await this.#secrets.resolve(stored));
  }

  async reencrypt(): Promise<{ reencrypted: string[]; failed: string[] }> {
    const outcome = { reencrypted: [] as string[], failed: [] as string[] };
    for await (const page of this.#table.rows.pages()) {
      for (const row of page) {
        try {
          if (!this.#secrets.isOutdated(storedRecordOf(row))) continue;
          if (await this.update(row.id, (record) => record, {})) outcome.reencrypted.push(row.id);
        } catch (error) {
          const inDoubt = error instanceof TenancyError && error.outcomeUnknown;
          if (inDoubt || error instanceof TimeLimitError) throw error;
          this.#logger.error(describeError(error));
          outcome.failed.push(row.id);
        }
      }
    }
    const { fleet } = this.#table;
    if (!fleet.access.problem) outcome.failed.push(...(await fleet.dropped.reencrypt()));
    return outcome;
  }

  get #table(): OpenTable {
    if (this.#opened) return this.#opened;
    throw new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      'The tenant table is not open. Use it after the app has started and before it closes.',
    );
  }

  /** The records of these rows. A row that cannot be read is logged and set apart. */
  async #read(rows: TenantRow[]): Promise<Required<Omit<TenantRecordPage, 'total'>>> {
    const unreadable: TenantRecordPage['unreadable'] = [];
    const limit = pLimit(PARALLEL_RESOLVES);
    const read = (row: TenantRow) =>
      this.#recordOf(row).catch((error: unknown) => {
        // A resolver that hangs is an outage, not one bad row.
        if (error instanceof TimeLimitError) {
          limit.clearQueue();
          throw error;
        }
        this.#logger.error(`${describeError(error)} The tenant is left out of the list.`);
        unreadable.push({ id: row.id, error });
        return undefined;
      });
    const records = await Promise.all(rows.map((row) => limit(read, row)));
    return { records: records.filter((record) => record !== undefined), unreadable };
  }

  async #recordOf(row: TenantRow): Promise<TenantRecord> {
    const stored = storedRecordOf(row);
    const record = this.#secrets.open(stored, await this.#secrets.resolve(stored));
    const [problem] = tenantProblems(record, '');
    if (problem) throw damagedRow(row.id, problem);
    return record;
  }

  /** @param work Resolves to the row that the note is about, unless the tenant is unknown. */
  async #write(
    key: string,
    note: ChangeNote | undefined,
    work: (rows: TenantRows) => Promise<StoredRecord | undefined>,
  ): Promise<StoredRecord | undefined> {
    const { database, changed, fleet, feed } = this.#table;
    const written = await writeLogged(database, key, async (query, revision) => {
      const stored = await work(new TenantRows(query, database.dialect));
      if (note) await fleet.keep(query, { revision, key }, note, stored);
      return stored;
    });
    changed(key);
    // This instance's subscribers have the event by the time that its change resolves.
    if (note?.event && fleet.changes.observed) await feed.catchUp().catch(() => undefined);
    return written;
  }
}

function valid(record: TenantRecord): TenantRecord {
  const problems = tenantProblems(record, 'tenant');
  if (problems.length > 0) throw new TenancyError('TENANT_INVALID', problems.join('; '));
  return record;
}
