// Tells whether the app's triggers, routines and views would reach other row tenants' rows. They
// use the tables themselves, past the tenant views. A trigger's query is confined if it is tied to
// the trigger's own row, by the tenant column or by a key.

import type { CatalogReader } from '../administration';
import { isLibraryObject } from '../library-objects';
import type { Catalog, Routine, Trigger } from './catalog';
import { identifier } from './quoting';
import { isSame } from './sql-tokens';
import { callsIn, queriesOf, type Query, type TableUse, usesIn } from './table-uses';

const TENANT = 'the tenant';

/** Rows that are known to be the tenant's: their tables, by alias in lower case. */
type OwnRows = ReadonlyMap<string, string>;

export class AppCode {
  readonly #database: string | undefined;
  /** The app's triggers that a tenant's statement can set off. */
  readonly #triggers = new Set<Trigger>();
  /** The tables that those write, which so hold tenants' data. */
  readonly #written = new Set<string>();

  constructor(
    private readonly reader: Pick<CatalogReader, 'placement' | 'layout'>,
    private readonly catalog: Catalog,
  ) {
    this.#database = reader.placement.database;
    const tables = new Set(reader.layout.dataSource.entityMetadatas.map((each) => each.tableName));
    const triggers = appTriggers(catalog);
    for (const table of tables) {
      for (const trigger of triggers.filter((each) => each.table === table)) {
        this.#triggers.add(trigger);
        const bodies = [trigger.body, ...this.#called(trigger.body).map(({ body }) => body)];
        for (const use of usesIn(bodies.flatMap(queriesOf))) {
          const name = use.kind === 'read' ? undefined : this.tableOf(use.name);
          if (name) [tables, this.#written].forEach((set) => set.add(name));
        }
      }
    }
  }

  /** The table or view of the database that a name means. */
  tableOf(name: readonly string[]): string | undefined {
    const own = this.#local(name);
    if (own === undefined || this.catalog.columns.has(own)) return own;
    return [...this.catalog.columns.keys()].find((table) => isSame(table, own));
  }

  /** Whether a table's rows are tenants': by its entity, its tenant column, or its foreign keys. */
  holdsTenants(table: string, seen: readonly string[] = []): boolean {
    const { layout } = this.reader;
    if (layout.isTenantTable(table) || table === layout.cacheTable?.name) return true;
    if (seen.includes(table) || this.#isShared(table)) return false;
    return (
      (this.catalog.columns.get(table) ?? []).some((name) => layout.isTenantColumn(name)) ||
      this.catalog.keys.some(
        (key) => key.table === table && this.holdsTenants(key.parent, [...seen, table]),
      )
    );
  }

  /** What the boot refuses of the app's triggers. */
  triggerProblems(): string[] {
    return [...this.#triggers].flatMap((trigger) => {
      const { name, table, body } = trigger;
      const rows = new Map(['new', 'old'].map((row) => [row, table]));
      const reach = this.reachOf(body, rows);
      const column = this.reader.layout.tenantTables.find((each) => each.column)?.column?.name;
      return reach
        ? `the trigger "${name}" on "${table}" ${reach}. Drop it in a migration, or give each of its queries a condition on its own row, such as ${column} = NEW.${column} or id = NEW.<foreign key>`
        : [];
    });
  }

  /**
   * How a body reaches every tenant's rows, as the end of a sentence. Nothing if it does not.
   * @param seen The views and routines through which it was reached.
   */
  reachOf(body: string, rows: OwnRows = new Map(), seen = new Set<unknown>()): string | undefined {
    for (const use of queriesOf(body).flatMap((query) => this.#unconfined(query, rows))) {
      const table = this.tableOf(use.name);
      if (!table || this.#isShared(table)) continue;
      const view = this.catalog.views.find(
        (each) => each.database === this.#database && each.name === table,
      );
      const isReached = view
        ? !seen.has(view) && this.#through(view.definition, seen.add(view))
        : this.holdsTenants(table) || (use.kind === 'read' && this.#written.has(table));
      if (isReached) return `uses every tenant's rows of "${table}"`;
    }
    for (const routine of this.#calledBy(body)) {
      const reach = !seen.has(routine) && this.#through(routine.body, seen.add(routine));
      if (reach) return `calls "${routine.name}", which ${reach}`;
    }
    return undefined;
  }

  #through(body: string, seen: Set<unknown>): string | undefined {
    return body ? this.reachOf(body, new Map(), seen) : 'the admin account may not read';
  }

  #isShared(table: string): boolean {
    return [...this.reader.layout.shared].some(({ tableName }) => tableName === table);
  }

  /** A name without its database, unless that is another. */
  #local([first, second]: readonly string[]): string | undefined {
    if (second === undefined) return first;
    return isSame(first, this.#database) ? second : undefined;
  }

  #calledBy(body: string): Routine[] {
    const own = this.catalog.routines.filter(({ database }) => database === this.#database);
    const names = own.length > 0 ? callsIn(body).map((name) => this.#local(name)) : [];
    return own.filter((routine) => names.some((name) => isSame(name, routine.name)));
  }

  #called(body: string): Routine[] {
    const all = new Set(this.#calledBy(body));
    for (const routine of all) this.#calledBy(routine.body).forEach((each) => all.add(each));
    return [...all];
  }

  /** The uses that no chain of equalities ties to a row of the tenant. An INSERT reads no row. */
  #unconfined({ uses, equalities, subqueries }: Query, outer: OwnRows): TableUse[] {
    const open = new Set(uses.filter(({ kind }) => kind !== 'insert'));
    const rows = new Map(outer);
    for (const { alias } of open) rows.delete(alias.toLowerCase());
    const isTied = (use: TableUse, table: string) =>
      equalities.some(
        ({ sides: [left, right], only = use }) =>
          only === use &&
          (this.#ties(use, table, left, right, rows) || this.#ties(use, table, right, left, rows)),
      );
    for (let before = -1; before !== open.size;) {
      before = open.size;
      for (const use of open) {
        const table = this.tableOf(use.name);
        if (!table || !isTied(use, table)) continue;
        open.delete(use);
        rows.set(use.alias.toLowerCase(), table);
      }
    }
    return [...open, ...subqueries.flatMap((query) => this.#unconfined(query, rows))];
  }

  /** Whether `own = other` leaves a table only rows of the tenant whose row `other` is of. */
  #ties(
    { alias }: TableUse,
    table: string,
    own: readonly string[],
    other: readonly string[],
    rows: OwnRows,
  ): boolean {
    const [column = '', source] = [own.at(-1), rows.get(other.at(-2)?.toLowerCase() ?? '')];
    const meaning = source && this.#meaningOf(source, other.at(-1) ?? '');
    if (!meaning || !isSame(own.at(-2) ?? alias, alias)) return false;
    if (this.reader.layout.isTenantTable(table)) return this.#meaningOf(table, column) === meaning;
    // Nothing says what the columns of a table with no entity mean, so the trigger is believed.
    const isView = this.catalog.views.some(
      ({ database, name }) => database === this.#database && name === table,
    );
    return !isView && (this.catalog.columns.get(table) ?? []).some((name) => isSame(name, column));
  }

  /** What a column's value names, if only one tenant can have that value: the tenant, or one row. */
  #meaningOf(name: string, column: string, depth = 0): string | undefined {
    const { tenantTables } = this.reader.layout;
    const table = tenantTables.find((each) => each.name === name);
    if ((table ? [table] : tenantTables).some((each) => isSame(each.column?.name, column)))
      return TENANT;
    if (!table || depth > tenantTables.length) return undefined;
    for (const { table: parent, columns } of table.references) {
      const { theirs } = columns.find(({ own }) => isSame(own, column)) ?? {};
      if (theirs) return this.#meaningOf(parent, theirs, depth + 1);
    }
    const [key, ...more] = table.metadata.primaryColumns.map(({ databaseName }) => databaseName);
    return more.length === 0 && isSame(key, column) ? identifier(name, key) : undefined;
  }
}

export function appTriggers({ triggers }: Catalog): Trigger[] {
  return triggers.filter(({ name }) => !isLibraryObject(name));
}
