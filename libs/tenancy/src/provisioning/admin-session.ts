import { existsSync } from 'node:fs';
import type { EntityMetadata, QueryRunner } from 'typeorm';
import type { Binding, Endpoint, Location, Site, Sql } from '../engines/engine';
import type { PoolRole } from '../pools/pool';
import { ConnectionSession } from '../sessions/connection-session';
import type { PinnedDataSource } from '../typeorm/routed-data-source';
import type { Source } from '../sources/named-data-source';

/** A site, with a DataSource whose every statement goes through the site's one connection. */
export interface AdminSite extends Site {
  readonly view: PinnedDataSource;
  /** This visit made the database. */
  readonly databaseIsNew: boolean;
}

export interface Visit {
  /** Make the database if it is missing. */
  create?: boolean;
  /** Keep other processes out, and use one transaction if the engine and the migrations allow. */
  exclusive?: boolean;
}

interface Connecting {
  endpoint: Endpoint;
  role: PoolRole;
  binding?: Binding;
}

function sqlOn(runner: QueryRunner): Sql {
  return async <Row>(text: string, parameters?: unknown[]) =>
    text === '' ? [] : ((await runner.query(text, parameters)) as Row[]);
}

/** Lends one connection, whatever the tenant's state and the caller's route. */
export async function connected<T>(
  pinned: PinnedDataSource,
  { endpoint, role, binding = {} }: Connecting,
  work: (sql: Sql, runner: QueryRunner, view: PinnedDataSource) => Promise<T>,
): Promise<T> {
  const { source, place, entry } = pinned;
  const view = source.dataSource.pinTo(place, entry);
  const direct = { endpoint, role, access: { binding, readOnly: false, owner: '' } };
  const session = new ConnectionSession(view, {
    route: undefined,
    readOnly: false,
    replica: false,
    direct,
  });
  // An idle connection to each tenant's database would only crowd the server.
  session.loan.discard = endpoint.tenant !== undefined && !source.engine.embedded;
  const runner = view.newRunner(view, session);
  const release = runner.release.bind(runner);
  runner.release = () => Promise.resolve();
  Object.assign(view, { createQueryRunner: () => runner, queryResultCache: undefined });
  try {
    await runner.connect();
    return await work(sqlOn(runner), runner, view);
  } finally {
    await release();
  }
}

/** The tables of row tenants are one place, which no one of them owns. */
export function unowned(pinned: PinnedDataSource): PinnedDataSource {
  const { source, place } = pinned;
  if (place.isolation !== 'row' || !pinned.entry) return pinned;
  return source.dataSource.pinTo({ ...place, tenantId: undefined });
}

export function isMissingDatabase({ engine }: Source, error: unknown): boolean {
  return engine.classify(error) === 'noDatabase';
}

/** Resolves to nothing if the place's database is not there. */
export async function unlessMissing<T>(
  { source, place: { database = ':memory:' } }: PinnedDataSource,
  work: () => Promise<T>,
): Promise<T | undefined> {
  // Opening an embedded database would make its file.
  if (source.engine.embedded && database !== ':memory:' && !existsSync(database)) return undefined;
  try {
    return await work();
  } catch (error) {
    if (isMissingDatabase(source, error)) return undefined;
    throw error;
  }
}

/** The same server and role in a maintenance database, which is no tenant's. */
function outsideEndpoint(
  source: Source,
  endpoint: Endpoint,
  database: string | undefined,
): Endpoint {
  return { ...source.placements.endpoints.variant(endpoint, 'admin', database), tenant: undefined };
}

/** Works on a database from outside it. */
export async function fromOutside<T>(
  pinned: PinnedDataSource,
  work: (runner: QueryRunner) => Promise<T>,
): Promise<T> {
  const { source, place } = pinned;
  let missing: unknown;
  for (const database of source.engine.administration.maintenanceDatabases(
    place.maintenanceDatabase,
  )) {
    const endpoint = outsideEndpoint(source, place.admin, database);
    try {
      return await connected(pinned, { endpoint, role: 'admin' }, (_sql, runner) => work(runner));
    } catch (error) {
      if (!isMissingDatabase(source, error)) throw error;
      missing = error;
    }
  }
  throw missing;
}

const accounts = new WeakMap<Endpoint, string | undefined>();

async function roleOf(
  pinned: PinnedDataSource,
  endpoint: Endpoint | undefined,
): Promise<string | undefined> {
  const { source, place } = pinned;
  if (!endpoint || endpoint.options.username === place.admin.options.username) return undefined;
  if (!accounts.has(endpoint)) {
    const [database] = source.engine.administration.maintenanceDatabases(place.maintenanceDatabase);
    const outside = outsideEndpoint(source, endpoint, database);
    const ask: Sql = (text) =>
      connected(pinned, { endpoint: outside, role: 'admin' }, (sql) => sql(text));
    accounts.set(endpoint, await source.engine.administration.roleOf(endpoint, ask));
  }
  return accounts.get(endpoint);
}

/** Works in a place as its admin. One connection holds the lock and does the work. */
export async function visit<T>(
  target: PinnedDataSource,
  how: Visit,
  work: (site: AdminSite) => Promise<T>,
): Promise<T> {
  const pinned = unowned(target);
  const { source, place } = pinned;
  const { engine, layout, options } = source;
  await source.learn(place.primary);
  const runtimeRole = await roleOf(pinned, place.primary);
  const reportingRole =
    place.id === source.placements.home.id
      ? await roleOf(pinned, source.placements.reporting)
      : undefined;
  const oneTransaction = (options.migrationsTransactionMode ?? 'all') === 'all';
  const atomic = how.exclusive === true && engine.administration.transactionalDdl && oneTransaction;
  const location: Location = place;
  const connecting = {
    endpoint: place.admin,
    role: 'admin' as const,
    binding: engine.binding(place, { admin: true }),
  };
  let reached = false;
  const enter = (databaseIsNew: boolean) =>
    connected(pinned, connecting, async (sql, runner, view) => {
      reached = true;
      const site = {
        sql,
        runner,
        view,
        location,
        layout,
        runtimeRole,
        reportingRole,
        atomic,
        databaseIsNew,
      };
      // Whatever the source's default is: what was committed during the wait for the lock must show.
      if (atomic) await runner.startTransaction('READ COMMITTED');
      if (how.exclusive) await engine.administration.lock(site);
      const result = await work(site);
      if (atomic && runner.isTransactionActive) await runner.commitTransaction();
      return result;
    });
  try {
    return await enter(false);
  } catch (error) {
    const { database } = place;
    if (reached || !how.create || !database || !isMissingDatabase(source, error)) throw error;
    return enter(
      await fromOutside(pinned, (runner) => engine.administration.createDatabase(runner, database)),
    );
  }
}

/** The site's DataSource, as if it had only some of the entities, or other migrations. */
export function narrowed(
  { view }: AdminSite,
  keep: (entity: EntityMetadata) => boolean,
  overrides: object = {},
): PinnedDataSource {
  // In place, because the site's runner and driver point at this very view.
  const entityMetadatas = view.source.dataSource.entityMetadatas.filter(keep);
  return Object.assign(view, { entityMetadatas, ...overrides });
}
