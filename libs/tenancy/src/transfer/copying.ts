// Copies a tenant's rows along a route, and then what has changed since. Each round takes the new
// placement from one state of the old placement to a later one, and checks the rows that it wrote.
import {
  type Batch,
  type Filter,
  inChunks,
  inLoadOrder,
  nameOf,
  type Table,
} from '../engines/transfer/tables';
import { CHANGE, type LiftedConstraint, type Writer } from '../engines/transfer/transfer-engine';
import { describeError, TenancyError } from '../errors';
import { clearTables } from '../provisioning/row-deletion';
import { refusal } from '../provisioning/tenant-data';
import {
  type Change,
  type Entries,
  readChanges,
  readEntries,
  RowSet,
  selectBy,
} from './changed-rows';
import { compare, requireSame } from './comparing';
import { Numbers } from './numbers';
import { constraintsToLift, isShared, lackingPartitions, type Leg, type Route } from './route';
import { checkRoute, checkRows, collision, KEYS_AT_ONCE } from './row-checks';

/** The most that is read during the pause, which keeps it in memory. */
const MAX_PAUSED = { rows: 20_000, bytes: 32 * 1024 * 1024 };
const RUNS_AT_ONCE = 500;
const NEW_ROWS: Filter = { columns: ['kind'], values: [[CHANGE.insert]] };
/** SQLSTATE classes and MySQL's own for a value or a row that the new placement does not take. */
const DOES_NOT_FIT = /^(?:22|23|54|01000|HY000)/;

/** Thrown to end a pause that has taken too long. Its message says why. */
export class TooSlow extends Error {}

/** Some of a table's changed rows. Without a filter, all of its rows. */
interface Piece {
  readonly leg: Leg;
  /** The table itself, or the log that has its new rows. */
  readonly table: Table;
  readonly filter: Filter | undefined;
  /** The rows, if they have been read already. */
  batches?: Batch[];
}

/** Changes that have been read from the old placement. */
export interface Round {
  readonly entries: Entries[];
  readonly changes: Change[];
  readonly pieces: Piece[];
  /** The checksum of each piece that the new placement can find again. */
  readonly checksums: string[];
}

function filtersOf({ from }: Leg, keys: RowSet): Filter[] {
  return inChunks([...keys.values()], KEYS_AT_ONCE).map((values) => ({
    columns: from.key,
    values,
  }));
}

const canBeFound = ({ leg, table }: Piece) => table === leg.from;

/** Runs `work` in a transaction of the new placement, and blames the rows for what it refuses. */
async function write(
  { target }: Route,
  legs: readonly Leg[],
  work: (writer: Writer) => Promise<void>,
) {
  await target.write();
  try {
    await work(target.writer());
    await target.commit();
  } catch (error) {
    const { code, sqlState = code, table: named } = error as Record<string, string | undefined>;
    const table = (legs.length === 1 ? legs[0] : legs.find(({ to }) => to.name === named))?.to;
    const cause = describeError(error).slice(0, 300);
    if (target.isDuplicate(error) && isShared(target)) throw collision(table, [], cause);
    if (error instanceof TenancyError || !DOES_NOT_FIT.test(sqlState ?? '')) throw error;
    throw refusal(
      `The new placement does not take a row of ${table ? `the table "${nameOf(table)}"` : 'the tenant'}: ${cause}`,
    );
  }
}

/** Readies the new placement's tables for the copy. Resolves to the constraints that it has lifted. */
export async function prepareTables({ target, legs }: Route): Promise<LiftedConstraint[]> {
  const targets = legs.map(({ to }) => to);
  await target.triggers.mute(targets);
  if (isShared(target)) return [];
  // A migration may have put rows there.
  await clearTables(target, await target.reader.filled(targets));
  const lifted = constraintsToLift(target, targets);
  await target.schema?.lift(lifted);
  for (const partition of legs.flatMap(({ from, to }) => lackingPartitions(from, to))) {
    await target.schema?.addPartitions([partition]).catch((error: unknown) => {
      throw refusal(
        `The new placement cannot be given the partition "${nameOf(partition)}": ${describeError(error)}`,
      );
    });
  }
  return lifted;
}

/** Copies and compares a placement that no one writes to. */
export async function copyWhole(route: Route, onRows: () => void): Promise<void> {
  const { source, target, old } = route;
  const numbers = new Numbers(route);
  await checkRoute(route);
  const lifted = await prepareTables(route);
  await numbers.start();
  await source.snapshot(old.own);
  await copyTables(route, onRows);
  await compare(route);
  await source.commit();
  await target.schema?.restore(lifted);
  await target.schema?.validate(lifted);
}

/** Copies every table, in the source's open snapshot. */
async function copyTables(route: Route, onRows: (count: number) => void): Promise<void> {
  const { source, target, legs } = route;
  const targets = legs.map(({ to }) => to);
  const filled = await source.reader.filled(legs.map(({ from }) => from));
  for (const group of inLoadOrder(
    legs.filter(({ from }) => filled.includes(from)),
    ({ to }) => to,
  )) {
    // In shared tables, a row that is no tenant's could not be removed again.
    if (isShared(target)) for (const leg of group) await checkRows(route, leg);
    await write(route, group, async (writer) => {
      for (const { from, to } of group)
        await writer.copy(to, { session: source, table: from }, group.length === 1, onRows);
      await writer.flush(targets);
    });
  }
}

export class Copier {
  /** The state of the old placement's materialized views, when the new one's were last refreshed. */
  #lastRefresh: string | undefined;

  constructor(
    private readonly id: string,
    private readonly route: Route,
  ) {}

  /** Copies one snapshot, and forgets the changes that it has. */
  async copyAll(onRows: (count: number) => void): Promise<void> {
    const { source, old } = this.route;
    await source.snapshot(old.own);
    const entries = await readEntries(this.id, this.route);
    await copyTables(this.route, onRows);
    await source.commit();
    await this.forget(entries);
  }

  /** Copies what has changed, while the tenant is served. @param then Runs while both have one state. */
  async catchUp(then?: () => Promise<unknown>): Promise<void> {
    const { source, old } = this.route;
    await source.snapshot(old.own);
    const round = await this.read();
    await this.apply(round);
    await this.refreshViews();
    await then?.();
    await source.commit();
    await this.forget(round.entries);
  }

  /** Catches up, and compares every table. Resolves to the ms that the comparison took. */
  async verify(): Promise<number> {
    let start = 0;
    await this.catchUp(() => ((start = performance.now()), compare(this.route)));
    return performance.now() - start;
  }

  /**
   * Reads the changes, in the source's open transaction.
   * @param checkTime Given in the pause. The rows are then read at once, so that it can end early.
   */
  async read(checkTime?: () => void): Promise<Round> {
    const { route } = this;
    const { entries, changes } = await readChanges(this.id, route, checkTime ?? (() => undefined));
    const pieces: Piece[] = [];
    for (const change of changes) pieces.push(...(await this.#piecesOf(change)));
    if (checkTime) await this.#readAhead(pieces, checkTime);
    for (const piece of pieces) {
      const { leg, filter } = piece;
      if (canBeFound(piece)) await checkRows(route, leg, filter);
      // New rows of a table with no key cannot be picked out, and none may be left with no tenant.
      else if (leg.to.owner && 'parents' in leg.to.owner) await checkRows(route, leg);
      checkTime?.();
    }
    return {
      entries,
      changes,
      pieces,
      checksums: await route.source.reader.checksums(pieces.filter(canBeFound)),
    };
  }

  async apply({ changes, pieces, checksums }: Round): Promise<void> {
    if (changes.length === 0) return;
    const { source, target, legs } = this.route;
    await write(
      this.route,
      changes.map(({ leg }) => leg),
      async (writer) => {
        for (const { leg, keys, isWhole } of changes.toReversed()) {
          if (isWhole) await writer.remove(leg.to);
          else for (const { values } of filtersOf(leg, keys)) await writer.remove(leg.to, values);
        }
        for (const { leg, table, filter, batches } of pieces) {
          if (batches) await writer.add(leg.to, batches);
          else
            await writer.copy(leg.to, { session: source, table, filter }, false, () => undefined);
        }
        await writer.flush(legs.map(({ to }) => to));
        const written = pieces
          .filter(canBeFound)
          .map(({ leg, filter }) => ({ table: leg.to, filter }));
        const found = await target.reader.checksums(written);
        for (const [index, { table }] of written.entries())
          requireSame(table, checksums[index], found[index]);
      },
    );
  }

  /** Refreshes the new placement's materialized views, if the old one's were refreshed since. */
  async refreshViews(): Promise<void> {
    const { source, target, next } = this.route;
    if (isShared(target) || !next.available.some(({ kind }) => kind === 'materialized view'))
      return;
    const now = await source.schema?.lastRefresh();
    if (now !== this.#lastRefresh) await target.schema?.refreshViews();
    this.#lastRefresh = now;
  }

  async forget(entries: readonly Entries[]): Promise<void> {
    for (const { log, runs } of entries) {
      for (const some of inChunks(runs, RUNS_AT_ONCE)) {
        const ranges = some.map(([first, last]) => `entry BETWEEN ${first} AND ${last}`);
        await this.route.source.moves.forget(log, ranges.join(' OR '));
      }
    }
  }

  async #piecesOf({ leg, log, keys, added, isWhole }: Change): Promise<Piece[]> {
    const { from } = leg;
    if (isWhole) return [{ leg, table: from, filter: undefined }];
    if (added > 0)
      return [{ leg, table: { ...log, columns: log.columns.slice(2) }, filter: NEW_ROWS }];
    let present = keys;
    // Two keys that are spelt differently may find one row, which must not be in two pieces.
    if (keys.size > KEYS_AT_ONCE) {
      present = new RowSet();
      for (const key of await selectBy(this.route.source, from, from.key, from.key, [
        ...keys.values(),
      ]))
        present.add(key);
    }
    return filtersOf(leg, present).map((filter) => ({ leg, table: from, filter }));
  }

  async #readAhead(pieces: Piece[], checkTime: () => void): Promise<void> {
    const { reader } = this.route.source;
    let bytes = 0;
    for (const piece of pieces) {
      const { leg, table, filter } = piece;
      if (!filter && (await reader.filled([table], () => MAX_PAUSED.rows)).length > 0)
        throw new TooSlow(
          `the table "${nameOf(leg.from)}" had to be copied whole. Give it a primary key`,
        );
      if (table.columns.some(({ isLong }) => isLong))
        bytes += (await reader.measure(table, filter)).allBytes;
      if (bytes > MAX_PAUSED.bytes) throw new TooSlow('too much had changed');
      piece.batches = [];
      for await (const batch of reader.read(table, { filter })) piece.batches.push(batch);
      checkTime();
    }
  }
}
