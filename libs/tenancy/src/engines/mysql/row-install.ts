// Brings MySQL's views, triggers and grants up to the entities. It replaces only what is missing or
// out of date, and removes nothing that another release may rely on.

import { Logger } from '@nestjs/common';
import { describeError } from '../../errors';
import type { AdminSession } from '../administration';
import { driverErrorOf } from '../engine';
import type { TenantTable } from '../entity-layout';
import { checks, checksUnmappedKey, checkTheSame, isBroken } from '../guards';
import { captures, QUOTED_NAME } from '../sql-names';
import { defaultTenantColumns } from './administration';
import { appTriggers } from './app-code';
import {
  type Catalog,
  CATALOG_PROCEDURES,
  catalogProcedure,
  describeColumns,
  readCatalog,
  readKeys,
  readOthersViews,
  readShown,
  routinesIn,
  tablesIn,
  type Trigger,
} from './catalog';
import { changeTable } from './locking';
import { DROP_TRIGGER_PREFIX, viewDatabase } from './names';
import { identifier } from './quoting';
import { Copies } from './row-copies';
import { FENCE_FUNCTION, FENCES, fenceStatements, joinsFence } from './row-fence';
import { grantViews, lookupsIn } from './row-grants';
import { isScoped } from './row-problems';
import {
  type RowObject,
  rowObjects,
  type Surroundings,
  tenantFunction,
  TRIGGER_PREFIX,
} from './row-views';
import { isSame, tokensOf } from './sql-tokens';

export interface InstallOptions {
  /** A newer release has migrated the tables, so what is whole stays as it is. */
  isOlder?: boolean;
  /** This run has changed the tables and is over, so what no release needs may go. */
  tidies?: boolean;
  /** No migration is halfway, so the app's views and routines are copied, and all is granted. */
  isFinal?: boolean;
  /** Whether the next statement removes a column, so that nothing may name it any more. */
  isLeaving?: (table: string, column: string) => boolean;
}

const NAMES_WHAT_IS_MISSING = [1054, 1146, 1356];

/**
 * Makes the view database and its routines. Even IF NOT EXISTS would wait for their locks. Resolves
 * to whether a move has made its fence there.
 */
async function createRoutines(admin: AdminSession): Promise<boolean> {
  const { sql, placement } = admin;
  const views = viewDatabase(placement.database);
  const found = await routinesIn(sql, views);
  const lacks = (routine: string) => !found.includes(routine);
  if (found.length === 0) await sql(`CREATE DATABASE IF NOT EXISTS ${identifier(views)}`);
  if (lacks('tenancy_tenant')) await sql(tenantFunction(placement));
  if (lacks(CATALOG_PROCEDURES[0])) await sql(catalogProcedure(placement));
  if (!lacks(FENCE_FUNCTION)) return true;
  // A restored database has its fences, and not its view database.
  const hasFences = (await tablesIn(admin, placement.database)).has(FENCES);
  if (hasFences) await sql(fenceStatements(placement)[1]);
  return hasFences;
}

/** The first of the app's triggers on a table that reads the tenant column of a new row. */
function firstReaderOf({ layout }: AdminSession, triggers: Trigger[], table: string) {
  const { column } = layout.tenantTables.find(({ name }) => name === table) ?? {};
  return triggers
    .filter((each) => each.table === table && each.event === 'BEFORE INSERT')
    .sort((one, other) => one.order - other.order)
    .find(({ body }) =>
      tokensOf(body, 'listed').some(({ parts }) => isSame(parts.join('.'), `new.${column?.name}`)),
    )?.name;
}

/** A trigger's name without its digest. */
const eventOf = (name: string) => name.slice(0, name.lastIndexOf('_'));

class Installation {
  readonly #views: string;
  readonly #triggers: Trigger[];

  /** @param shown The columns that `SELECT *` gives, by `identifier(database, table)`. */
  constructor(
    private readonly admin: AdminSession,
    private readonly catalog: Catalog,
    private readonly shown: Map<string, string[]>,
    private readonly options: InstallOptions,
  ) {
    this.#views = viewDatabase(admin.placement.database);
    this.#triggers = catalog.triggers.filter(({ name }) => name.startsWith(TRIGGER_PREFIX));
  }

  async run(surroundings: Surroundings): Promise<void> {
    const { sql, placement, layout } = this.admin;
    const { columns, views } = this.catalog;
    const tables = layout.tablesPresentIn(columns);
    const lookups = lookupsIn(this.admin, this.catalog);
    const objects = rowObjects(placement, layout, tables, surroundings).filter(({ table }) =>
      layout.lookupTables.includes(table) ? lookups.includes(table) : columns.has(table),
    );
    const copies = this.options.isFinal ? new Copies(this.admin, this.catalog) : undefined;
    await copies?.copyRoutines();
    // A renamed table takes its triggers along, and with them the names that its successor needs.
    for (const trigger of this.#triggers) {
      const wanted = objects.find(({ triggers }) => triggers.has(trigger.name));
      if (wanted && wanted.table !== trigger.table) await this.#drop(trigger);
    }
    for (const object of objects) {
      const table = tables.find(({ name }) => name === object.table);
      // A view entity may read the app's other views.
      if (object.isEntity) await copies?.copyViews();
      // The new triggers come before the old ones go, so that no table is ever without them.
      await this.#createTriggers(object, table);
      if (!this.#isViewCurrent(object)) await this.#createView(object);
      await this.#dropTriggers(object, table);
    }
    await copies?.finish();
    // A table with no entity here may be another service's, and keeps what still works.
    const unmapped = (name: string) => !objects.some(({ table }) => table === name);
    const broken = this.#triggers.filter((each) => unmapped(each.table) && this.#isBroken(each));
    const others = await readOthersViews(this.admin);
    for (const { database, name } of views) {
      // A view that has lost its table shows no columns.
      const isOthers = others.includes(name) && this.shown.has(identifier(database, name));
      const goes = (!columns.has(name) && !isOthers) || broken.some(({ table }) => table === name);
      if (database === this.#views && goes)
        await changeTable(sql, name, `DROP VIEW ${identifier(database, name)}`);
    }
    const isReleased = ({ name, table }: Trigger) =>
      name.startsWith(DROP_TRIGGER_PREFIX) && broken.some((each) => each.table === table);
    for (const trigger of [...this.catalog.triggers.filter(isReleased), ...broken])
      await this.#drop(trigger);
  }

  /** Whether a trigger names what is gone, or the database that it was restored from. */
  #isBroken(trigger: Trigger): boolean {
    const calls = captures(String.raw`(${QUOTED_NAME})\.\x60tenancy_tenant\x60`, trigger.body);
    return (
      calls.some(([database]) => database !== identifier(this.#views)) ||
      isBroken(trigger, this.catalog.columns, this.admin.placement.database)
    );
  }

  async #createTriggers(object: RowObject, table: TenantTable | undefined): Promise<void> {
    const installed = this.#triggers.filter((trigger) => trigger.table === object.table);
    for (const [name, statement] of object.triggers) {
      if (installed.some((trigger) => trigger.name === name)) continue;
      const covers = (trigger: Trigger) =>
        eventOf(trigger.name) === eventOf(name) &&
        !this.#isBroken(trigger) &&
        (table?.references ?? []).every(
          (key) => !checks(statement, key) || checks(trigger.body, key),
        );
      if (this.options.isOlder && installed.some(covers)) continue;
      await changeTable(this.admin.sql, object.table, statement);
    }
  }

  async #dropTriggers(object: RowObject, table: TenantTable | undefined): Promise<void> {
    for (const trigger of this.#triggers) {
      if (trigger.table !== object.table || object.triggers.has(trigger.name)) continue;
      const isUnused = async () =>
        !table || !checksUnmappedKey(trigger.body, await readKeys(this.admin, table.name), table);
      const isReplaced = [...object.triggers].some(
        ([name, statement]) =>
          eventOf(name) === eventOf(trigger.name) && checkTheSame(statement, trigger.body),
      );
      const { tidies, isOlder } = this.options;
      if (this.#isBroken(trigger) || (isReplaced && !isOlder) || (tidies && (await isUnused())))
        await this.#drop(trigger);
    }
  }

  #drop({ table, name }: Trigger): Promise<void> {
    const { sql, placement } = this.admin;
    return changeTable(
      sql,
      table,
      `DROP TRIGGER IF EXISTS ${identifier(placement.database, name)}`,
    );
  }

  /** The columns of a table that its view should show. */
  #columnsOf(table: string): string[] {
    const all = this.shown.get(identifier(this.admin.placement.database, table)) ?? [];
    return all.filter((column) => !this.options.isLeaving?.(table, column));
  }

  #isViewCurrent({ table, view, triggers, isEntity }: RowObject): boolean {
    const { database } = this.admin.placement;
    const { isOlder, tidies } = this.options;
    const viewIn = (where: string | undefined) =>
      this.catalog.views.find((each) => each.database === where && each.name === table);
    const installed = viewIn(this.#views);
    const shown = this.shown.get(identifier(this.#views, table)) ?? [];
    if (!installed || shown.length === 0) return false;
    const { definition } = installed;
    if (isEntity) {
      if (definition.includes(`${identifier(database)}.`)) return false;
      const inFull = (text = '') =>
        text
          .replaceAll(`${identifier(this.#views)}.`, '')
          .replaceAll(`${identifier(database)}.`, '');
      return !tidies || inFull(definition) === inFull(viewIn(database)?.definition);
    }
    if (shown.join() !== this.#columnsOf(table).join()) return false;
    if (triggers.size === 0) return isOlder === true || !definition.includes('tenancy_tenant');
    // The server rewrites a definition, so only the names in its condition are compared.
    const namesIn = (text: string) =>
      captures(
        String.raw`(${QUOTED_NAME}|\bcast\b|\bcollate \w+)`,
        text.replace(/^.*? where /is, ''),
      )
        .flat()
        .map((name) => name.toLowerCase());
    const has = namesIn(definition);
    const isImplied = (name: string) => name === identifier(this.#views).toLowerCase();
    return (
      isScoped(installed) &&
      !joinsFence(definition) &&
      (isOlder === true || namesIn(view).every((name) => has.includes(name) || isImplied(name)))
    );
  }

  async #createView({ table, view, isEntity }: RowObject): Promise<void> {
    const { sql, placement } = this.admin;
    const list = this.#columnsOf(table).map((column) => identifier(column));
    const narrowed = this.options.isLeaving && !isEntity;
    // A view entity's tables are the views beside it.
    await sql(`USE ${identifier(this.#views)}`);
    try {
      const select = () => `SELECT ${list.join(', ')} FROM`;
      await changeTable(sql, table, narrowed ? view.replace('SELECT * FROM', select) : view);
    } catch (error) {
      // A view entity may be ahead of the migrations, halfway through a run or after a revert.
      if (!isEntity || !NAMES_WHAT_IS_MISSING.includes(driverErrorOf(error).errno ?? 0))
        throw error;
      if (this.options.tidies)
        new Logger('Tenancy').warn(
          `Row tenants cannot read the view "${table}": ${describeError(error)}`,
        );
    } finally {
      await sql(`USE ${identifier(placement.database)}`);
    }
  }
}

export async function protectTables(admin: AdminSession, options: InstallOptions): Promise<void> {
  const isFenced = await createRoutines(admin);
  await defaultTenantColumns(admin);
  const catalog = await readCatalog(admin);
  for (const [table, columns] of catalog.columns) {
    const staying = columns.filter((column) => !options.isLeaving?.(table, column));
    catalog.columns.set(table, staying);
  }
  const collations = new Map(
    (await describeColumns(admin)).map((each) => [
      identifier(each.table, each.name),
      each.collation,
    ]),
  );
  const triggers = appTriggers(catalog);
  await new Installation(admin, catalog, await readShown(admin), options).run({
    isFenced,
    collationOf: (table, column) => collations.get(identifier(table, column)),
    firstReaderOf: (table) => firstReaderOf(admin, triggers, table),
  });
  if (options.isFinal) await grantViews(admin, catalog, options.isOlder === true);
}
