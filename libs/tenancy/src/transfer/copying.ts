// Copies a tenant's rows along a route, and then what has changed since. Each round takes the new
// placement from one state of the old placement to a later one, and checks the rows that it wrote.

import {
  type Batches,
  type Filter,
  nameOf,
  type Row,
  sideOf,
  type Table,
} from '../engines/transfer/tables';
import { describeError, TenancyError } from '../errors';
import type { OpenSession } from '../provisioning/transfer-sessions';
import { type Change, type Entries, filledLogs, readChanges, RowSet } from './changed-rows';
import {
  collision,
  inChunks,
  keysToShared,
  type Leg,
  requireSharedRows,
  type Route,
} from './route';
import { inLoadOrder } from './tenant-tables';

/** The most rows of a table that is copied whole during the pause. */
const MAX_PAUSED_ROWS = 20_000;
const ENTRIES_AT_ONCE = 2_000;
const MAX_TRIES = 3;

/** Thrown to end a pause that has taken too long. Its message says why. */
export class TooSlow extends Error {}

/** Changes that have been read from the old placement. */
export interface Round {
  readonly entries: Entries[];
  readonly parts: { change: Change; rows: Batches; checksums: string[] }[];
}

/** Deletes a tenant's rows from some tables, in a `write` transaction. */
export async function clearTables(session: OpenSession, tables: readonly Table[]): Promise<void> {
  await session.begin('write');
  const writer = session.writer();
  for (const table of tables.toReversed()) await writer.remove(table);
  await writer.flush(tables);
  await session.commit();
}

/** The parts of a table that a change has touched. Nothing stands for all of it. */
function filtersOf({ leg, keys, isWhole }: Change): (Filter | undefined)[] {
  if (isWhole) return [undefined];
  return inChunks([...keys.values()]).map((values) => ({ columns: leg.from.key, values }));
}

async function checksumOf({ reader }: OpenSession, table: Table, filter?: Filter): Promise<string> {
  const { rows, sum } = await reader.checksum(table, filter);
  return `${rows} rows with the checksum ${sum}`;
}

export class Copier {
  readonly #targets: Table[];

  constructor(
    private readonly id: string,
    private readonly route: Route,
  ) {
    this.#targets = route.legs.map(({ to }) => to);
  }

  /** Copies one snapshot, and forgets the changes that it has. */
  async copyAll(onRows: (count: number) => void): Promise<void> {
    const { source, target, legs } = this.route;
    // A migration may have put rows there.
    if (target.pinned.placement.isolation !== 'row') await clearTables(target, this.#targets);
    await source.begin('snapshot');
    const entries: Entries[] = [];
    for (const log of (await filledLogs(this.id, this.route)).values()) {
      const numbers = await source.reader.select(log, { columns: log.key });
      entries.push({ log, numbers: numbers.map(String) });
    }
    for (const group of inLoadOrder(legs, ({ to }) => to)) {
      await this.#write(group, async () => {
        const writer = target.writer();
        for (const { from, to } of group)
          await writer.copy(to, { session: source, table: from }, group.length === 1, onRows);
        await writer.flush(this.#targets);
      });
    }
    await source.commit();
    await this.forget(entries);
  }

  /**
   * Copies what has changed, while the tenant is served.
   * @param verify Also compare every table in that state.
   */
  async catchUp({ verify = false } = {}): Promise<void> {
    const { source, target, legs } = this.route;
    const { administration } = source.pinned.source.engine;
    for (let tries = 1; ; tries++) {
      let applied: Round | undefined;
      await source.begin('snapshot');
      try {
        const round = await this.read();
        await this.apply(round);
        applied = round;
        for (const { from, to } of verify ? legs : [])
          requireSame(
            to,
            ...(await Promise.all([checksumOf(source, from), checksumOf(target, to)])),
          );
        await source.commit();
        return await this.forget(round.entries);
      } catch (error) {
        // On MySQL, a table that was truncated after the snapshot cannot be read in it.
        const isTruncated = source.moves.missesChanges && administration.lacksObject?.(error);
        if (!isTruncated || tries === MAX_TRIES) throw error;
        await Promise.all([source.rollback(), target.rollback()]);
        await this.forget(applied?.entries ?? []);
      }
    }
  }

  /**
   * Reads the changes, in the source's open transaction.
   * @param checkTime Given in the pause. The rows are then read at once, so that it can end early.
   */
  async read(checkTime?: () => void): Promise<Round> {
    const { source } = this.route;
    const { entries, changes } = await readChanges(
      this.id,
      this.route,
      checkTime ?? (() => undefined),
    );
    const parts: Round['parts'] = [];
    for (const change of changes) {
      const rows = checkTime ? await this.#rowsNow(change, checkTime) : this.#rowsOf(change);
      const checksums: string[] = [];
      for (const filter of filtersOf(change))
        checksums.push(await checksumOf(source, change.leg.from, filter));
      parts.push({ change, rows, checksums });
    }
    return { entries, parts };
  }

  async apply({ parts }: Round): Promise<void> {
    if (parts.length === 0) return;
    const { target } = this.route;
    await this.#write(
      parts.map(({ change }) => change.leg),
      async () => {
        const writer = target.writer();
        for (const { change } of parts.toReversed())
          for (const filter of filtersOf(change))
            await writer.remove(change.leg.to, filter?.values);
        for (const { change, rows } of parts)
          await writer.add(change.leg.to, this.#checked(change.leg, rows));
        await writer.flush(this.#targets);
        for (const {
          change: { leg },
          change,
          checksums,
        } of parts) {
          for (const [index, filter] of filtersOf(change).entries())
            requireSame(leg.to, String(checksums[index]), await checksumOf(target, leg.to, filter));
        }
      },
    );
  }

  async forget(entries: readonly Entries[]): Promise<void> {
    for (const { log, numbers } of entries)
      for (const some of inChunks(numbers, ENTRIES_AT_ONCE))
        await this.route.source.moves.forget(log, some);
  }

  async *#rowsOf(change: Change): AsyncGenerator<readonly Row[]> {
    const { reader } = this.route.source;
    const { from } = change.leg;
    if (change.isWhole) return void (yield* reader.read(from));
    yield* inChunks(change.added);
    // Two keys that are spelt differently may find one row.
    const seen = new RowSet();
    const places = from.key.map((name) => from.columns.findIndex((column) => column.name === name));
    for (const filter of filtersOf(change)) {
      const rows = await reader.select(from, { filter });
      yield rows.filter((row) => seen.add(places.map((place) => row[place] ?? null)));
    }
  }

  async #rowsNow(change: Change, checkTime: () => void): Promise<(readonly Row[])[]> {
    const { from } = change.leg;
    const batches: (readonly Row[])[] = [];
    if (!change.isWhole) {
      for await (const batch of this.#rowsOf(change)) {
        batches.push(batch);
        checkTime();
      }
      return batches;
    }
    const rows = await this.route.source.reader.select(from, { limit: MAX_PAUSED_ROWS + 1 });
    if (rows.length <= MAX_PAUSED_ROWS) return [rows];
    throw new TooSlow(`the table "${nameOf(from)}" had to be copied whole. Give it a primary key`);
  }

  /** Passes rows on, once the shared rows that they refer to are known to be there. */
  async *#checked({ to }: Leg, batches: Batches): AsyncGenerator<readonly Row[]> {
    for await (const batch of batches) {
      for (const key of keysToShared(this.route, to)) {
        const places = sideOf(key, 'own').map((name) =>
          to.columns.findIndex((c) => c.name === name),
        );
        const references = new RowSet();
        for (const row of batch) references.add(places.map((place) => row[place] ?? null));
        for (const some of inChunks([...references.values()]))
          await requireSharedRows(this.route.target, to, key, some);
      }
      yield batch;
    }
  }

  async #write(legs: readonly Leg[], work: () => Promise<void>): Promise<void> {
    const { target } = this.route;
    await target.begin('write');
    try {
      await work();
      await target.commit();
    } catch (error) {
      if (!target.isDuplicate(error) || target.pinned.placement.isolation !== 'row') throw error;
      throw collision(legs.length === 1 ? legs[0]?.to : undefined, [], describeError(error));
    }
  }
}

function requireSame(table: Table, old: string, copy: string): void {
  if (old === copy) return;
  throw new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `The copy of the table "${nameOf(table)}" has ${copy}, but the tenant has ${old}. The tenant stays where it is. Check that nothing else writes to the new placement.`,
  );
}
