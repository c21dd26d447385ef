// Finds the rows of row tenants that refer to another tenant's. The guards that refuse such a row
// let a migration through, since it may be halfway through filling a column.

import { type ForeignKey, nameOf, type Table } from '../engines/transfer/tables';
import { TenancyError } from '../errors';
import type { PinnedAdminSession } from './admin-session';
import { sharedNames } from './shape';
import { byName, referencesOf, tenantColumnOf } from './tenant-data';

/** The number of such rows, by a description of their key. */
export type CrossReferences = Record<string, number>;

/** Builds the queries on one placement's tables. */
class References {
  constructor(
    private readonly admin: PinnedAdminSession,
    private readonly tables: ReadonlyMap<string, Table>,
  ) {}

  /** A query for each key that could cross, by its description. */
  queries(): Map<string, string> {
    const queries = new Map<string, string>();
    for (const table of this.tables.values()) {
      const own = this.#tenantOf(table, 'c');
      for (const { key, parent } of own ? this.#keysOf(table) : []) {
        const theirs = this.#tenantOf(parent, 'p');
        if (!theirs || own?.key?.columns === key.columns) continue;
        const name = key.constraint ? `key "${key.constraint.name}"` : 'relation';
        const columns = key.columns.map((each) => each.own).join(', ');
        // Several tenants may have a row with the value, and then the row's own tenant's is meant.
        const exists = (operator: string) =>
          `EXISTS (SELECT 1 FROM ${this.#quoted(parent)} p WHERE ${this.#join(table, 'c', key, 'p')} AND ${own?.sql} ${operator} ${theirs.sql})`;
        queries.set(
          `the ${name} of "${nameOf(table)}" (${columns}) to "${nameOf(parent)}"`,
          `SELECT COUNT(*) AS found FROM ${this.#quoted(table)} c WHERE NOT ${exists('=')} AND ${exists('<>')}`,
        );
      }
    }
    return queries;
  }

  /** A relation that has a foreign key is listed once. */
  #keysOf(table: Table): { key: ForeignKey; parent: Table }[] {
    const seen = new Set<string>();
    return referencesOf(this.admin.pinned, table).flatMap((key) => {
      const parent = this.tables.get(nameOf(key.parent));
      const id = JSON.stringify([nameOf(key.parent), key.columns.map(({ own }) => own).sort()]);
      // The entities may be ahead of the tables.
      const exists =
        key.constraint ??
        key.columns.every(({ theirs }) => parent?.columns.some(({ name }) => name === theirs));
      return parent && exists && seen.size < seen.add(id).size ? { key, parent } : [];
    });
  }

  /** SQL for a row's tenant: its tenant column, or else that of a row which it must refer to. */
  #tenantOf(
    table: Table,
    alias: string,
    visited: Table[] = [],
  ): { sql: string; key?: ForeignKey } | undefined {
    const { pinned, placement } = this.admin;
    const column = tenantColumnOf(pinned, table);
    if (column) {
      const text = `CAST(${alias}.${pinned.driver.escape(column)} AS ${placement.schema ? 'text' : 'CHAR'})`;
      return { sql: `NULLIF(LOWER(${text}), '')` };
    }
    const up = `${alias}p`;
    for (const { key, parent } of visited.includes(table) ? [] : this.#keysOf(table)) {
      const tenant = key.required && this.#tenantOf(parent, up, [...visited, table]);
      if (!tenant) continue;
      const from = `${this.#quoted(parent)} ${up} WHERE ${this.#join(table, alias, key, up)}`;
      return { sql: `(SELECT ${tenant.sql} FROM ${from} LIMIT 1)`, key };
    }
    return undefined;
  }

  #join(table: Table, child: string, key: ForeignKey, parent: string): string {
    const { pinned, placement } = this.admin;
    const columnOf = (of: Table | undefined, name: string) =>
      of?.columns.find((each) => each.name === name);
    const pairs = key.columns.map(({ own, theirs }) => {
      const left = `${child}.${pinned.driver.escape(own)}`;
      const right = `${parent}.${pinned.driver.escape(theirs)}`;
      const from = columnOf(table, own);
      const to = columnOf(this.tables.get(nameOf(key.parent)), theirs);
      // With no foreign key, the two columns need not be comparable.
      if (key.constraint || from?.type === to?.type) return `${left} = ${right}`;
      if (placement.schema) return `${left}::text = ${right}::text`;
      return to?.collation
        ? `CONVERT(${left} USING ${to.charset}) COLLATE ${to.collation} = ${right}`
        : `${left} = ${right}`;
    });
    return pairs.join(' AND ');
  }

  #quoted({ schema, name }: Table): string {
    const { pinned, placement } = this.admin;
    const home = String(schema ?? placement.schema ?? placement.database);
    return `${pinned.driver.escape(home)}.${pinned.driver.escape(name)}`;
  }
}

/**
 * It reads each table that refers to a tenant table, once for each key.
 * @param changed Look only at the keys that involve one of these tables.
 */
export async function crossReferences(
  admin: PinnedAdminSession,
  changed?: readonly string[],
): Promise<CrossReferences> {
  const { pinned, layout, sql } = admin;
  const inventory = await pinned.source.engine.administration.inventory?.(admin);
  const shared = sharedNames(layout);
  const tables = (inventory?.tables ?? []).filter(
    (table) => !table.isForeign && table.likeness !== 'owner' && !shared.has(nameOf(table)),
  );
  const counts: CrossReferences = {};
  for (const [key, query] of new References(admin, byName(tables)).queries()) {
    const isAsked = changed?.some((name) => query.includes(`.${pinned.driver.escape(name)} `));
    counts[key] = isAsked === false ? 0 : Number((await sql(query))[0]?.found);
  }
  return counts;
}

/** A sentence on the keys that have more such rows than are tolerated. Empty if none has. */
export function describeCrossing(found: CrossReferences, tolerated: CrossReferences = {}): string {
  // A key that is gone may be back under another name, with the same rows.
  const renamed = Object.entries(tolerated).flatMap(([key, count]) => (key in found ? [] : count));
  const keys = Object.entries(found)
    .filter(([key, count]) => count > (tolerated[key] ?? (renamed.includes(count) ? count : 0)))
    .map(([key, count]) => `${count} by ${key}`);
  return keys.length > 0 ? `Rows refer to another tenant's rows: ${keys.join('; ')}.` : '';
}

export const REPAIR =
  'Point each at a row of its own tenant, or at none, in a new migration or as a superuser.';

/** @param isUndone The migration's transaction is rolled back, and the rows with it. */
export function crossingError(crossing: string, isUndone: boolean): TenancyError {
  const advice = isUndone
    ? 'The migration that did it was undone. Make it join on the tenant column too.'
    : `A migration did it, and could not be undone. ${REPAIR} Then run the migrations again.`;
  return new TenancyError('ISOLATION_UNSAFE', `${crossing} ${advice}`);
}
