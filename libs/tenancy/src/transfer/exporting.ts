// Writes a tenant's archive from one snapshot of each data source. It holds rows and names of tables,
// and nothing of the tenant's record but its id.

import { createHash } from 'node:crypto';
import { pipeline, Readable } from 'node:stream';
import { createGzip } from 'node:zlib';
import { nameOf, type Table } from '../engines/transfer/tables';
import { withAdminSession } from '../provisioning/admin-session';
import { appliedMigrations } from '../provisioning/schema-changes';
import {
  type OpenSession,
  transferEngineOf,
  TransferSessions,
} from '../provisioning/transfer-sessions';
import type { NamedDataSource } from '../sources/named-data-source';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import {
  type ArchivedSource,
  type ArchiveHeader,
  FORMAT,
  MAX_LINE_BYTES,
  VERSION,
} from './archive-format';
import { requireOpenFence } from './move-checks';
import { pinAt } from './move-records';
import { refusal, tenantTables } from './tenant-tables';
import type { TransferOptions } from './transfer-options';

/** How long a snapshot is kept for a reader who takes nothing. */
const UNREAD_MS = 300_000;

interface Snapshot {
  readonly session: OpenSession;
  readonly tables: Table[];
  readonly described: ArchivedSource;
}

async function snapshotOf(session: OpenSession): Promise<Snapshot> {
  const { source, placement } = session.pinned;
  await requireOpenFence(session);
  // A migration between the list and the snapshot would make the archive claim the wrong ones.
  return withAdminSession(session.pinned, { exclusive: true }, async (admin) => {
    const { own: tables } = await tenantTables(session);
    await session.begin('snapshot');
    const described: ArchivedSource = {
      name: source.name,
      engine: transferEngineOf(source).name,
      migrations: await appliedMigrations(admin),
      // The counters of row tenants tell of the others.
      sequences: await session.sequences.read(
        tables,
        placement.isolation === 'row' ? 'keys' : 'both',
      ),
      tables: [],
    };
    // Counting locks each table against DDL too.
    for (const table of tables) {
      const columns = table.columns.map(({ name }) => name);
      described.tables.push({
        name: nameOf(table),
        columns,
        rows: await session.reader.count(table),
      });
    }
    return { session, tables, described };
  });
}

async function* linesOf(tenant: string, snapshots: Snapshot[], { onProgress }: TransferOptions) {
  const dataSources = snapshots.map(({ described }) => described);
  const exportedAt = new Date().toISOString();
  const header: ArchiveHeader = {
    format: FORMAT,
    version: VERSION,
    tenant,
    exportedAt,
    dataSources,
  };
  yield `${JSON.stringify(header)}\n`;
  for (const { session, tables, described } of snapshots) {
    const totalRows = described.tables.reduce((sum, table) => sum + table.rows, 0);
    let rows = 0;
    for (const table of tables) {
      for await (const batch of session.reader.read(table)) {
        const lines = batch.map((row) => `${JSON.stringify(row)}\n`);
        if (
          lines.some(
            (line) => line.length > MAX_LINE_BYTES / 3 && Buffer.byteLength(line) > MAX_LINE_BYTES,
          )
        )
          throw refusal(
            `A row of the table "${nameOf(table)}" is over ${MAX_LINE_BYTES} bytes as text, which no archive can hold.`,
          );
        yield lines.join('');
        onProgress?.({
          dataSource: described.name,
          step: 'copying',
          rows: (rows += batch.length),
          totalRows,
        });
      }
    }
    session.close();
  }
}

export async function exportTenant(
  tenant: TenantSnapshot,
  sources: readonly NamedDataSource[],
  options: TransferOptions & { signal: AbortSignal },
): Promise<Readable> {
  const sessions = new TransferSessions();
  const snapshots: Snapshot[] = [];
  try {
    for (const source of sources)
      snapshots.push(await snapshotOf(await sessions.open(pinAt(source, tenant))));
    options.signal.throwIfAborted();
  } catch (error) {
    sessions.close();
    throw error;
  }
  const archive = createGzip({ level: 3 });
  // An archive that no one reads has no listener for its error.
  const stop = (reason: unknown) => archive.on('error', () => undefined).destroy(reason as Error);
  const cancel = () => stop(options.signal.reason);
  const unread = setTimeout(
    () => stop(new Error(`The export made no progress in ${UNREAD_MS} ms`)),
    UNREAD_MS,
  ).unref();
  options.signal.addEventListener('abort', cancel);
  async function* withChecksum() {
    const hash = createHash('sha256');
    for await (const text of linesOf(tenant.tenant.id, snapshots, options)) {
      const bytes = Buffer.from(text);
      hash.update(bytes);
      unread.refresh();
      yield bytes;
    }
    yield Buffer.from(`${JSON.stringify({ sha256: hash.digest('hex') })}\n`);
  }
  return pipeline(
    Readable.from(withChecksum(), { objectMode: false }),
    archive,
    () => undefined,
  ).once('close', () => {
    clearTimeout(unread);
    options.signal.removeEventListener('abort', cancel);
    sessions.close();
  });
}
