// Fills a new tenant from an archive, in place of its seed hook. Nothing is committed before the
// archive's checksum has been read. One from earlier migrations is loaded at those, in a scratch
// placement. That is then migrated, and copied to the tenant's.
import type { Encoding } from '../engines/inventory';
import { migrationNames } from '../provisioning/schema-changes';
import type { Provisioner } from '../provisioning/provisioner';
import { createScratch, dropScratch, scratchOf } from '../provisioning/scratch';
import { tenantData, type TenantData } from '../provisioning/tenant-data';
import type { Fill } from '../provisioning/tenant-setup';
import {
  type OpenSession,
  transferEngineOf,
  TransferSessions,
} from '../provisioning/transfer-sessions';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { type ArchivedSource, type ArchiveHeader, badArchive } from './archive-format';
import type { ArchiveReader } from './archive-reader';
import { Arrival } from './arrival';
import { copyWhole } from './copying';
import { Load } from './loading';
import {
  describeObjects,
  lackingAmong,
  type ObjectPrint,
  printsOf,
  requireEncoding,
  shown,
} from './objects';
import { routeBetween } from './route';
import type { ImportOptions } from './transfer-options';

const OR_ROWS_ONLY = ', or import with rowsOnly, or --rows-only, to do without';

/** Throws unless an archive is of this app's data sources and engines, and of no migration that it lacks. */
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
    const known = migrationNames(source.dataSource.migrations);
    const unknown = migrations.find((name) => !known.includes(name));
    if (unknown !== undefined)
      throw badArchive(
        `is from other migrations: it has ${shown(unknown)}, which this app lacks. Import it with a release that has that one`,
      );
  }
}

function isEarlier(
  { options, dataSource }: NamedDataSource,
  { migrations }: ArchivedSource,
): boolean {
  if (options.synchronize && !options.migrationsRun) return false;
  return migrationNames(dataSource.migrations).some((name) => !migrations.includes(name));
}

/** The import into one data source. */
class Import {
  readonly #target: Arrival;
  readonly #scratch: Arrival | undefined;
  /** Those of the placement that the rows are loaded into. */
  readonly #loading = new TransferSessions();
  readonly #copying = new TransferSessions();
  #session!: OpenSession;
  #load!: Load;
  #lacking: readonly ObjectPrint[] = [];

  constructor(
    private readonly provisioner: Provisioner,
    pinned: Pinned,
    private readonly archived: ArchivedSource,
    private readonly options: ImportOptions,
  ) {
    this.#target = new Arrival(pinned);
    if (isEarlier(pinned.source, archived)) this.#scratch = new Arrival(scratchOf(pinned));
  }

  async take(archive: ArchiveReader): Promise<void> {
    const { archived, options, provisioner } = this;
    const { encoding, objects = [] } = options.rowsOnly
      ? ({} as Partial<ArchivedSource>)
      : archived;
    const scratch = this.#scratch?.pinned;
    if (scratch) {
      await createScratch(
        scratch,
        provisioner.options.service,
        encoding ?? (await this.#encodingOfTarget()),
      );
      await provisioner.placementSetup.apply(
        scratch,
        { migrate: true, only: archived.migrations },
        true,
      );
    }
    const [session, data] = await (this.#scratch ?? this.#target).begin(this.#loading, !scratch);
    if (encoding) requireEncoding(encoding, data.encoding, OR_ROWS_ONLY);
    this.#session = session;
    this.#lacking = this.#lackingIn(data, objects);
    // A later migration may make what the archive's did not.
    if (!scratch) this.#requireObjects();
    this.#load = new Load(session, data, archived, options);
    await this.#load.take(archive);
  }

  check(): Promise<void> {
    return this.#load.check();
  }

  async commit(): Promise<void> {
    await this.#load.commit();
    await (this.#scratch ?? this.#target).end(this.#session);
    if (!this.#scratch) return;

    const scratch = this.#scratch.pinned;
    this.#loading.close();
    const { synchronize } = scratch.source.options;
    await this.provisioner.placementSetup.apply(scratch, { migrate: true, synchronize }, true);
    this.options.signal?.throwIfAborted();
    const source = await this.#copying.open(scratch);
    this.#lacking = this.#lackingIn(await tenantData(source), this.#lacking);
    this.#requireObjects();
    const [target] = await this.#target.begin(this.#copying, true);
    await copyWhole(await routeBetween(source, target), () =>
      this.options.signal?.throwIfAborted(),
    );
    await this.#target.end(target);
  }

  /** @param hasFailed What it has written to shared tables is deleted again. */
  async end(hasFailed: boolean): Promise<void> {
    this.#loading.close();
    this.#copying.close();
    if (hasFailed) await this.#target.undo();
    if (!this.#scratch) return;
    this.provisioner.placementSetup.forget(this.#scratch.pinned);
    await dropScratch(this.#scratch.pinned);
  }

  async #encodingOfTarget(): Promise<Encoding> {
    const session = await this.#loading.open(this.#target.pinned);
    return (await session.inventory().finally(() => session.close())).encoding;
  }

  #lackingIn({ available }: TenantData, wanted: readonly ObjectPrint[]): ObjectPrint[] {
    return lackingAmong(wanted, printsOf(available, [this.#session.pinned]), true);
  }

  #requireObjects(): void {
    if (this.#lacking.length === 0) return;
    throw badArchive(
      `needs ${describeObjects(this.#lacking)}, which this app's migrations do not make. Make each in a migration${OR_ROWS_ONLY}`,
    );
  }
}

export function fillFrom(
  archive: ArchiveReader,
  { dataSources }: ArchiveHeader,
  provisioner: Provisioner,
  options: ImportOptions,
): Fill {
  async function run(allPinned: readonly Pinned[]): Promise<void> {
    const imports = dataSources.map((archived) => {
      const pinned = allPinned.find(({ source }) => source.name === archived.name) as Pinned;
      return new Import(provisioner, pinned, archived, options);
    });
    try {
      for (const each of imports) await each.take(archive);
      await archive.end();
      for (const each of imports) await each.check();
      options.signal?.throwIfAborted();
      for (const each of imports) await each.commit();
    } catch (error) {
      await Promise.allSettled(imports.map((each) => each.end(true)));
      throw error;
    }
    for (const each of imports) await each.end(false);
  }
  const encodingOf = (source: string) =>
    options.rowsOnly ? undefined : dataSources.find(({ name }) => name === source)?.encoding;
  return { run, encodingOf };
}
