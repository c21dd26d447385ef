// Picks what is a tenant's from a placement's inventory. Moves, archives, drops and sizes all start
// here. Where tenants share tables, a row is the tenant's by its tenant column, or by a row that it
// refers to. No other row is ever read.
import { columnValue } from '../engines/entity-layout';
import type { Inventory } from '../engines/inventory';
import {
  type Column,
  type ForeignKey,
  inLoadOrder,
  nameOf,
  type Table,
} from '../engines/transfer/tables';
import { TenancyError } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import type { OpenSession } from './transfer-sessions';

export interface TenantData extends Omit<Inventory, 'tables'> {
  /** Parents come before the tables whose rows they own. */
  readonly own: Table[];
  /** Among row tenants' tables, those that nothing ties to a tenant. */
  readonly common: Table[];
  /** Tables of other schemas that have the tenant column, and may be this app's or another's. */
  readonly untied: Table[];
  /** All objects of the placement. `objects` has those that are the tenant's. */
  readonly available: Inventory['objects'];
}

export function refusal(
  message: string,
  code: 'TENANT_INVALID' | 'TENANT_EXISTS' = 'TENANT_INVALID',
) {
  return new TenancyError(code, message);
}

export function byName(tables: readonly Table[]): Map<string, Table> {
  return new Map(tables.map((table) => [nameOf(table), table]));
}

function entityOf({ source: { layout } }: Pinned, table: Table) {
  return table.isOutside ? undefined : layout.tenantTables.find(({ name }) => name === table.name);
}

/** The entities may be ahead of the tables. SQL that does not quote a name may change its case. */
export function tenantColumnOf(pinned: Pinned, table: Table): string | undefined {
  const mapped = entityOf(pinned, table);
  const { layout } = pinned.source;
  const names = table.columns.map(({ name }) => name);
  if (mapped) return names.find((name) => name === mapped.column?.name);
  const isLike = (name: string) =>
    layout.tenantTables.some(({ column }) => column?.name.toLowerCase() === name.toLowerCase());
  return names.find((name) => layout.isTenantColumn(name)) ?? names.find(isLike);
}

/** A table's foreign keys, and its entity's relations that have no constraint. */
export function referencesOf(pinned: Pinned, table: Table): ForeignKey[] {
  const mapped = entityOf(pinned, table);
  const relations = (mapped?.references ?? [])
    .filter(({ columns }) =>
      columns.every(({ own }) => table.columns.some(({ name }) => name === own)),
    )
    .map(({ table: name, columns }) => ({
      parent: { name },
      columns,
      required: mapped?.metadata.isJunction === true,
      cascades: false,
    }));
  return [...table.foreignKeys, ...relations];
}

function withOwners(pinned: Pinned, all: readonly Table[]): Table[] {
  const id = String(pinned.placement.tenantId);
  const own = byName(
    all.flatMap((table): Table[] => {
      const column = tenantColumnOf(pinned, table);
      return column ? [{ ...table, owner: { column, id } }] : [];
    }),
  );
  // A table comes after those that it refers to, since a row may be the tenant's by any of them.
  const ordered = inLoadOrder(
    all.filter((table) => !own.has(nameOf(table))),
    (table) => ({ ...table, foreignKeys: referencesOf(pinned, table) }),
  ).flat();
  // A required reference decides alone, so those are followed first.
  for (let requiredOnly = true; ;) {
    const before = own.size;
    for (const table of ordered.filter((each) => !own.has(nameOf(each)))) {
      const parents = referencesOf(pinned, table).flatMap((key) => {
        const parent = own.get(nameOf(key.parent));
        return parent ? [{ key, table: parent }] : [];
      });
      const required = parents.filter(({ key }) => key.required).slice(0, 1);
      if (required.length > 0 || (parents.length > 0 && !requiredOnly))
        own.set(nameOf(table), {
          ...table,
          owner: { parents: required.length > 0 ? required : parents },
        });
    }
    if (own.size === before && !requiredOnly) return [...own.values()];
    requiredOnly = own.size > before;
  }
}

/** A table of that name in a tenant's own placement is not the shared one. */
function isShared({ source, placement }: Pinned, { name, schema }: Table): boolean {
  return [...source.layout.shared].some(
    (entity) =>
      entity.tableName === name &&
      (placement.schema
        ? entity.schema === (schema ?? placement.schema)
        : entity.database === (schema ?? placement.database)),
  );
}

/** Leaves out the tables elsewhere that refer to none of the tenant's, but only to a look-up table, say. */
function tiedAmong(pinned: Pinned, tables: readonly Table[]) {
  const all = tables.filter(({ isOutside, likeness }) => !isOutside || likeness === 'written');
  for (;;) {
    const own = pinned.placement.isolation === 'row' ? withOwners(pinned, all) : all;
    const names = new Set(own.flatMap((table) => [table, ...(table.partitions ?? [])]).map(nameOf));
    const referring = tables.filter(
      (table) =>
        !all.includes(table) && table.foreignKeys.some(({ parent }) => names.has(nameOf(parent))),
    );
    if (referring.length === 0) return { all, own, names };
    all.push(...referring);
  }
}

/** All that is the tenant's, whether or not it can be copied. */
export async function readTenantData(session: OpenSession): Promise<TenantData> {
  const { pinned } = session;
  const { tables, sequences, objects, ...rest } = await session.inventory();
  const isRows = pinned.placement.isolation === 'row';
  const ofOthers = await pinned.source.tablesOfOthers(pinned, session.reader.sql);
  const ofApp = tables.filter(
    (table) => !isShared(pinned, table) && !ofOthers.has(nameOf(table).toLowerCase()),
  );
  const { all, own, names } = tiedAmong(pinned, ofApp);
  // Beside others' tables, a routine may be anyone's. It stays where it is, and so is not lost.
  const isAlone = !isRows && all.length === tables.length;
  const common = all.filter((table) => !names.has(nameOf(table)) && !table.isOutside);
  // Tenants may take numbers from a table that they have in common.
  const counting = new Set(common.filter(({ isForeign }) => !isForeign).map(nameOf));
  return {
    ...rest,
    own,
    available: objects,
    common,
    untied: withOwners(
      pinned,
      ofApp.filter((table) => table.likeness && !all.includes(table)),
    ),
    sequences: sequences.filter(
      ({ ownedBy }) => !ownedBy || names.has(ownedBy.table) || counting.has(ownedBy.table),
    ),
    objects: objects.filter(({ kind, name, table, reads = [], isProvided }) => {
      // A grant on row tenants' tables is not one tenant's, and stays.
      if (isProvided || (kind === 'grant' && isRows)) return false;
      // Each isolation fills the tenant column in its own way.
      if (
        ['default', 'required column'].includes(kind) &&
        pinned.source.layout.isTenantColumn(name)
      )
        return false;
      if (kind === 'extension') return pinned.placement.isolation === 'database';
      return table ? names.has(table) : isAlone || reads.some((name) => names.has(name));
    }),
  };
}

/** What keeps a tenant's data from being copied, each as a sentence. */
export function obstaclesIn(
  { source, placement }: Pinned,
  { own, sequences }: TenantData,
): string[] {
  const of = `of the data source "${source.name}"`;
  const outside = "refers to the tenant's tables from outside its schema. Move it into that schema";
  return [
    ...own.flatMap((table) => {
      const problem = table.isOutside && placement.isolation !== 'row' ? outside : table.problem;
      return problem ? `The table "${nameOf(table)}" ${of} ${problem}.` : [];
    }),
    ...sequences.flatMap(({ name, isForeign }) =>
      isForeign
        ? `The sequence "${name}" ${of} is not owned by the admin role. Make that role its owner.`
        : [],
    ),
  ];
}

/** Throws if a table has rows with the tenant's id, and nothing tells whether they are this app's. */
export async function requireNoneUntied({ reader }: OpenSession, { untied }: TenantData) {
  const [table] = await reader.filled(untied);
  if (!table) return;
  throw refusal(
    `The table "${nameOf(table)}" has rows with the tenant's id, but no foreign key or trigger ties it to the tenant's tables. If it is this app's, move it into their schema. If not, give it another owner than theirs.`,
  );
}

/** Throws if some of it cannot be copied. */
export async function tenantData(session: OpenSession): Promise<TenantData> {
  const data = await readTenantData(session);
  const obstacles = obstaclesIn(session.pinned, data);
  if (obstacles.length > 0) throw refusal(obstacles.slice(0, 5).join(' '));
  await requireNoneUntied(session, data);
  return data;
}

/**
 * Among row tenants' tables, one with a row that refers to the tenant's and is not known as the tenant's.
 * Such a row would be left behind, or deleted by a cascade. Row isolation allows none in an entity's table.
 * @param counts Picks the keys to look at.
 */
export async function strayIn(
  { pinned, reader }: OpenSession,
  own: readonly Table[],
  counts = (_table: Table, _key: ForeignKey) => true,
): Promise<Table | undefined> {
  const tables = byName(own);
  for (const table of own.filter((each) => each.owner && !entityOf(pinned, each))) {
    const owners = table.owner && 'parents' in table.owner ? table.owner.parents : [];
    const parents = table.foreignKeys.flatMap((key) => {
      const parent = tables.get(nameOf(key.parent));
      const isOpen = counts(table, key) && !owners.some((each) => each.key === key);
      return parent && isOpen ? { key, table: parent } : [];
    });
    const isOthers = `(${reader.isOwned(table, 't')}) IS NOT TRUE`;
    if (parents.length > 0 && (await reader.has({ ...table, owner: { parents } }, isOthers)))
      return table;
  }
  return undefined;
}

export async function requireNoStrays(...given: Parameters<typeof strayIn>): Promise<void> {
  const table = await strayIn(...given);
  if (!table) return;
  throw refusal(
    `The table "${nameOf(table)}" has a row that refers to one of the tenant's, but is another tenant's or no one's. Give that table a tenant column and that row this tenant's id, or delete the row.`,
  );
}

export type FixedValues = Map<string, Pick<Column, 'value' | 'keepsNull'>>;

/**
 * What the columns that name a tenant hold in a placement, by table and column. They are the tenant
 * columns, and those that refer to one.
 */
export function tenantValues(pinned: Pinned, tables: readonly Table[]): Map<string, FixedValues> {
  const id = String(pinned.placement.tenantId);
  const values = new Map<string, FixedValues>();
  for (const table of tables) {
    const [name, mapped] = [tenantColumnOf(pinned, table), entityOf(pinned, table)?.column];
    const value = mapped ? columnValue(id, mapped) : id;
    values.set(nameOf(table), new Map(name ? [[name, { value }]] : []));
  }
  for (let grew = true; grew;) {
    grew = false;
    for (const table of tables) {
      const own = values.get(nameOf(table)) as FixedValues;
      for (const { parent, columns } of referencesOf(pinned, table)) {
        for (const column of columns) {
          const { value } = values.get(nameOf(parent))?.get(column.theirs) ?? {};
          if (value === undefined || own.has(column.own)) continue;
          own.set(column.own, { value, keepsNull: true });
          grew = true;
        }
      }
    }
  }
  return values;
}
