// Measures one tenant in each of this service's isolated data sources: its size and its migrations.

import { outsideContext } from '../context/context';
import { logFailure } from '../context/error-log';
import { withDeadline } from '../deadline';
import { nameOf } from '../engines/transfer/tables';
import { transferFor } from '../engines/transfer/transfer-for';
import { shownError } from '../errors';
import { withAdminSession } from '../provisioning/admin-session';
import { asRuntimeRole, withDirectSession } from '../provisioning/direct-session';
import type { Ownership } from '../provisioning/ownership';
import { appliedMigrations, migrationStateIn } from '../provisioning/schema-changes';
import { readTenantData } from '../provisioning/tenant-data';
import { withTransferSession } from '../provisioning/transfer-sessions';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { pinAt } from '../transfer/move-records';

/** Counting a table stops here. */
const MAX_COUNTED_ROWS = 1_000_000;
/** The limit for one count, and the time after which no further table is counted. */
const COUNT_MS = 5_000;

export interface Storage {
  dataSource: string;
  /** `null` for a row tenant, whose tables are shared, and where the engine cannot tell. */
  bytes: number | null;
  /** `rows` is `null` for a table that is missing, or could not be counted in time. */
  tables: { name: string; rows: number | null }[];
  migrations: { applied: string[]; pending: string[] };
  error?: string;
}

/** Every table that a move or an export would take. */
function countAllRows(pinned: Pinned): Promise<Storage['tables']> {
  return withTransferSession(pinned, async (session) => {
    const { own } = await readTenantData(session);
    const deadline = performance.now() + COUNT_MS;
    const tables: Storage['tables'] = [];
    for (const table of own) {
      const left = deadline - performance.now();
      const count = () => session.reader.count(table, MAX_COUNTED_ROWS).catch(() => null);
      const rows =
        left > 0 && !table.isHidden ? await withDeadline(count(), left, () => null) : null;
      tables.push({ name: nameOf(table), rows });
    }
    return tables;
  });
}

/** On an engine whose catalog is not read, only the entities' tables are known. */
function countMappedRows(pinned: Pinned): Promise<Storage['tables']> {
  const { source, placement } = pinned;
  const settings = source.engine.bindingSettings(placement, { timeoutMs: COUNT_MS });
  return withDirectSession(
    pinned,
    asRuntimeRole(pinned, settings),
    async (sql, _runner, target) => {
      const deadline = performance.now() + COUNT_MS;
      const tables: Storage['tables'] = [];
      for (const { name, metadata } of source.layout.tenantTables) {
        const rows = target
          .createQueryBuilder()
          .select('1', 'one')
          .from(metadata.target, 'counted');
        const query = `SELECT COUNT(*) AS total FROM (${rows.withDeleted().limit(MAX_COUNTED_ROWS).getQuery()}) found`;
        const [row] = performance.now() < deadline ? await sql(query).catch(() => []) : [];
        tables.push({ name, rows: row ? Number(row.total) : null });
      }
      return tables;
    },
  );
}

async function measure(
  source: NamedDataSource,
  snapshot: TenantSnapshot,
  ownership: Ownership,
): Promise<Storage> {
  const dataSource = source.name;
  try {
    const pinned = pinAt(source, snapshot);
    await ownership.require(pinned, 'measured');
    const { administration } = source.engine;
    const found = await withAdminSession(pinned, {}, async (admin) => ({
      bytes:
        pinned.placement.isolation === 'row'
          ? null
          : ((await administration.sizeOf?.(admin)) ?? null),
      migrations: {
        applied: await appliedMigrations(admin),
        pending: (await migrationStateIn(admin, {})).pending,
      },
    }));
    const count = transferFor(String(source.options.type)) ? countAllRows : countMappedRows;
    return { dataSource, ...found, tables: await count(pinned) };
  } catch (error) {
    logFailure(`Could not measure "${dataSource}"`, error, snapshot.tenant.id);
    const migrations = { applied: [], pending: [] };
    return { dataSource, bytes: null, tables: [], migrations, error: shownError(error) };
  }
}

export function storageOf(
  sources: NamedDataSource[],
  snapshot: TenantSnapshot,
  ownership: Ownership,
): Promise<Storage[]> {
  const isolated = sources.filter((source) => source.isolated);
  return outsideContext(() =>
    Promise.all(isolated.map((source) => measure(source, snapshot, ownership))),
  );
}
