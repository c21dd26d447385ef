// Writes one data source's rows from an archive into a placement, in one transaction. An archive's
// names only choose among the placement's own tables and columns.
import type { Sequence } from '../engines/inventory';
import { type Batch, nameOf, type Table, type TableName } from '../engines/transfer/tables';
import type { LiftedConstraint, SequenceValues, Writer } from '../engines/transfer/transfer-engine';
import { describeError, TenancyError } from '../errors';
import { clearTables } from '../provisioning/row-deletion';
import {
  byName,
  type FixedValues,
  referencesOf,
  type TenantData,
  tenantValues,
} from '../provisioning/tenant-data';
import type { OpenSession } from '../provisioning/transfer-sessions';
import {
  type ArchivedSource,
  type ArchivedTable,
  badArchive,
  PLAIN_BOUNDS,
} from './archive-format';
import type { ArchiveReader } from './archive-reader';
import { defineSequences, keyColumnOf, pastKeys, requireRoom, setSequences } from './numbers';
import { shown } from './objects';
import {
  alignedWith,
  constraintsToLift,
  isShared,
  lackingPartitions,
  requireSequences,
} from './route';
import { collision, commonRowsOf, parentOf } from './row-checks';
import { Tally } from './tally';
import type { ImportOptions } from './transfer-options';

/** Rows with the new tenant's id in the columns that name a tenant. */
function withValues(batch: Batch, table: Table, fixed: FixedValues | undefined): Batch {
  const columns = table.columns.map(({ name }) => fixed?.get(name));
  if (!columns.some(Boolean)) return batch;
  return batch.map((row) =>
    row.map((value, at) =>
      value === null && columns[at]?.keepsNull ? null : (columns[at]?.value ?? value),
    ),
  );
}

/** About how many digits after the point a type keeps. A server rounds to that with no error. */
function digitsOf(type: string, isMysql: boolean): number {
  const [, name = '', first, second] = /^([a-z]+)(?:\((\d+)(?:, ?(-?\d+))?\))?/.exec(type) ?? [];
  if (/^(?:numeric|decimal)$/.test(name)) return first ? Number(second ?? 0) : Infinity;
  if (/^(?:real|float|double)$/.test(name)) return Number(second ?? (name === 'double' ? 15 : 6));
  if (/^(?:time|timestamp|datetime|interval)$/.test(name))
    return Number(first ?? (isMysql ? 0 : 6));
  if (/^(?:(?:tiny|small|medium|big)?int|integer)$/.test(name)) return 0;
  return name === 'date' ? -1 : Infinity;
}

/** Throws if a column keeps fewer digits than it did for the archive's tenant. */
function requireDigits({ columns, types = [], rows }: ArchivedTable, table: Table, engine: string) {
  for (const { name, declared = '' } of rows > 0 ? table.columns : []) {
    const [type, isMysql] = [types[columns.indexOf(name)], engine === 'mysql'];
    if (type === undefined || digitsOf(declared, isMysql) >= digitsOf(type, isMysql)) continue;
    throw badArchive(
      `has the column "${name}" of the table "${nameOf(table)}" as ${shown(type)}, and ${declared} would round its values. Give it that type in a migration`,
    );
  }
}

export class Load {
  readonly #loaded: { table: Table; tally: Tally; hasOrphans: boolean }[] = [];
  readonly #keys: SequenceValues = new Map();
  readonly #lifted: LiftedConstraint[];
  #sequences: readonly Sequence[] = [];
  #numbers: SequenceValues = new Map();
  #writer!: Writer;

  constructor(
    private readonly session: OpenSession,
    private readonly data: TenantData,
    private readonly archived: ArchivedSource,
    private readonly options: ImportOptions,
  ) {
    this.#lifted = constraintsToLift(session, data.own);
  }

  async take(archive: ArchiveReader): Promise<void> {
    const { session, data } = this;
    const { name: dataSource, tables } = this.archived;
    const [known, fixed] = [
      byName([...data.own, ...data.common]),
      tenantValues(session.pinned, data.own),
    ];
    if (new Set(tables.map(({ name }) => name)).size < tables.length)
      throw badArchive('has a table twice');
    const pairs = tables.map((archived): [ArchivedTable, Table] => {
      const found = known.get(archived.name);
      if (found) return [archived, found];
      throw badArchive(
        `has the table ${shown(archived.name)}, which this app's migrations do not make`,
      );
    });
    for (const [archived, table] of pairs) requireDigits(archived, table, this.archived.engine);
    await this.#prepare(pairs);

    const totalRows = tables.reduce((sum, table) => sum + table.rows, 0);
    let rows = 0;
    const onRows = (count: number) => {
      this.options.signal?.throwIfAborted();
      this.options.onProgress?.({ dataSource, step: 'copying', rows: (rows += count), totalRows });
    };
    for (const [{ name, columns, rows: count, hasOrphans = false }, found] of pairs) {
      const table = alignedWith(columns, found, 'the archive');
      const batches = archive.rows(name, columns.length, count);
      if (data.common.includes(found)) {
        const requireKnown = await commonRowsOf(session, table);
        for await (const batch of batches) requireKnown(batch);
        onRows(count);
        continue;
      }
      const tally = new Tally(session.reader, table);
      this.#loaded.push({ table, tally, hasOrphans });
      for await (const given of batches) {
        const batch = withValues(given, table, fixed.get(name));
        tally.add(batch);
        this.#noteKeys(table, batch);
        await this.#asData(table, this.#writer.add(table, [batch]));
        onRows(batch.length);
      }
    }
  }

  /** Writes the rows, and throws unless each has arrived whole, is the tenant's and refers to the tenant's. */
  async check(): Promise<void> {
    const { session, data } = this;
    const { reader, pinned } = session;
    const last = new Map(
      Object.entries(this.archived.sequences).map(([name, value]) => [name, BigInt(value)]),
    );
    this.#numbers = await pastKeys(session, this.#sequences, last, this.#keys);
    // Other row tenants must not take these keys. Setting a counter on MySQL would commit the rows.
    if (session.schema) await this.#setSequences();
    await this.#asData(undefined, this.#writer.flush(this.#loaded.map(({ table }) => table)));
    await session.analyze(this.#loaded.map(({ table }) => table));

    const own = byName(data.own);
    for (const { table, tally, hasOrphans } of this.#loaded) {
      const problem = `has rows of the table "${nameOf(table)}" that`;
      const difference = tally.differenceFrom(await reader.measure(table));
      if (difference)
        throw badArchive(`${problem} would not be the new tenant's, or not whole: ${difference}`);
      // In a tenant's own tables, a row that referred to nothing before does no harm.
      if (!isShared(session) && (hasOrphans || !session.allowsOrphans)) continue;
      // An entity's own row is the tenant's even if a relation with no constraint leads nowhere.
      const isByParents = table.owner && 'parents' in table.owner;
      for (const key of isByParents ? referencesOf(pinned, table) : table.foreignKeys) {
        const parent = own.get(nameOf(key.parent)) ?? parentOf(table, key);
        if (await reader.dangles(table, key, parent))
          throw badArchive(
            `${problem} refer to a row which the tenant lacks in "${nameOf(parent)}"`,
          );
      }
    }
  }

  async commit(): Promise<void> {
    const { session } = this;
    await this.#asData(undefined, session.commit());
    if (!session.schema) await this.#setSequences();
    await session.schema?.restore(this.#lifted);
    await this.#asData(undefined, Promise.resolve(session.schema?.validate(this.#lifted)));
  }

  /** Gives the placement the sequences and partitions that were made at run time, and begins to write. */
  async #prepare(pairs: [ArchivedTable, Table][]): Promise<void> {
    const { session, data } = this;
    const wanted = this.#wantedSequences();
    if (!this.options.rowsOnly) requireSequences(session, data, wanted);
    const partitions = pairs.flatMap(([archived, table]) =>
      isShared(session) ? [] : lackingPartitions(archived, table),
    );
    const odd = partitions.find(
      (each) =>
        !PLAIN_BOUNDS.test(each.bounds) || !this.#isInside(each) || !this.#isInside(each.parent),
    );
    if (odd)
      throw badArchive(`has the partition ${shown(odd.name)}, which only a migration can make`);
    const define = async () => {
      // A migration may have put rows there.
      if (!isShared(session))
        await clearTables(session, await session.reader.filled(pairs.map(([, table]) => table)));
      this.#sequences = await defineSequences(session, data.sequences, wanted);
      await session.schema?.addPartitions(partitions);
      await session.schema?.lift(this.#lifted);
    };
    await this.#asData(undefined, define());
    this.#numbers = await session.sequences.read(this.#sequences);
    await session.write();
    this.#writer = session.writer();
  }

  /** An archive must not name a schema or a database that is not the new tenant's. */
  #isInside({ schema }: TableName): boolean {
    const { placement } = this.session.pinned;
    return !schema || (placement.isolation === 'database' && placement.schema !== undefined);
  }

  #wantedSequences(): Sequence[] {
    const { sequences, sequenceOptions } = this.archived;
    // An earlier release wrote no options, so a sequence that no migration makes gets the usual ones.
    const usual = { start: '1', step: '1', min: '1', max: `${2n ** 63n - 2n}`, cycle: false };
    const all =
      sequenceOptions ??
      Object.keys(sequences)
        .filter(
          (name) => !name.includes('.') && !this.data.sequences.some((each) => each.name === name),
        )
        .map((name): Sequence => ({ ...usual, name, relation: { name } }));
    return all.map(({ relation, ...sequence }) => {
      if (sequence.ownedBy) return sequence;
      if (relation && this.#isInside(relation)) return { ...sequence, relation };
      throw badArchive(
        `has the sequence ${shown(sequence.name)} of another schema. Give the tenant a database`,
      );
    });
  }

  /** MySQL's counter follows a key that is written, even if that is rolled back. So each is checked first. */
  #noteKeys(table: Table, batch: Batch): void {
    for (const sequence of this.#sequences) {
      const at = table.columns.findIndex(
        (column) => column === keyColumnOf(sequence, [table])?.column,
      );
      let highest = this.#keys.get(sequence.name);
      for (const row of at < 0 ? [] : batch) {
        const text = row[at] ?? '';
        if (text === '') continue;
        if (typeof text !== 'string' || !/^-?\d{1,20}$/.test(text))
          throw badArchive(`does not fit the table "${nameOf(table)}": a key is no integer`);
        if (highest === undefined || BigInt(text) > highest) highest = BigInt(text);
      }
      if (highest === undefined) continue;
      this.#keys.set(sequence.name, highest);
      if (isShared(this.session))
        requireRoom(sequence, this.#numbers.get(sequence.name) ?? 0n, highest);
    }
  }

  #setSequences(): Promise<void> {
    return this.#asData(undefined, setSequences(this.session, this.#sequences, this.#numbers));
  }

  /** Blames the archive for what the database refuses. */
  #asData(table: Table | undefined, work: Promise<void>): Promise<void> {
    return work.catch((error: unknown) => {
      if (error instanceof TenancyError || !this.session.isUsable()) throw error;
      const named = (error as { table?: string }).table;
      const culprit = table ?? this.data.own.find(({ name }) => name === named);
      const cause = describeError(error).slice(0, 300);
      if (isShared(this.session) && this.session.isDuplicate(error))
        throw collision(culprit, [], cause);
      throw badArchive(
        `does not fit ${culprit ? `the table "${nameOf(culprit)}"` : 'the tables'}: ${cause}`,
      );
    });
  }
}
