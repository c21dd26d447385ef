// Finds what would defeat row isolation on MySQL and MariaDB, such as an account that can reach the
// tables past their views, or a missing trigger. It only reads.

import { type CatalogReader, REINSTALL, type Sql } from '../administration';
import type { Placement } from '../endpoint';
import { driverErrorOf } from '../engine';
import type { TenantTable } from '../entity-layout';
import { AppCode } from './app-code';
import {
  callCatalog,
  type Catalog,
  readCatalog,
  readViewsElsewhere,
  routinesIn,
  tablesIn,
  type View,
} from './catalog';
import { viewDatabase } from './names';
import { identifier } from './quoting';
import { rowObjects, TRIGGER_PREFIX } from './row-views';
import { isSame, tokensOf } from './sql-tokens';

const DENIED = [1044, 1142, 1143];

export async function roleProblems(runtime: CatalogReader): Promise<string[]> {
  const { sql, placement, layout } = runtime;
  const [{ account } = { account: '' }] = await sql<{ account: string }>(
    'SELECT CURRENT_USER() AS account',
  );
  const fix = `Put an account with no rights on ${identifier(placement.database)} in url, and one with them in adminUrl`;
  // The catalog lists only the tables on which the account has some privilege.
  const visible = await tablesIn(runtime, placement.database);
  const shared = new Set([
    ...[...layout.shared].map(({ tableName }) => tableName),
    ...layout.lookupTables,
  ]);
  const guarded = rowObjects(placement, layout).filter(({ table }) => !shared.has(table));
  const table = guarded.find((object) => visible.has(object.table))?.table;
  if (table) return [`the account ${account} can reach the table "${table}" past its view. ${fix}`];
  // Probe a table that does not exist. With a privilege on the whole database, the error is "no
  // such table" and not "denied", so this works before any table is created.
  const errno = await sql(`SELECT 1 FROM ${identifier(placement.database, 'tenancy_probe')}`).then(
    () => 0,
    (error: unknown) => driverErrorOf(error).errno ?? 0,
  );
  return DENIED.includes(errno)
    ? []
    : [`the account ${account} can read all of the database, past the views. ${fix}`];
}

/**
 * Whether a view is limited to one tenant. The server rewrites definitions, so this checks only the
 * shape: one condition, on the tenant.
 */
export function isScoped({ definition, checked }: View): boolean {
  const code = definition.replace(/`[^`]*`/g, (name) => (name === '`tenancy_tenant`' ? name : '_'));
  return checked && / where .*tenancy_tenant/i.test(code) && !/ (?:or|union) /i.test(code);
}

/** The views that expose every tenant's rows, directly or through another view. */
function bypassingViews(views: View[], tables: string[]): View[] {
  const found = new Set<View>();
  const exposed = [...tables];
  for (const source of exposed) {
    for (const view of views) {
      if (found.has(view) || !view.definition.includes(source) || isScoped(view)) continue;
      found.add(view);
      exposed.push(identifier(view.database, view.name));
    }
  }
  return [...found];
}

/**
 * The first event for which a table lacks its trigger. It compares what a trigger checks, not its
 * full name, because a newer release of the app may have installed it.
 */
function missingTrigger(
  { triggers }: Catalog,
  { database }: Placement,
  name: string,
  table: TenantTable | undefined,
): string | undefined {
  const parents = table?.references.map((reference) => identifier(database, reference.table)) ?? [];
  return ['insert', 'update', 'delete'].find(
    (event) =>
      !triggers.some(
        (trigger) =>
          trigger.table === name &&
          trigger.name.startsWith(`${TRIGGER_PREFIX}${event}_`) &&
          (event === 'delete' || parents.every((parent) => trigger.body.includes(parent))),
      ),
  );
}

/** The views of other databases that the runtime account may use, and all whose definition is known. */
async function viewsElsewhere(runtime: CatalogReader, admin: CatalogReader) {
  const usable = await readViewsElsewhere(runtime);
  // The admin account may be out of reach on purpose.
  const ofAdmin = usable.length > 0 ? await readViewsElsewhere(admin).catch(() => []) : [];
  return { usable, all: [...usable, ...ofAdmin] };
}

export function lookupProblems({ layout }: CatalogReader, code: AppCode): string[] {
  return layout.lookupTables
    .filter((name) => code.holdsTenants(name))
    .map(
      (name) =>
        `the table "${name}" holds tenants' rows, but is in lookupTables. Take it out, and map it to an entity`,
    );
}

/** The routines that run as their definer on the tables themselves, and that row tenants can call. */
async function routineProblems(runtime: CatalogReader, catalog: Catalog, code: AppCode) {
  const { database } = runtime.placement;
  const viewsAt = viewDatabase(database);
  const own = catalog.routines.filter((each) => each.database === database);
  const granted = own.length > 0 ? await routinesIn(runtime.sql, database) : [];
  const callers = [
    ...catalog.views.map((view) => ({ ...view, body: view.definition })),
    ...catalog.routines,
  ].filter(
    (each) => each.database === viewsAt && each.isDefiner && !each.name.startsWith('tenancy_'),
  );
  const namedInFull = (body: string) =>
    tokensOf(body, 'listed').flatMap(({ parts: [first, name] }) =>
      name && isSame(first, database) ? name : [],
    );
  const called = own.length > 0 ? callers.flatMap(({ body }) => namedInFull(body)) : [];
  const ofOwn = own.flatMap(({ name, type, body, isDefiner }) => {
    const isUsable =
      (isDefiner && granted.includes(name)) || called.some((each) => isSame(each, name));
    const reach = isUsable && body && code.reachOf(body);
    return reach
      ? `the ${type.toLowerCase()} ${identifier(database, name)} ${reach}. Call it by its name alone, and revoke it from the runtime account`
      : [];
  });
  const ofViewDatabase = callers.flatMap(({ name, body, ...caller }) => {
    const table = 'type' in caller && namedInFull(body).find((each) => code.holdsTenants(each));
    return table
      ? `the routine ${identifier(viewsAt, name)} uses every tenant's rows of "${table}". Make it SQL SECURITY INVOKER`
      : [];
  });
  return [...ofOwn, ...ofViewDatabase];
}

export async function tableProblems(runtime: CatalogReader, asAdmin: Sql): Promise<string[]> {
  const { placement, layout } = runtime;
  const admin = { ...runtime, sql: asAdmin };
  const { database } = placement;
  const viewsAt = viewDatabase(database);
  // Until something is installed, only the admin can tell whether there are tables.
  const catalog = (await callCatalog(runtime)) ?? (await readCatalog(admin));
  const views = catalog.views.filter((view) => view.database === viewsAt);
  if (views.length > 0 && catalog.columns.size === 0) {
    return [
      `the views in ${identifier(viewsAt)} cannot be checked. Grant the runtime account EXECUTE on that database, after applying TenantMigrator.policySql()`,
    ];
  }
  const present = new Map(layout.tablesPresentIn(catalog.columns).map((t) => [t.name, t]));
  const guarded = rowObjects(placement, layout)
    .filter(({ table, triggers }) => triggers.size > 0 && catalog.columns.has(table))
    .map(({ table }) => table);
  const ofTables = guarded.flatMap((name) => {
    if (!present.has(name) && !layout.libraryTables.some((table) => table.name === name)) {
      return `the table "${name}" lacks a column that says whose its rows are. Add it in a migration`;
    }
    if (!views.some((view) => view.name === name)) {
      return `the table "${name}" has no tenant view in ${identifier(viewsAt)}. ${REINSTALL}`;
    }
    const event = missingTrigger(catalog, placement, name, present.get(name));
    return event ? `the table "${name}" has no current ${event} trigger. ${REINSTALL}` : [];
  });
  const { usable, all } = await viewsElsewhere(runtime, admin);
  const bypassing = bypassingViews(
    [...catalog.views, ...all],
    guarded.map((name) => identifier(database, name)),
  );
  const ofViews = bypassing
    .filter((view) => view.database === viewsAt)
    .map(
      ({ name }) =>
        `the view ${identifier(viewsAt, name)} is not limited to one tenant. ${guarded.includes(name) ? REINSTALL : 'Have it read the other views of that database, or drop it'}`,
    );
  // A shared view entity is meant to show the same to every tenant.
  const granted = [...(await tablesIn(runtime, database))]
    .filter((name) => ![...layout.shared].some(({ tableName }) => tableName === name))
    .map((name) => ({ database, name }));
  const ofOthers = [...granted, ...usable]
    .filter((view) =>
      bypassing.some((each) => each.database === view.database && each.name === view.name),
    )
    .map(
      (view) =>
        `the view ${identifier(view.database, view.name)} shows every tenant's rows. Revoke it from the runtime account`,
    );
  const code = new AppCode(runtime, catalog);
  const ofCode = [...code.triggerProblems(), ...(await routineProblems(runtime, catalog, code))];
  return [...ofTables, ...ofViews, ...ofOthers, ...ofCode, ...lookupProblems(runtime, code)];
}
