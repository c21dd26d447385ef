// Reads from a move's logs which rows have changed since they were copied. The logs hold keys, so
// each row is then read as it is now, however often it has changed.

import { logOf } from '../engines/transfer/names';
import { nameOf, type Row, sideOf, type Table } from '../engines/transfer/tables';
import { CHANGE } from '../engines/transfer/transfer-engine';
import type { OpenSession } from '../provisioning/transfer-sessions';
import { inChunks, type Leg, notInCommon, type Route } from './route';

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
  /** The new rows of a table that has no key. */
  readonly added: Row[] = [];
  /** The whole table must be copied again. */
  isWhole = false;

  constructor(readonly leg: Leg) {}

  get size(): number {
    return this.keys.size + this.added.length + Number(this.isWhole);
  }
}

/** Entries of one log that have been read. */
export interface Entries {
  readonly log: Table;
  readonly numbers: string[];
}

export function loggedTables({ legs, common }: Route): Table[] {
  return [...legs, ...common].map(({ from }) => from);
}

/** The logs that have entries, by their index. */
export async function filledLogs(id: string, route: Route): Promise<Map<number, Table>> {
  const { reader } = route.source;
  const logs = loggedTables(route).map((table, index) => logOf(id, table, index));
  const tests = logs.map((log) => `(SELECT 1 ${reader.from(log)} LIMIT 1)`);
  const found: (string | null)[] = [];
  for (const chunk of inChunks(tests))
    found.push(...((await reader.rows(`SELECT ${chunk.join(', ')}`))[0] ?? []));
  const changed = route.common.find((_, index) => found[route.legs.length + index]);
  if (changed) throw notInCommon(changed.to);
  return new Map([...logs.entries()].filter(([index]) => found[index]));
}

/** It needs a transaction on the source. @param checkTime Throws once it has taken too long. */
export async function readChanges(id: string, route: Route, checkTime: () => void) {
  const { source, legs } = route;
  const changes = legs.map((leg) => new Change(leg));
  const entries: Entries[] = [];
  /** For each change, the keys of rows that may have taken other rows along. */
  const causes = changes.map((): Row[] => []);
  for (const [index, log] of await filledLogs(id, route)) {
    const change = changes[index] as Change;
    const numbers: string[] = [];
    for await (const batch of source.reader.read(log)) {
      for (const [number, kind, ...values] of batch) {
        numbers.push(String(number));
        if (kind === CHANGE.all) change.isWhole = true;
        else if (change.leg.from.key.length === 0) change.added.push(values);
        else change.keys.add(values);
        if (kind !== CHANGE.update) causes[index]?.push(values);
      }
    }
    entries.push({ log, numbers });
    checkTime();
  }
  if (source.moves.missesChanges) {
    await addCascades(route, changes, causes, checkTime);
    if (source.pinned.placement.isolation !== 'row')
      for (const change of changes) change.isWhole ||= await wasEmptied(route, change, checkTime);
  }
  return { entries, changes: changes.filter(({ size }) => size > 0) };
}

async function selectBy(
  { reader }: OpenSession,
  table: Table,
  columns: readonly string[],
  by: readonly string[],
  all: readonly Row[],
): Promise<Row[]> {
  let found: Row[] = [];
  for (const values of inChunks(all))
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

/** Whether a row that no log names has gone, as all do in a TRUNCATE. */
async function wasEmptied({ source, target }: Route, change: Change, checkTime: () => void) {
  const { from, to } = change.leg;
  checkTime();
  if (from.key.length === 0) {
    const [first] = await target.reader.select(to, { limit: 1 });
    return (
      first !== undefined &&
      String(first) !== String(await source.reader.select(from, { limit: 1 }))
    );
  }
  const some = await target.reader.select(to, { columns: to.key, limit: change.keys.size + 1 });
  const witness = some.find((key) => !change.keys.holds(key));
  return (
    witness !== undefined &&
    (await selectBy(source, from, from.key, from.key, [witness])).length === 0
  );
}
