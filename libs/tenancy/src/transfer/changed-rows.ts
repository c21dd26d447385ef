// Reads from a move's logs which rows have changed since they were copied. The logs hold keys, so
// each row is then read as it is now, however often it has changed.
import { logOf } from '../engines/transfer/names';
import { inChunks, nameOf, type Row, sideOf, type Table } from '../engines/transfer/tables';
import { CHANGE } from '../engines/transfer/transfer-engine';
import type { OpenSession } from '../provisioning/transfer-sessions';
import { isShared, type Leg, type Route } from './route';
import { KEYS_AT_ONCE, notInCommon } from './row-checks';

/** The keys that one round holds. Past that, it copies a changed table whole. */
const MAX_KEY_BYTES = 16 * 1024 * 1024;
/** What a key costs in memory besides its text. */
const KEY_BYTES = 64;

/** Rows by their text, so that each is there once. */
export class RowSet extends Map<string, Row> {
  /** Returns whether the row is new. */
  add(row: Row): boolean {
    return this.size !== this.set(JSON.stringify(row), row).size;
  }

  holds(row: Row): boolean {
    return this.has(JSON.stringify(row));
  }
}

/** What has changed in one table. */
export class Change {
  readonly keys = new RowSet();
  /** The number of new rows of a table that has no key. They are in its log. */
  added = 0;
  /** The whole table must be copied again. */
  isWhole = false;
  /** A row was deleted, or changed in a way that may cascade. */
  hasRemoval = false;

  constructor(
    readonly leg: Leg,
    readonly log: Table,
  ) {}

  get size(): number {
    return this.keys.size + this.added + Number(this.isWhole);
  }
}

/** The entries of one log that have been read, as runs of numbers. */
export class Entries {
  readonly runs: [first: number, last: number][] = [];

  constructor(readonly log: Table) {}

  add(number: number): void {
    const run = this.runs.at(-1);
    if (run?.[1] === number - 1) run[1] = number;
    else this.runs.push([number, number]);
  }
}

export function loggedTables({ legs, common }: Route): Table[] {
  return [...legs, ...common].map(({ from }) => from);
}

/** The logs that have entries, by their index. */
async function filledLogs(id: string, route: Route): Promise<Map<number, Table>> {
  const logs = loggedTables(route).map((table, index) => logOf(id, table, index));
  const filled = await route.source.reader.filled(logs);
  const changed = route.common.find((_, index) =>
    filled.includes(logs[route.legs.length + index] as Table),
  );
  if (changed) throw notInCommon(changed.to);
  return new Map(filled.map((log) => [logs.indexOf(log), log]));
}

/** It needs a transaction on the source. */
export async function readEntries(id: string, route: Route): Promise<Entries[]> {
  const all: Entries[] = [];
  for (const log of (await filledLogs(id, route)).values()) {
    const entries = new Entries(log);
    for await (const batch of route.source.reader.read(log, { columns: log.key }))
      for (const [number] of batch) entries.add(Number(number));
    all.push(entries);
  }
  return all;
}

/** It needs a transaction on the source. @param checkTime Throws once it has taken too long. */
export async function readChanges(id: string, route: Route, checkTime: () => void) {
  const { source, legs } = route;
  const changes = legs.map((leg, index) => new Change(leg, logOf(id, leg.from, index)));
  const all: Entries[] = [];
  /** For each change, the keys of rows that may have taken other rows along. */
  const causes = changes.map((): Row[] => []);
  let bytes = 0;
  for (const [index, log] of await filledLogs(id, route)) {
    const [change, entries] = [changes[index] as Change, new Entries(log)];
    const hasKey = change.leg.from.key.length > 0;
    const columns = log.columns.slice(0, hasKey ? undefined : 2).map(({ name }) => name);
    for await (const batch of source.reader.readKeys(log, { columns })) {
      for (const [number, kind, ...key] of batch) {
        entries.add(Number(number));
        change.isWhole ||= kind === CHANGE.all || bytes > MAX_KEY_BYTES;
        change.hasRemoval ||= kind === CHANGE.remove;
        if (change.isWhole) continue;
        if (!hasKey) change.added++;
        const isNew = hasKey && change.keys.add(key);
        const isCause = source.moves.missesChanges && hasKey && kind !== CHANGE.update;
        if (isCause) causes[index]?.push(key);
        if (isNew || isCause) bytes += KEY_BYTES + String(key).length;
      }
    }
    all.push(entries);
    checkTime();
  }
  if (source.moves.missesChanges) {
    await addCascades(route, changes, causes, checkTime);
    if (!isShared(source)) await addTruncated(route, changes);
  }
  return { entries: all, changes: changes.filter(({ size }) => size > 0) };
}

export async function selectBy(
  { reader }: OpenSession,
  table: Table,
  columns: readonly string[],
  by: readonly string[],
  all: readonly Row[],
): Promise<Row[]> {
  let found: Row[] = [];
  for (const values of inChunks(all, KEYS_AT_ONCE))
    found = found.concat(await reader.select(table, { columns, filter: { columns: by, values } }));
  return found;
}

/** Adds the children of rows that have come or gone, as they were in the copy and as they are now. */
async function addCascades(
  route: Route,
  changes: Change[],
  causes: Row[][],
  checkTime: () => void,
) {
  const { source, target } = route;
  const childrenOf = ({ leg }: Change) =>
    changes.flatMap((child) =>
      child.leg.from.foreignKeys
        .filter(({ parent, cascades }) => cascades && nameOf(parent) === nameOf(leg.from))
        .map((key) => ({ child, key })),
    );
  // The log has new rows of a table with no key as they were before any cascade, and they cannot be looked up.
  const reached = new Set(changes.filter(({ hasRemoval }) => hasRemoval));
  for (const parent of reached) {
    for (const { child } of childrenOf(parent)) {
      child.isWhole ||= child.added > 0;
      reached.add(child);
    }
  }
  const followed = new Map(changes.map((change) => [change, new RowSet()]));
  const queue: [Change, Row[]][] = [];
  for (const [index, change] of changes.entries()) {
    if (change.size === 0 || childrenOf(change).length === 0) continue;
    // A row that was updated may since have gone with a new parent, which the copy knows nothing of.
    const { from } = change.leg;
    const present = new RowSet();
    const keys = [...change.keys.values()];
    for (const key of await selectBy(source, from, from.key, from.key, keys)) present.add(key);
    queue.push([change, [...(causes[index] ?? []), ...keys.filter((key) => !present.holds(key))]]);
  }
  for (const [parent, given] of queue) {
    const keys = given.filter((key) => followed.get(parent)?.add(key));
    for (const { child, key } of childrenOf(parent)) {
      const found: Row[] = [];
      const isWhole = parent.isWhole || parent.leg.from.key.length === 0;
      for (const [session, side] of isWhole
        ? []
        : ([
            [target, 'to'],
            [source, 'from'],
          ] as const)) {
        const [above, below] = [parent.leg[side], child.leg[side]];
        const values = await selectBy(session, above, sideOf(key, 'theirs'), above.key, keys);
        const columns = below.key.length > 0 ? below.key : sideOf(key, 'own');
        for (const row of await selectBy(session, below, columns, sideOf(key, 'own'), values))
          found.push(row);
        checkTime();
      }
      const wasWhole = child.isWhole;
      if (isWhole || (found.length > 0 && child.leg.from.key.length === 0)) child.isWhole = true;
      else for (const row of found) child.keys.add(row);
      if (child.isWhole ? !wasWhole : found.length > 0) queue.push([child, found]);
    }
  }
}

/**
 * After a TRUNCATE, a table has only rows that its log names. So one that has no more rows than that
 * is copied whole, unless its copy is empty.
 */
async function addTruncated({ source, target }: Route, changes: Change[]): Promise<void> {
  const partial = new Map(
    changes.flatMap((each) => (each.isWhole ? [] : [[each.leg.from, each] as const])),
  );
  for (const table of await source.reader.filled(
    [...partial.keys()],
    (from) => partial.get(from)?.size ?? 0,
  ))
    partial.delete(table);
  const filled = await target.reader.filled([...partial.values()].map(({ leg }) => leg.to));
  for (const change of partial.values()) change.isWhole = filled.includes(change.leg.to);
}
