// Finds what of the app's database does not work for its row tenants on MySQL and MariaDB, for
// `tenancy adopt` and `tenancy doctor`. It asks as the admin account, and only reads.

import { type AdminSession, REINSTALL, type Unreachable } from '../administration';
import { driverErrorOf } from '../engine';
import type { Inventory, SchemaObject } from '../inventory';
import { captures, QUOTED_NAME, unquoted } from '../sql-names';
import { AppCode } from './app-code';
import { describeColumns, readCatalog } from './catalog';
import { readInventory } from './inventory';
import { viewDatabase } from './names';
import { identifier } from './quoting';
import { lookupProblems } from './row-problems';
import { TRIGGER_PREFIX } from './row-views';
import { isSame } from './sql-tokens';
import { callsIn, queriesOf, usesIn } from './table-uses';

/** The app's views and routines, which row tenants get as copies. */
function copiedIn({ layout }: AdminSession, { objects }: Inventory): SchemaObject[] {
  return objects.filter(({ kind, name }) =>
    kind === 'view' ? !layout.isEntityTable(name) : kind === 'function' || kind === 'procedure',
  );
}

export async function copiedObjects(admin: AdminSession): Promise<string[]> {
  return copiedIn(admin, await readInventory(admin)).map(
    ({ kind, name }) => `the ${kind} "${name}"`,
  );
}

export async function unreachableObjects(
  admin: AdminSession,
  isInstalled: boolean,
): Promise<Unreachable[]> {
  const { layout, placement } = admin;
  const [inventory, catalog] = [await readInventory(admin), await readCatalog(admin)];
  const code = new AppCode(admin, catalog);
  const given = [...catalog.views, ...catalog.routines].filter(
    ({ database }) => database === viewDatabase(placement.database),
  );
  const isGiven = (name: string) => given.some((each) => isSame(each.name, name));
  const problems = new Map<string, string>();
  for (const { name } of inventory.tables) {
    if (layout.isEntityTable(name) || layout.lookupTables.includes(name) || isGiven(name)) continue;
    const other = code.holdsTenants(name)
      ? ''
      : ', or list it in lookupTables if every tenant may read all of it';
    problems.set(
      name,
      `The table "${name}" has no entity, so row tenants cannot use it. Map it to one${other}.`,
    );
  }
  const whyNot = ({ kind, name, definition }: SchemaObject) => {
    if (!definition)
      return 'the admin account may not read its definition. Create it as that account';
    if (kind === 'view' && !catalog.columns.has(name)) return 'it names what does not exist';
    const tables = usesIn(queriesOf(definition)).map((use) => use.name);
    const lacking =
      tables.find((parts) => parts.length > 1 && !isOpenToAll(parts[0], placement.database)) ??
      [...tables, ...callsIn(definition)].find((parts) => problems.has(parts.at(-1) ?? ''));
    if (lacking) return `it uses "${lacking.at(-1)}", which is out of their reach`;
    return (
      isInstalled &&
      !isGiven(name) &&
      'it has no copy. "tenancy migrate" makes one, or logs why not'
    );
  };
  for (let before = -1; before !== problems.size;) {
    before = problems.size;
    for (const object of copiedIn(admin, inventory).filter(({ name }) => !problems.has(name))) {
      const { kind, name } = object;
      const why = whyNot(object);
      if (why) problems.set(name, `Row tenants cannot use the ${kind} "${name}": ${why}.`);
    }
  }
  for (const { name, definition } of inventory.objects.filter(({ kind }) => kind === 'event')) {
    const tables = usesIn(queriesOf(definition)).flatMap((use) => code.tableOf(use.name) ?? []);
    if (tables.some((table) => code.holdsTenants(table)) || code.reachOf(definition))
      problems.set(
        name,
        `The event "${name}" runs with no tenant, on the rows of all. Replace it with a job that has @ForEachTenant().`,
      );
  }
  return [...problems].map(([name, problem]) => ({ name, problem }));
}

function isOpenToAll(database: string | undefined, own: string | undefined): boolean {
  return ['information_schema', own, viewDatabase(own)].some(
    (name) => name?.toLowerCase() === database?.toLowerCase(),
  );
}

/** @param gaining The tables that are about to get their tenant column. */
export async function unfitCode(
  admin: AdminSession,
  gaining: readonly string[],
): Promise<string[]> {
  const code = new AppCode(admin, await readCatalog(admin));
  const { objects } = await readInventory(admin);
  const positional = objects.flatMap(({ kind, name, definition }) =>
    usesIn(queriesOf(definition))
      .flatMap((use) => (use.isPositional ? (code.tableOf(use.name) ?? []) : []))
      .filter((table) => gaining.includes(table))
      .map(
        (table) =>
          `the ${kind} "${name}" inserts into "${table}" with no list of columns, which fails once that has a tenant column. List them`,
      ),
  );
  return [...code.triggerProblems(), ...lookupProblems(admin, code), ...positional];
}

/** The views that fail every read, and the library's triggers that fail every write. */
export async function brokenObjects(admin: AdminSession): Promise<string[]> {
  const { sql, placement } = admin;
  const views = viewDatabase(placement.database);
  const catalog = await readCatalog(admin);
  const failureOf = (query: string) =>
    sql(`${query} LIMIT 0`).then(
      () => undefined,
      (error: unknown) => {
        const { errno, sqlState, message } = driverErrorOf(error);
        if (!errno || !sqlState) throw error;
        return message;
      },
    );
  const problems = new Set<string>();
  const present = catalog.views
    .filter(({ database }) => database === views)
    .map(({ name }) => name);
  for (const name of present) {
    const failure = await failureOf(`SELECT * FROM ${identifier(views, name)}`);
    if (failure)
      problems.add(`the view ${identifier(views, name)} fails: ${failure}. ${REINSTALL}`);
  }
  const columns = await describeColumns(admin);
  const collationOf = (table: string, column: string) =>
    columns.find((each) => each.table === table && each.name === unquoted(column))?.collation;
  const name = `(${QUOTED_NAME})`;
  const lookUps = String.raw`\.${name} tenancy_parent ([^]*?)(?=FROM \x60|$)`;
  for (const { table, name: trigger, body } of catalog.triggers) {
    for (const [parent = '', condition = ''] of trigger.startsWith(TRIGGER_PREFIX)
      ? captures(lookUps, body)
      : []) {
      for (const [theirs = '', own = ''] of captures(
        String.raw`tenancy_parent\.${name} = NEW\.${name}`,
        condition,
      )) {
        if (collationOf(unquoted(parent), theirs) === collationOf(table, own)) continue;
        const failure = await failureOf(
          `SELECT 1 FROM ${parent} parent JOIN ${identifier(table)} child ON parent.${theirs} = child.${own}`,
        );
        if (failure)
          problems.add(
            `the trigger "${trigger}" fails each write to "${table}": ${failure}. ${REINSTALL}`,
          );
      }
    }
  }
  return [...problems];
}
