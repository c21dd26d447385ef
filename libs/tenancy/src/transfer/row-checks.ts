// Checks that a tenant's rows can go into its new placement. The checks only read, and name the table
// that is in the way.
import { createHash } from 'node:crypto';
import {
  type Batch,
  columnsNamed,
  type Filter,
  type ForeignKey,
  inChunks,
  nameOf,
  type Row,
  sideOf,
  type Size,
  type Table,
} from '../engines/transfer/tables';
import { keptRows } from '../provisioning/kept-rows';
import { byName, refusal, requireNoStrays } from '../provisioning/tenant-data';
import type { OpenSession } from '../provisioning/transfer-sessions';
import { checkRoom } from './numbers';
import { isShared, lackingPartitions, type Leg, type Route } from './route';

/** How many keys one statement names. */
export const KEYS_AT_ONCE = 500;
const MAX_COMMON_ROWS = 100_000;
/** Migrations may seed other values of these types in each placement. */
const VOLATILE = /^(?:time|date|uuid|char\(36\)|varchar\(36\))/;

async function* distinct(
  { reader }: OpenSession,
  table: Table,
  columns: readonly string[],
  filter?: Filter,
) {
  for await (const batch of reader.readKeys(table, { columns, filter, distinct: true }))
    yield* inChunks(batch, KEYS_AT_ONCE);
}

/** Throws if the tenant's rows cannot go into the new placement. */
export async function checkRoute(route: Route): Promise<void> {
  const { source, target, legs, common, old, next } = route;
  if (isShared(target))
    await requireEmpty(
      target,
      legs.map(({ to }) => to),
    );
  await source.snapshot(old.own);
  await requireNoStrays(source, old.own);
  for (const leg of legs) {
    const { from, to } = leg;
    for (const columns of isShared(target) ? to.uniqueKeys : []) {
      if (columnsNamed(from, columns).some(({ value }) => value !== undefined)) continue;
      for await (const values of distinct(source, from, columns)) {
        const selection = { columns, filter: { columns, values }, limit: 1 };
        const taken = await target.reader.select({ ...to, owner: undefined }, selection);
        if (taken.length > 0) throw collision(to, columns);
      }
    }
    await checkRows(route, leg);
    const takesAll = !isShared(target) || to.partitions?.some(({ bounds }) => bounds === 'DEFAULT');
    const parts = takesAll ? [] : lackingPartitions(from, to);
    const [lacking] = await source.reader.filled(
      parts.map(({ name, schema }) => ({ ...from, name, schema })),
    );
    if (lacking)
      throw refusal(
        `Row tenants' tables lack the partition "${nameOf(lacking)}". Make it there first.`,
      );
  }
  for (const { from, to } of common) {
    const requireKnown = await commonRowsOf(target, to);
    for await (const batch of source.reader.read(from)) requireKnown(batch);
  }
  const there = byName([...next.own, ...next.common]);
  for (const table of old.common) await requireLookUps(route, table, there.get(nameOf(table)));
  await source.commit();
  await checkRoom(route);
}

/** Throws if some rows could not be written, or would not be the tenant's there. */
export async function checkRows(route: Route, { from, to }: Leg, filter?: Filter): Promise<void> {
  const { source, target, legs } = route;
  const { reader } = source;
  const sourceOf = (name: string) => legs.find((leg) => nameOf(leg.to) === name)?.from;

  if (
    Object.values(target.limits).some(Number.isFinite) &&
    from.columns.some(({ isLong }) => isLong)
  )
    requireLimits(target.limits, from, await reader.measure(from, filter));
  for (const key of to.foreignKeys.filter(({ parent }) => !sourceOf(nameOf(parent)))) {
    for await (const values of distinct(source, from, sideOf(key, 'own'), filter))
      await requireSharedRows(target, to, key, values);
  }
  if (!isShared(target)) return;

  if (to.owner && 'parents' in to.owner) {
    const parents = to.owner.parents.flatMap(({ key }) => {
      const table = sourceOf(nameOf(key.parent));
      return table ? { key, table } : [];
    });
    const isOwned =
      parents.length > 0 ? reader.isOwned({ ...from, owner: { parents } }, 't') : 'FALSE';
    if (await reader.has(from, `NOT ${isOwned}`, filter))
      throw refusal(
        `The table "${nameOf(to)}" has no tenant column, and a row that refers to none of the tenant's, so that row would be no tenant's. Give it a tenant column.`,
      );
  }
  // A row that refers to nothing would come to refer to another tenant's.
  for (const key of from.foreignKeys) {
    const parent = sourceOf(nameOf(key.parent));
    const mayDangle = source.allowsOrphans || key.constraint?.definition.endsWith('NOT VALID');
    if (parent && mayDangle && (await reader.dangles(from, key, parent, filter)))
      throw refusal(
        `The table "${nameOf(to)}" has a row that refers to none in "${nameOf(parent)}". Correct or delete it.`,
      );
  }
  for (const { name, check } of from.unchecked ?? []) {
    if (check && (await reader.has(from, `NOT (${check})`, filter)))
      throw refusal(
        `The table "${nameOf(to)}" has a row that breaks its NOT VALID constraint "${name}", which cannot be lifted for one row tenant. Correct that row.`,
      );
  }
}

export function requireLimits(limits: OpenSession['limits'], table: Table, size: Size): void {
  if (size.largestValue > limits.valueBytes)
    throw refusal(
      `The table "${nameOf(table)}" has a value of ${size.largestValue} bytes, and the server takes at most ${limits.valueBytes}. Raise its max_allowed_packet.`,
    );
  if (size.largestRow > limits.rowBytes)
    throw refusal(
      `The table "${nameOf(table)}" has a row of ${size.largestRow} bytes as text, and at most ${limits.rowBytes} can be copied without COPY. Install pg-copy-streams.`,
    );
}

export async function requireEmpty(session: OpenSession, tables: readonly Table[]): Promise<void> {
  const { reader, pinned } = session;
  const [table] = [...(await reader.filled(tables)), ...(await keptRows(session))];
  if (!table) return;
  throw refusal(
    `The new placement is not empty: the table "${nameOf(table)}" has rows with this tenant's id. If an earlier move has kept them, drop them with "tenancy clean-up ${pinned.placement.tenantId} --drop-old".`,
    'TENANT_EXISTS',
  );
}

export function collision(table: Table | undefined, columns: readonly string[] = [], cause = '') {
  const where = table ? `the table "${nameOf(table)}"` : 'a table';
  const key = columns.length > 0 ? ` (${columns.join(', ')})` : '';
  return refusal(
    `A unique key of ${where}${key} would collide with a row that is in the new placement${cause && `: ${cause}`}. Row tenants share their keys, so give this tenant a schema or a database.`,
    'TENANT_EXISTS',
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
async function requireSharedRows(
  { reader }: OpenSession,
  table: Table,
  key: ForeignKey,
  references: readonly Row[],
) {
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

/** Resolves to a check that throws unless a table that is not copied has some rows already. */
export async function commonRowsOf({ reader }: OpenSession, table: Table, error = notInCommon) {
  const printOf = (row: Batch[number]) => {
    const hash = createHash('sha256');
    for (const value of row)
      hash.update(`${value === null ? -1 : Buffer.byteLength(value)} `).update(value ?? '');
    return hash.digest('base64');
  };
  const known = new Set<string>();
  for await (const batch of reader.read(table, { limit: MAX_COMMON_ROWS }))
    for (const row of batch) known.add(printOf(row));
  return (batch: Batch): void => {
    if (batch.some((row) => !known.has(printOf(row)))) throw error(table);
  };
}

/** A table that row tenants have in common is not copied, so the tenant would lose sight of its rows. */
async function requireLookUps({ source, target }: Route, from: Table, to: Table | undefined) {
  const names = from.columns.filter(({ type }) => !VOLATILE.test(type)).map(({ name }) => name);
  if (!to || from.problem || !names.every((name) => to.columns.some((each) => each.name === name)))
    return;
  const requireKnown = await commonRowsOf(target, { ...to, columns: columnsNamed(to, names) }, () =>
    refusal(
      `The table "${nameOf(from)}" has no tenant column, so its rows are not copied, and the new placement lacks some of them. Add them in a migration, or give the table a tenant column, or make it a @SharedEntity().`,
    ),
  );
  for await (const batch of source.reader.read(from, { columns: names })) requireKnown(batch);
}

export function notInCommon(table: Table) {
  return refusal(
    `The table "${nameOf(table)}" has no tenant column and refers to no table that has one, so all row tenants would see this tenant's rows in it. Give it a tenant column.`,
  );
}
