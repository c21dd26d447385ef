// The shape of a placement: its tables, columns, keys, indexes and other objects, without what
// differs between isolations and between servers. Tenants at the same migrations have the same one.

import { digest } from '../engines/digest';
import type { EntityLayout } from '../engines/entity-layout';
import { definitionDigest, KNOWN_BY_DEFINITION, type Outline } from '../engines/inventory';
import { nameOf } from '../engines/transfer/tables';
import type { PinnedAdminSession } from './admin-session';

type Table = Outline['tables'][number];

export interface Part {
  /** The same for the same part in every placement. */
  readonly id: string;
  /** As a message names it. */
  readonly kind: string;
  readonly name: string;
  readonly table?: string | undefined;
  /** A column's type. */
  readonly type?: string | undefined;
  /** It is in a further schema, which only a tenant with its own database has. */
  readonly isElsewhere?: boolean | undefined;
}

/** The parts, by their ids. */
export type Shape = ReadonlyMap<string, Part>;

/** The kind of a schema tenant's table that has the name of a `@SharedEntity()`'s. */
export const SHARED_COPY = 'copy of a shared table';

/** Their bodies may name the tenant. */
const KNOWN_BY_NAME = [
  'view',
  'materialized view',
  'function',
  'procedure',
  'trigger',
  'policy',
  'event',
  'generated column',
  'required column',
];

export function idOf(kind: string, table: string | undefined, identity: string): string {
  return digest(kind, table ?? '', identity);
}

/** A key's definition. Row tenants' keys may have the tenant column where others' do not. */
function withoutTenantColumn(layout: EntityLayout, definition: string): string {
  return definition
    .replace(/"[^"]*"|`[^`]*`|[\w$]+/g, (word) =>
      layout.isTenantColumn(word.replace(/["`]/g, '')) ? '' : word,
    )
    .replace(/(?<=^|[(,])\s*,|,\s*(?=$|\))/g, '');
}

/** MySQL makes an index for a foreign key only if no other serves it. */
function servesForeignKey({ foreignKeys }: Table, index: string): boolean {
  return foreignKeys.some(({ columns }) => columns.map(({ own }) => own).join() === index);
}

/** A shared table in another schema may have the name of a tenant's. */
export function sharedNames(layout: EntityLayout): Set<string> {
  const names = [...layout.shared].map(({ tableName }) => tableName);
  return new Set(names.filter((name) => !layout.isTenantTable(name)));
}

function shapeOf({ layout, placement }: PinnedAdminSession, inventory: Outline): Shape {
  const shape = new Map<string, Part>();
  const add = (identity: string, part: Omit<Part, 'id'>) => {
    const id = idOf(part.kind, part.table, identity);
    const isElsewhere = (part.table ?? part.name).includes('.') || undefined;
    shape.set(id, { ...part, id, isElsewhere });
  };
  const shared = sharedNames(layout);
  const tables = new Map<string, Table>();
  for (const found of inventory.tables) {
    const table = nameOf(found);
    if (shared.has(table)) {
      if (placement.isolation === 'schema') add(table, { kind: SHARED_COPY, name: table });
      continue;
    }
    tables.set(table, found);
    add(table, { kind: 'table', name: table });
    for (const { name, declared = '' } of found.columns) {
      // A column takes its character set from its database.
      const type = declared.replace(/ CHARACTER SET .*/, '');
      if (!layout.isTenantColumn(name))
        add(`${name} ${definitionDigest(type)}`, { kind: 'column', name, table, type });
    }
  }
  for (const { kind, name, table, definition } of inventory.objects) {
    const owner = tables.get(table ?? '');
    // A partition is no table here: it may have been made at run time.
    if (
      table ? !owner || (kind.endsWith('column') && layout.isTenantColumn(name)) : shared.has(name)
    )
      continue;
    if (KNOWN_BY_NAME.includes(kind)) add(name, { kind, name, table });
    else if (kind === 'type') add(`${name} ${definition}`, { kind, name, type: definition });
    else if (owner && KNOWN_BY_DEFINITION.includes(kind)) {
      const rest = withoutTenantColumn(layout, definition);
      // Only row tenants need an index on the tenant column alone.
      if (kind === 'index' && (/^$|^[^(]*\(\)$/.test(rest) || servesForeignKey(owner, definition)))
        continue;
      add(definitionDigest(rest), { kind, name, table });
    }
  }
  for (const { name, ownedBy } of inventory.sequences)
    if (!ownedBy) add(name, { kind: 'sequence', name });
  return shape;
}

/** Empty on an engine whose catalog the library does not read. */
export async function readShape(admin: PinnedAdminSession): Promise<Shape> {
  const { administration } = admin.pinned.source.engine;
  const inventory = await (administration.outline?.(admin) ?? administration.inventory?.(admin));
  return inventory ? shapeOf(admin, inventory) : new Map();
}

export function describePart({ kind, name, table, type }: Part): string {
  if (kind === 'required column') return `NOT NULL on "${name}" of "${table}"`;
  const what = kind === 'unique index' ? 'unique key' : kind;
  return `the ${what} "${name}"${type ? ` (${type})` : ''}${table ? ` of "${table}"` : ''}`;
}
