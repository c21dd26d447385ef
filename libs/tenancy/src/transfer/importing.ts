// Fills a new tenant from an archive, in place of its seed hook. An archive's names only choose among
// the placement's own tables and columns. Nothing is committed before its checksum has been read.

import { digest } from '../engines/digest';
import { type Batches, nameOf, type Row, type Table } from '../engines/transfer/tables';
import type { Writer } from '../engines/transfer/transfer-engine';
import { describeError, TenancyError } from '../errors';
import { withAdminSession } from '../provisioning/admin-session';
import { migrationNames, migrationStateIn } from '../provisioning/schema-changes';
import {
  type OpenSession,
  transferEngineOf,
  TransferSessions,
  withTransferSession,
} from '../provisioning/transfer-sessions';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { type ArchivedSource, type ArchiveHeader, badArchive, shown } from './archive-format';
import type { ArchiveReader } from './archive-reader';
import { clearTables } from './copying';
import { deleteRows, unmute } from './leftovers';
import { requireCurrent } from './move-checks';
import { collision, commonRowsOf, parentOf, requireEmpty } from './route';
import {
  alignedWith,
  findTable,
  referencesOf,
  tenantTables,
  type TenantTables,
  tenantValues,
} from './tenant-tables';
import type { TransferOptions } from './transfer-options';

/** Throws unless an archive is of this app's data sources, engines and migrations. */
export function checkHeader(
  { dataSources }: ArchiveHeader,
  sources: readonly NamedDataSource[],
): void {
  const names = (all: readonly { name: string }[]) =>
    all
      .map(({ name }) => shown(name))
      .sort()
      .slice(0, 33)
      .join(', ');
  if (names(dataSources) !== names(sources))
    throw badArchive(
      `has the data sources ${names(dataSources) || 'none'}, but this app has ${names(sources)}`,
    );
  for (const source of sources) {
    const { engine, migrations } = dataSources.find(
      ({ name }) => name === source.name,
    ) as ArchivedSource;
    if (engine !== transferEngineOf(source).name)
      throw badArchive(
        `is from ${shown(engine)}, but the data source "${source.name}" is ${source.options.type}`,
      );
    const { synchronize, migrationsRun } = source.options;
    const known = migrationNames(source.dataSource.migrations);
    const unknown = migrations.find((name) => !known.includes(name));
    const lacking =
      synchronize && !migrationsRun ? undefined : known.find((name) => !migrations.includes(name));
    if (unknown === undefined && lacking === undefined) continue;
    const difference =
      unknown === undefined ? `lacks ${lacking}` : `has ${shown(unknown)}, which this app lacks`;
    throw badArchive(
      `is from other migrations: it ${difference}. Import it with the release that exported it, and then migrate`,
    );
  }
}

/** The import into one data source. */
class Load {
  /** It is the same for each try, so that the next removes the table of one that has died. */
  readonly #id: string;
  readonly #isShared: boolean;
  readonly #counts = new Map<Table, number>();
  #session!: OpenSession;
  #writer!: Writer;
  #tables!: TenantTables;
  #hasBegun = false;

  constructor(
    private readonly pinned: Pinned,
    private readonly archived: ArchivedSource,
  ) {
    this.#id = digest('import', pinned.snapshot?.key);
    this.#isShared = pinned.placement.isolation === 'row';
  }

  async begin(sessions: TransferSessions): Promise<void> {
    const { pinned } = this;
    await (await sessions.open(pinned)).moves.hold(this.#id);
    const session = (this.#session = await sessions.open(pinned));
    const { own } = (this.#tables = await tenantTables(session));
    if (this.#isShared) await requireEmpty(session, own);
    await withAdminSession(pinned, { exclusive: true }, async (admin) => {
      requireCurrent(pinned, await migrationStateIn(admin, {}), 'The new placement');
      this.#hasBegun = true;
      await session.moves.drop(this.#id);
      await session.moves.create(this.#id);
    });
    await session.triggers.mute(own);
    // A migration may have put rows there.
    const archived = own.filter((table) =>
      this.archived.tables.some(({ name }) => name === nameOf(table)),
    );
    if (!this.#isShared) await clearTables(session, archived);
    await session.begin('write');
    this.#writer = session.writer();
  }

  async take(archive: ArchiveReader, { onProgress, signal }: TransferOptions): Promise<void> {
    const { name: dataSource, tables } = this.archived;
    const { own, common } = this.#tables;
    const values = tenantValues(this.pinned, own);
    const totalRows = tables.reduce((sum, table) => sum + table.rows, 0);
    let rows = 0;
    const onRows = (count: number) => {
      signal?.throwIfAborted();
      onProgress?.({ dataSource, step: 'copying', rows: (rows += count), totalRows });
    };
    if (new Set(tables.map(({ name }) => name)).size < tables.length)
      throw badArchive('has a table twice');
    for (const { name, columns, rows: count } of tables) {
      const found = findTable([...own, ...common], name);
      if (!found)
        throw badArchive(`has the table ${shown(name)}, which this app's migrations do not make`);
      const table = alignedWith(columns, found, 'the archive');
      const batches = archive.rows(name, columns.length, count);
      if (common.includes(found)) {
        const requireKnown = await commonRowsOf(this.#session, table);
        for await (const batch of batches) requireKnown(batch);
        onRows(count);
        continue;
      }
      this.#counts.set(table, count);
      for await (const batch of withValues(
        batches,
        columns.map((each) => values.get(name)?.get(each)),
      )) {
        await this.#asData(table, this.#writer.add(table, [batch]));
        onRows(batch.length);
      }
    }
  }

  /** Writes the rows, and throws unless each is the tenant's and refers to the tenant's. */
  async check(): Promise<void> {
    const { reader, sequences } = this.#session;
    const { own } = this.#tables;
    if (sequences.isQuick)
      await this.#asData(undefined, sequences.advance(own, this.archived.sequences));
    await this.#asData(undefined, this.#writer.flush(own));
    await this.#session.analyze([...this.#counts.keys()]);
    for (const [table, count] of this.#counts) {
      const problem = `has rows of the table "${nameOf(table)}" that`;
      if ((await reader.count(table)) !== count)
        throw badArchive(`${problem} would not be the new tenant's`);
      // An entity's own row is the tenant's even if a relation with no constraint leads nowhere.
      const isByParents = table.owner && 'parents' in table.owner;
      for (const key of isByParents ? referencesOf(this.pinned, table) : table.foreignKeys) {
        const parent = findTable(own, nameOf(key.parent)) ?? parentOf(table, key);
        if (await reader.dangles(table, key, parent))
          throw badArchive(
            `${problem} refer to a row which the tenant lacks in "${nameOf(parent)}"`,
          );
      }
    }
  }

  async commit(): Promise<void> {
    const { sequences } = this.#session;
    await this.#asData(undefined, this.#session.commit());
    if (!sequences.isQuick && !this.#isShared)
      await sequences.advance(this.#tables.own, this.archived.sequences);
    await unmute(this.#session, this.#id);
    await this.#session.moves.drop(this.#id);
  }

  /** A schema or a database goes with the tenant. Shared tables must be left as they were. */
  async undo(): Promise<void> {
    if (!this.#isShared || !this.#hasBegun) return;
    await withTransferSession(this.pinned, async (session) => {
      await deleteRows(session, this.#id);
      await session.moves.drop(this.#id);
    });
  }

  /** Blames the archive for what the database refuses. */
  #asData(table: Table | undefined, work: Promise<void>): Promise<void> {
    return work.catch((error: unknown) => {
      if (error instanceof TenancyError || !this.#session.isUsable()) throw error;
      const named = (error as { table?: string }).table;
      const culprit = table ?? this.#tables.own.find(({ name }) => name === named);
      const cause = describeError(error).slice(0, 300);
      if (this.#isShared && this.#session.isDuplicate(error)) throw collision(culprit, [], cause);
      throw badArchive(
        `does not fit ${culprit ? `the table "${nameOf(culprit)}"` : 'the tables'}: ${cause}`,
      );
    });
  }
}

/** Rows with the new tenant's id in the columns that name a tenant. */
async function* withValues(
  batches: Batches,
  values: (string | undefined)[],
): AsyncGenerator<readonly Row[]> {
  const changes = values.some((value) => value !== undefined);
  for await (const batch of batches)
    yield changes ? batch.map((row) => row.map((value, index) => values[index] ?? value)) : batch;
}

export async function fillTenant(
  archive: ArchiveReader,
  { dataSources }: ArchiveHeader,
  allPinned: readonly Pinned[],
  options: TransferOptions,
): Promise<void> {
  const sessions = new TransferSessions();
  const loads = dataSources.map(
    (archived) =>
      new Load(allPinned.find(({ source }) => source.name === archived.name) as Pinned, archived),
  );
  try {
    for (const load of loads) {
      await load.begin(sessions);
      await load.take(archive, options);
    }
    await archive.end();
    for (const load of loads) await load.check();
    options.signal?.throwIfAborted();
    for (const load of loads) await load.commit();
  } catch (error) {
    sessions.close();
    await Promise.allSettled(loads.map((load) => load.undo()));
    throw error;
  } finally {
    sessions.close();
  }
}
