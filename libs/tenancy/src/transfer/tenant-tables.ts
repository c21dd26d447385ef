// Picks a tenant's tables from a placement's catalog. Where tenants share tables, a row is the
// tenant's by its tenant column, or by a row that it refers to. No other row is ever read.

import { columnValue } from '../engines/entity-layout';
import { isBookkeeping } from '../engines/transfer/names';
import { type ForeignKey, nameOf, type Table } from '../engines/transfer/tables';
import { TenancyError } from '../errors';
import type { OpenSession } from '../provisioning/transfer-sessions';
import type { Pinned } from '../sources/named-data-source';

export interface TenantTables {
  /** Parents come before the tables whose rows they own. */
  readonly own: Table[];
  /** Among row tenants' tables, those that nothing ties to a tenant. */
  readonly common: Table[];
}

export function refusal(
  message: string,
  code: 'TENANT_INVALID' | 'TENANT_EXISTS' = 'TENANT_INVALID',
) {
  return new TenancyError(code, message);
}

export function findTable(tables: readonly Table[], name: string): Table | undefined {
  return tables.find((table) => nameOf(table) === name);
}

function tenantColumnOf({ source: { layout } }: Pinned, table: Table): string | undefined {
  const mapped = layout.tenantTables.find(({ name }) => name === table.name);
  if (mapped) return mapped.column?.name;
  return table.columns.find(({ name }) => layout.isTenantColumn(name))?.name;
}

/** A table's foreign keys, and its entity's relations that have no constraint. */
export function referencesOf({ source: { layout } }: Pinned, table: Table): ForeignKey[] {
  const mapped = layout.tenantTables.find(({ name }) => name === table.name);
  const relations = (mapped?.references ?? []).map(({ table: name, columns }) => ({
    parent: { name },
    columns,
    required: mapped?.metadata.isJunction === true,
    cascades: false,
  }));
  return [...table.foreignKeys, ...relations];
}

function withOwners(pinned: Pinned, all: Table[]): Table[] {
  const id = String(pinned.placement.tenantId);
  const own = all.flatMap((table): Table[] => {
    const column = tenantColumnOf(pinned, table);
    return column ? [{ ...table, owner: { column, id } }] : [];
  });
  // A required reference decides alone, so those are followed first.
  for (let requiredOnly = true; ;) {
    const before = own.length;
    for (const table of all.filter((each) => !findTable(own, nameOf(each)))) {
      const parents = referencesOf(pinned, table).flatMap((key) => {
        const parent = findTable(own, nameOf(key.parent));
        return parent ? [{ key, table: parent }] : [];
      });
      const required = parents.filter(({ key }) => key.required).slice(0, 1);
      if (required.length > 0 || (parents.length > 0 && !requiredOnly))
        own.push({ ...table, owner: { parents: required.length > 0 ? required : parents } });
    }
    if (own.length === before && !requiredOnly) return own;
    requiredOnly = own.length > before;
  }
}

/** Throws if one of the tenant's tables cannot be copied. */
export async function tenantTables(session: OpenSession): Promise<TenantTables> {
  const { pinned } = session;
  const { layout, name: source } = pinned.source;
  const shared = [...layout.shared].map(({ tableName }) => tableName);
  const ofOthers = await pinned.source.tablesOfOthers(pinned);
  const all = (await session.catalog()).filter(
    ({ name, schema }) =>
      schema ||
      !(isBookkeeping(layout, name) || shared.includes(name) || ofOthers.has(name.toLowerCase())),
  );
  const own = pinned.placement.isolation === 'row' ? withOwners(pinned, all) : all;
  for (const table of own) {
    if (table.problem)
      throw refusal(
        `The table "${nameOf(table)}" of the data source "${source}" ${table.problem}.`,
      );
  }
  return { own, common: all.filter((table) => !findTable(own, nameOf(table))) };
}

/**
 * What the columns that name a tenant hold in a placement, by table and column. They are the tenant
 * columns, and those that refer to one.
 */
export function tenantValues(
  pinned: Pinned,
  tables: readonly Table[],
): Map<string, Map<string, string>> {
  const { layout } = pinned.source;
  const id = String(pinned.placement.tenantId);
  const values = new Map<string, Map<string, string>>();
  for (const table of tables) {
    const name = tenantColumnOf(pinned, table);
    const mapped = layout.tenantTables.find((each) => each.name === table.name)?.column;
    values.set(nameOf(table), new Map(name ? [[name, mapped ? columnValue(id, mapped) : id]] : []));
  }
  for (let grew = true; grew;) {
    grew = false;
    for (const table of tables) {
      const own = values.get(nameOf(table)) as Map<string, string>;
      // A reference that may be null must stay so.
      for (const { parent, columns } of referencesOf(pinned, table).filter((key) => key.required)) {
        for (const column of columns) {
          const value = values.get(nameOf(parent))?.get(column.theirs);
          if (value === undefined || own.has(column.own)) continue;
          own.set(column.own, value);
          grew = true;
        }
      }
    }
  }
  return values;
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

/** Groups of tables, parents first. A group has several only if they refer to each other. */
export function inLoadOrder<T>(items: readonly T[], tableOf: (item: T) => Table): T[][] {
  const groups: T[][] = [];
  for (let left = items; left.length > 0;) {
    const withAncestors = (item: T): T[] => {
      const found = new Set([item]);
      for (const each of found) {
        const parents = tableOf(each).foreignKeys.map(({ parent }) => nameOf(parent));
        for (const other of left) if (parents.includes(nameOf(tableOf(other)))) found.add(other);
      }
      return [...found];
    };
    const all = left.map(withAncestors);
    const alone = all.filter((group) => group.length === 1);
    const next = alone.length > 0 ? alone : [all.reduce((a, b) => (b.length < a.length ? b : a))];
    groups.push(...next);
    left = left.filter((item) => !next.flat().includes(item));
  }
  return groups;
}
