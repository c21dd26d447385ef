// Pairs each of a tenant's tables with the one in its new placement, and checks that its rows can go
// there. The checks only read, and name the table that is in the way.

import {
  columnsNamed,
  type ForeignKey,
  nameOf,
  type Row,
  sideOf,
  type Table,
} from '../engines/transfer/tables';
import type { OpenSession } from '../provisioning/transfer-sessions';
import { alignedWith, findTable, refusal, tenantTables, tenantValues } from './tenant-tables';

/** How many keys one statement names. */
export const KEYS_AT_ONCE = 500;
const MAX_COMMON_ROWS = 100_000;

/** One table in both placements, with its columns in one order. */
export interface Leg {
  readonly from: Table;
  readonly to: Table;
}

export interface Route {
  readonly source: OpenSession;
  readonly target: OpenSession;
  /** The tables that are copied. Parents come before the tables whose rows they own. */
  readonly legs: readonly Leg[];
  /** Those that all row tenants of the new placement have in common. They must match already. */
  readonly common: readonly Leg[];
}

export function inChunks<T>(items: readonly T[], size = KEYS_AT_ONCE): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, index) =>
    items.slice(index * size, (index + 1) * size),
  );
}

export async function routeBetween(source: OpenSession, target: OpenSession): Promise<Route> {
  const [{ own: tables }, there] = [await tenantTables(source), await tenantTables(target)];
  const all = [...there.own, ...there.common];
  const { isolation } = target.pinned.placement;
  const values = isolation === 'row' ? tenantValues(target.pinned, there.own) : undefined;
  const missing = tables.find((table) => !findTable(all, nameOf(table)));
  if (missing) {
    throw refusal(
      `The new placement has no table "${nameOf(missing)}". Make that table in a migration${missing.schema ? ' and give the tenant a database' : ''}, or drop it.`,
    );
  }
  const legsTo = (targets: Table[]) =>
    targets.flatMap((table): Leg[] => {
      const from = findTable(tables, nameOf(table));
      if (!from) return [];
      const names = from.columns.map(({ name }) => name);
      const value = (name: string) => values?.get(nameOf(table))?.get(name);
      const columns = from.columns.map((column) => ({ ...column, value: value(column.name) }));
      const to = { ...alignedWith(names, table, 'the old one'), key: from.key };
      return [{ from: { ...from, columns }, to }];
    });
  return { source, target, legs: legsTo(there.own), common: legsTo(there.common) };
}

/** Throws if the tenant's rows cannot go into the new placement. */
export async function checkRoute(route: Route): Promise<void> {
  const { source, target, legs, common } = route;
  const distinct = async function* (table: Table, columns: readonly string[]) {
    for await (const batch of source.reader.read(table, { columns, distinct: true }))
      yield* inChunks(batch);
  };
  const isShared = target.pinned.placement.isolation === 'row';
  if (isShared)
    await requireEmpty(
      target,
      legs.map(({ to }) => to),
    );
  await source.begin('snapshot');
  for (const { from, to } of legs) {
    for (const columns of isShared ? to.uniqueKeys : []) {
      if (columnsNamed(from, columns).some(({ value }) => value !== undefined)) continue;
      for await (const values of distinct(from, columns)) {
        const selection = { columns, filter: { columns, values }, limit: 1 };
        const taken = await target.reader.select({ ...to, owner: undefined }, selection);
        if (taken.length > 0) throw collision(to, columns);
      }
    }
    for (const key of keysToShared(route, to)) {
      for await (const values of distinct(from, sideOf(key, 'own')))
        await requireSharedRows(target, to, key, values);
    }
  }
  for (const { from, to } of common) {
    const requireKnown = await commonRowsOf(target, to);
    for await (const batch of source.reader.read(from)) requireKnown(batch);
  }
  await source.commit();
}

export async function requireEmpty(
  { reader, pinned }: OpenSession,
  tables: readonly Table[],
): Promise<void> {
  for (const table of tables) {
    if ((await reader.select(table, { limit: 1 })).length === 0) continue;
    throw refusal(
      `The new placement is not empty: the table "${nameOf(table)}" has rows with this tenant's id. If an earlier move has kept them, drop them with "tenancy clean-up ${pinned.placement.tenantId} --drop-old".`,
      'TENANT_EXISTS',
    );
  }
}

export function collision(table: Table | undefined, columns: readonly string[] = [], cause = '') {
  const where = table ? `the table "${nameOf(table)}"` : 'a table';
  const key = columns.length > 0 ? ` (${columns.join(', ')})` : '';
  return refusal(
    `A unique key of ${where}${key} would collide with a row that is in the new placement${cause && `: ${cause}`}. Row tenants share their keys, so give this tenant a schema or a database.`,
    'TENANT_EXISTS',
  );
}

/** A table's foreign keys to tables that are not copied. */
export function keysToShared({ legs }: Route, table: Table): ForeignKey[] {
  return table.foreignKeys.filter(
    ({ parent }) => !legs.some(({ to }) => nameOf(to) === nameOf(parent)),
  );
}

/** The table that a foreign key leads to, with only the columns that it names. */
export function parentOf(table: Table, key: ForeignKey): Table {
  const theirs = sideOf(key, 'theirs');
  const columns = columnsNamed(table, sideOf(key, 'own')).map((column, index) => ({
    ...column,
    name: String(theirs[index]),
  }));
  return { ...key.parent, columns, key: theirs, uniqueKeys: [], foreignKeys: [] };
}

/** Throws unless the new placement has the rows that some values of a foreign key refer to. */
export async function requireSharedRows(
  { reader }: OpenSession,
  table: Table,
  key: ForeignKey,
  references: readonly Row[],
): Promise<void> {
  const parent = parentOf(table, key);
  const find = (values: readonly Row[]) =>
    reader.select(parent, { filter: { columns: parent.key, values } });
  const wanted = references.filter((values) => !values.includes(null));
  const found = new Set((await find(wanted)).map((row) => JSON.stringify(row)));
  // A value may equal one that is spelt otherwise.
  for (const values of wanted.filter((row) => !found.has(JSON.stringify(row)))) {
    if ((await find([values])).length > 0) continue;
    throw refusal(
      `The table "${nameOf(table)}" refers to a shared row that "${nameOf(parent)}" lacks in the new placement. Copy the shared rows there first.`,
    );
  }
}

/** Resolves to a check that throws unless a table that row tenants have in common has some rows. */
export async function commonRowsOf({ reader }: OpenSession, table: Table) {
  const rows = await reader.select(table, { limit: MAX_COMMON_ROWS });
  const known = new Set(rows.map((row) => JSON.stringify(row)));
  return (batch: readonly Row[]): void => {
    if (batch.some((row) => !known.has(JSON.stringify(row)))) throw notInCommon(table);
  };
}

export function notInCommon(table: Table) {
  return refusal(
    `The table "${nameOf(table)}" has no tenant column and refers to no table that has one, so all row tenants would see this tenant's rows in it. Give it a tenant column.`,
  );
}
