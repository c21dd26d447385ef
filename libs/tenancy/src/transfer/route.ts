// Pairs what a tenant has with what its new placement has. Each table, sequence and other object is
// carried, or is there by the migrations, or is named in a refusal.
import type { Sequence } from '../engines/inventory';
import { inLoadOrder, nameOf, type Partition, type Table } from '../engines/transfer/tables';
import type { LiftedConstraint } from '../engines/transfer/transfer-engine';
import {
  byName,
  refusal,
  type TenantData,
  tenantData,
  tenantValues,
} from '../provisioning/tenant-data';
import type { OpenSession } from '../provisioning/transfer-sessions';
import { describeObjects, lackingObjects, requireEncoding } from './objects';

/** One table in both placements, with its columns in one order. */
export interface Leg {
  readonly from: Table;
  readonly to: Table;
}

export interface Route {
  readonly source: OpenSession;
  readonly target: OpenSession;
  readonly old: TenantData;
  readonly next: TenantData;
  /** The tables that are copied. Parents come before the tables whose rows they own. */
  readonly legs: readonly Leg[];
  /** Those that all row tenants of the new placement have in common. They must match already. */
  readonly common: readonly Leg[];
}

export function isShared({ pinned }: OpenSession): boolean {
  return pinned.placement.isolation === 'row';
}

/** A table with its columns in another's order. Throws unless both have the same. */
export function alignedWith(names: readonly string[], table: Table, other: string): Table {
  const columns = names.flatMap((name) => table.columns.find((each) => each.name === name) ?? []);
  if (new Set(columns).size === names.length && names.length === table.columns.length)
    return { ...table, columns };
  throw refusal(
    `The table "${nameOf(table)}" has other columns in the new placement than in ${other}. Make both with the same migrations.`,
  );
}

/** A type's name may have its schema before it, which differs between placements. */
const typeOf = (declared = '') => declared.replace(/^(?:"[^"]*"|\w+)\./, '');

function legOf(from: Table, given: Table, fixed: ReturnType<typeof tenantValues>): Leg {
  const aligned = alignedWith(
    from.columns.map(({ name }) => name),
    given,
    'the old one',
  );
  for (const [index, { name, declared }] of from.columns.entries()) {
    const other = aligned.columns[index]?.declared;
    if (typeOf(declared) === typeOf(other)) continue;
    throw refusal(
      `The column "${name}" of the table "${nameOf(from)}" is ${declared}, but in the new placement it is ${other}. Give it one type in a migration.`,
    );
  }
  const withValues = (table: Table) => ({
    ...table,
    columns: table.columns.map((column) => ({
      ...column,
      ...fixed.get(nameOf(given))?.get(column.name),
    })),
  });
  return { from: withValues(from), to: { ...withValues(aligned), key: from.key } };
}

/** Throws unless the new placement has all that the tenant needs, or can be given it. It changes nothing. */
export async function routeBetween(source: OpenSession, target: OpenSession): Promise<Route> {
  const [old, next] = await Promise.all([tenantData(source), tenantData(target)]);
  // MySQL's move logs and fences the tables of one database.
  const outside = source.schema ? undefined : old.own.find(({ isOutside }) => isOutside);
  if (outside)
    throw refusal(
      `The table "${nameOf(outside)}" refers to the tenant's tables from another database. Move it into theirs, or drop it.`,
    );
  const there = byName([...next.own, ...next.common]);
  const missing = old.own.find((table) => !there.has(nameOf(table)));
  if (missing) {
    throw refusal(
      `The new placement has no table "${nameOf(missing)}". Make that table in a migration${missing.schema ? ' and give the tenant a database' : ''}, or drop it.`,
    );
  }
  const [tables, fixed] = [
    byName(old.own),
    tenantValues(target.pinned, isShared(target) ? next.own : []),
  ];
  const legsTo = (targets: Table[]) =>
    targets.flatMap((table) => {
      const from = tables.get(nameOf(table));
      return from ? legOf(from, table, fixed) : [];
    });
  const route = { source, target, old, next, legs: legsTo(next.own), common: legsTo(next.common) };

  requireEncoding(old.encoding, next.encoding);
  const lacking = lackingObjects(old, next, [source.pinned, target.pinned]);
  if (lacking.length > 0)
    throw refusal(
      `The new placement lacks, or defines otherwise, ${describeObjects(lacking)}. Make each in a migration, or drop it.`,
    );
  requireSequences(target, next, old.sequences);
  return route;
}

/** A sequence that was made at run time is made again, but not where row tenants would share it. */
export function requireSequences(
  target: OpenSession,
  next: TenantData,
  wanted: readonly Sequence[],
) {
  const lacking = wanted.find(
    ({ name, ownedBy }) =>
      (ownedBy ? next.own.some((table) => nameOf(table) === ownedBy.table) : isShared(target)) &&
      !next.sequences.some((each) => each.name === name),
  );
  if (lacking)
    throw refusal(
      `The new placement lacks the sequence "${lacking.name}". Make it in a migration, or drop it.`,
    );
}

/** The partitions of a table that another lacks, since they were made at run time. */
export function lackingPartitions(from: Pick<Table, 'partitions'>, to: Table): Partition[] {
  const isLike = (one: Partition, other: Partition) =>
    nameOf(one) === nameOf(other) ||
    (nameOf(one.parent) === nameOf(other.parent) && one.bounds === other.bounds);
  const parents = [to, ...(to.partitions ?? []), ...(from.partitions ?? [])].map(nameOf);
  return (from.partitions ?? []).filter(
    (each) =>
      parents.includes(nameOf(each.parent)) && !to.partitions?.some((other) => isLike(each, other)),
  );
}

/**
 * The constraints that a tenant's own placement does without while it is filled: those that old rows
 * may break, and on Citus, which checks each table by itself, the keys that make a cycle.
 */
export function constraintsToLift(
  target: OpenSession,
  tables: readonly Table[],
): LiftedConstraint[] {
  if (isShared(target)) return [];
  return inLoadOrder(tables, (table) => table).flatMap((group) =>
    group.flatMap((table) => {
      const others = group.filter((other) => other !== table && table.isOnWorker).map(nameOf);
      const inCycle = table.foreignKeys.flatMap(
        (key) => (others.includes(nameOf(key.parent)) && key.constraint) || [],
      );
      const all = new Map(
        [...inCycle, ...(table.unchecked ?? [])].map((each) => [each.name, each]),
      );
      return [...all.values()].map((constraint) => ({ ...constraint, table }));
    }),
  );
}
