// Writes a tenant's archive from one snapshot of each data source. It holds rows and what the catalog
// says of them, and nothing of the tenant's record but its id. It gets its last line, without which
// no import takes it, only if each table was written as the server holds it.
import { createHash } from 'node:crypto';
import { pipeline, Readable } from 'node:stream';
import { createGzip } from 'node:zlib';
import { BATCH_BYTES, nameOf, type Size, type Table } from '../engines/transfer/tables';
import { withAdminSession } from '../provisioning/admin-session';
import { requireNotLeft } from '../provisioning/departure';
import type { Provisioner } from '../provisioning/provisioner';
import { appliedMigrations } from '../provisioning/schema-changes';
import { byName, refusal, requireNoStrays, tenantData } from '../provisioning/tenant-data';
import {
  type OpenSession,
  transferEngineOf,
  TransferSessions,
  withTransferSession,
} from '../provisioning/transfer-sessions';
import type { NamedDataSource } from '../sources/named-data-source';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import {
  type ArchivedSource,
  type ArchiveHeader,
  fitsHeader,
  FORMAT,
  MAX_LINE_BYTES,
  VERSION,
} from './archive-format';
import { lineOf } from './archive-rows';
import { requireOpenFence } from './move-checks';
import { pinAt } from './move-records';
import { printsOf } from './objects';
import { requireRestorable } from './restorable';
import { parentOf, requireLimits } from './row-checks';
import { Tally } from './tally';
import type { TransferOptions } from './transfer-options';

/** How long a snapshot is kept for a reader who takes nothing. */
const UNREAD_MS = 300_000;

interface Snapshot {
  readonly session: OpenSession;
  readonly tables: { table: Table; size: Size }[];
  readonly described: ArchivedSource;
}

const tooLong = (table: Table) =>
  refusal(
    `A row of the table "${nameOf(table)}" is over ${MAX_LINE_BYTES} bytes as text, which no archive can hold.`,
  );

/** Throws if a table has a value that no import could restore. */
async function measured({ reader, limits }: OpenSession, table: Table): Promise<Size> {
  const size = await reader.measure(table);
  if (size.largestRow > MAX_LINE_BYTES) throw tooLong(table);
  requireLimits(limits, table, size);
  if (size.lossy === 0) return size;
  throw refusal(
    `The table "${nameOf(table)}" has ${size.lossy} values that are not valid in their column's character set, and would change in an archive. Correct them, or make the column binary.`,
  );
}

async function hasOrphans({ reader }: OpenSession, table: Table, all: Map<string, Table>) {
  for (const key of table.foreignKeys) {
    const parent = all.get(nameOf(key.parent)) ?? parentOf(table, key);
    if (await reader.dangles(table, key, parent)) return true;
  }
  return undefined;
}

async function snapshotOf(session: OpenSession, provisioner: Provisioner): Promise<Snapshot> {
  const { pinned } = session;
  await requireOpenFence(session);
  // A migration between the list and the snapshot would make the archive claim the wrong ones.
  const [data, migrations] = await withAdminSession(pinned, { exclusive: true }, async (admin) => {
    const [found, applied] = [await tenantData(session), await appliedMigrations(admin)];
    await requireRestorable(pinned, found, applied, provisioner);
    await session.snapshot(found.own);
    return [found, applied] as const;
  });
  // A move or a drop may have taken the rows away while the snapshot was waited for.
  await withTransferSession(pinned, requireOpenFence);
  if (pinned.placement.isolation === 'row') await requireNotLeft(pinned);
  await requireNoStrays(session, data.own);
  const last = await session.sequences.read(data.sequences);
  const described: ArchivedSource = {
    name: pinned.source.name,
    engine: transferEngineOf(pinned.source).name,
    migrations,
    sequences: Object.fromEntries([...last].map(([name, value]) => [name, `${value}`])),
    tables: [],
    sequenceOptions: data.sequences.map(({ isForeign, usedOutside, ...sequence }) => sequence),
    // Who may read the original says nothing of who may read a copy.
    objects: printsOf(
      data.objects.filter(({ kind }) => kind !== 'grant'),
      [pinned],
    ),
    encoding: data.encoding,
  };
  const [tables, all]: [Snapshot['tables'], Map<string, Table>] = [[], byName(data.own)];
  for (const table of data.own) {
    const size = await measured(session, table);
    tables.push({ table, size });
    described.tables.push({
      name: nameOf(table),
      columns: table.columns.map(({ name }) => name),
      types: table.columns.map(({ declared = '' }) => declared),
      rows: size.rows,
      bytes: size.bytes,
      partitions: table.partitions?.length ? table.partitions : undefined,
      hasOrphans:
        session.allowsOrphans && size.rows > 0 ? await hasOrphans(session, table, all) : undefined,
    });
  }
  return { session, tables, described };
}

function headerLine(tenant: string, snapshots: Snapshot[]): string {
  const dataSources = snapshots.map(({ described }) => described);
  const exportedAt = new Date().toISOString();
  const header: ArchiveHeader = {
    format: FORMAT,
    version: VERSION,
    tenant,
    exportedAt,
    dataSources,
  };
  const line = `${JSON.stringify(header)}\n`;
  if (fitsHeader(Buffer.from(line))) return line;
  throw refusal(`The tenant "${tenant}" has more tables and columns than an archive can list.`);
}

async function* rowsOf({ session, tables, described }: Snapshot, { onProgress }: TransferOptions) {
  const totalRows = tables.reduce((sum, { size }) => sum + size.rows, 0);
  let rows = 0;
  for (const { table, size } of tables) {
    const tally = new Tally(session.reader, table);
    for await (const batch of size.rows > 0 ? session.reader.read(table) : []) {
      tally.add(batch);
      let text = '';
      for (const row of batch) {
        let bytes = 0;
        for (const piece of lineOf(row)) {
          if ((bytes += Buffer.byteLength(piece)) > MAX_LINE_BYTES) throw tooLong(table);
          if ((text += piece).length < BATCH_BYTES) continue;
          yield text;
          text = '';
        }
      }
      yield text;
      onProgress?.({
        dataSource: described.name,
        step: 'copying',
        rows: (rows += batch.length),
        totalRows,
      });
    }
    const difference = tally.differenceFrom(size);
    if (difference)
      throw refusal(`The table "${nameOf(table)}" was not exported whole: ${difference}.`);
  }
  session.close();
}

async function* linesOf(header: string, snapshots: Snapshot[], options: TransferOptions) {
  yield header;
  for (const snapshot of snapshots) yield* rowsOf(snapshot, options);
}

export async function exportTenant(
  tenant: TenantSnapshot,
  sources: readonly NamedDataSource[],
  provisioner: Provisioner,
  options: TransferOptions & { signal: AbortSignal },
): Promise<Readable> {
  const sessions = new TransferSessions();
  const snapshots: Snapshot[] = [];
  let header: string;
  try {
    for (const source of sources)
      snapshots.push(await snapshotOf(await sessions.open(pinAt(source, tenant)), provisioner));
    header = headerLine(tenant.tenant.id, snapshots);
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
    for await (const text of linesOf(header, snapshots, options)) {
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
