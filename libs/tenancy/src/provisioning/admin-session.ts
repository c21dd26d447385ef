// Gives provisioning a connection as the admin role. The same connection holds a placement's lock
// and does the work, so the lock cannot be lost while the work goes on.

import type { EntityMetadata, QueryRunner } from 'typeorm';
import type { AdminSession } from '../engines/administration';
import type { Endpoint } from '../engines/endpoint';
import type { Encoding } from '../engines/inventory';
import { TenancyError } from '../errors';
import type { DirectSession } from '../sessions/direct-session';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import type { RoutedQueryRunner } from '../typeorm/routed-query-runner';
import { withDirectSession } from './direct-session';
import { granteeOf, sqlAs } from './roles';
import { followSearchPath } from './search-paths';

/** An admin session, with a pinned data source whose every statement goes through it. */
export interface PinnedAdminSession extends AdminSession {
  readonly pinned: Pinned;
  /** This session created the database. */
  readonly databaseIsNew: boolean;
}

export interface AdminSessionOptions {
  /** Make the database if it is missing. */
  create?: boolean;
  /** The character set and collation to make it with. Default: those of the data source's own. */
  encoding?: Encoding;
  /** Keep other processes out, and use one transaction if the engine and the migrations allow. */
  exclusive?: boolean;
  /** Do not ask for the runtime role, which may not exist yet. Nothing is granted then. */
  alone?: boolean;
}

/** The placement of all row tenants, in place of one row tenant's. They share their tables. */
export function withoutRowTenant(target: Pinned): Pinned {
  const { source, placement } = target;
  if (placement.isolation !== 'row' || !target.snapshot) return target;
  return source.pinTo({ ...placement, tenantId: undefined });
}

export function isMissingDatabase({ engine }: NamedDataSource, error: unknown): boolean {
  return engine.classify(error) === 'noDatabase';
}

/** Runs `work`, and resolves to nothing if the placement's database does not exist. */
export async function unlessMissing<T>(
  { source, placement }: Pinned,
  work: () => Promise<T>,
): Promise<T | undefined> {
  if (source.engine.administration.isMissing?.(placement.database)) return undefined;
  try {
    return await work();
  } catch (error) {
    if (isMissingDatabase(source, error)) return undefined;
    throw error;
  }
}

/** The same server and role in a maintenance database, which is no tenant's. */
function outsideEndpoint(
  source: NamedDataSource,
  endpoint: Endpoint,
  database: string | undefined,
): Endpoint {
  return { ...source.placements.endpoints.variant(endpoint, 'admin', database), tenant: undefined };
}

/**
 * Runs `work` in another database on the same server, as CREATE and DROP DATABASE need.
 * @param login The endpoint whose login it uses, if not the admin's.
 */
export async function withMaintenanceSession<T>(
  target: Pinned,
  work: (runner: QueryRunner) => Promise<T>,
  login = target.placement.admin,
): Promise<T> {
  const { source, placement } = target;
  let missing: unknown;
  for (const database of source.engine.administration.maintenanceDatabases(
    placement.maintenanceDatabase,
  )) {
    const endpoint = outsideEndpoint(source, login, database);
    try {
      return await withDirectSession(target, { endpoint, role: 'admin' }, (_sql, runner) =>
        work(runner),
      );
    } catch (error) {
      if (!isMissingDatabase(source, error)) throw error;
      missing = error;
    }
  }
  throw missing;
}

async function encodingOfSource({ source }: Pinned): Promise<Encoding | undefined> {
  const { sourcePlacement } = source.placements;
  const { database, admin } = sourcePlacement;
  const sql = sqlAs(source.pinTo(sourcePlacement), admin);
  return database ? source.engine.administration.encodingOf?.(sql, database) : undefined;
}

/** Whether the runtime role stands in for the admin role, and the server has refused it that work. */
export function lacksAdmin({ source: { engine }, placement }: Pinned, error: unknown): boolean {
  const isOneLogin = placement.admin.options.username === placement.primary.options.username;
  return isOneLogin && engine.administration.isDenied?.(error) === true;
}

function needsAdminUrl({ source, placement }: Pinned, cause: unknown): TenancyError {
  return new TenancyError(
    'OPTIONS_INVALID',
    `The role in the url of the data source "${source.name}" has no rights on the database "${placement.database}", which this needs. Set adminUrl, or do it on an instance that has one.`,
    { cause },
  );
}

/** Runs `work` in a placement, as its admin role. */
export async function withAdminSession<T>(
  given: Pinned,
  how: AdminSessionOptions,
  work: (admin: PinnedAdminSession) => Promise<T>,
): Promise<T> {
  const target = withoutRowTenant(given);
  const { source, placement } = target;
  const { engine, layout, options } = source;
  await source.detectServerVersion(how.alone ? placement.admin : placement.primary);
  const oneTransaction = (options.migrationsTransactionMode ?? 'all') === 'all';
  const atomic = how.exclusive === true && engine.administration.transactionalDdl && oneTransaction;

  let reached = false;
  const enter = async (databaseIsNew: boolean) => {
    await followSearchPath(target, { asAdmin: true });
    const { sourcePlacement, reporting } = source.placements;
    const reports = placement.id === sourcePlacement.id && !how.alone;
    const runtimeRole = how.alone ? undefined : await granteeOf(target, placement.primary);
    const reportingRole = reports ? await granteeOf(target, reporting) : undefined;
    const access = {
      endpoint: placement.admin,
      role: 'admin' as const,
      settings: {
        ...engine.bindingSettings(placement, { admin: true }),
        ...engine.administration.settings,
      },
    };
    return withDirectSession(target, access, async (sql, runner, pinned) => {
      reached = true;
      // Two logins may be one role.
      const adminRole = runtimeRole && (await engine.administration.roleOf(sql));
      const admin = {
        sql,
        runner,
        pinned,
        placement,
        layout,
        ignoresCase: (await engine.administration.ignoresCase?.(sql)) === true,
        sourceSchema: sourcePlacement.schema,
        runtimeRole: runtimeRole === adminRole ? undefined : runtimeRole,
        reportingRole,
        atomic,
        databaseIsNew,
      };
      engine.administration.adaptRunner?.(admin);
      // The level is stated, so that what was committed during the wait for the lock is visible.
      if (atomic) await runner.startTransaction('READ COMMITTED');
      if (how.exclusive) await engine.administration.lock(admin);
      const result = await work(admin);
      if (atomic && runner.isTransactionActive) await runner.commitTransaction();
      return result;
    });
  };
  try {
    return await enter(false);
  } catch (error) {
    const { database } = placement;
    if (!reached && lacksAdmin(target, error)) throw needsAdminUrl(target, error);
    if (reached || !how.create || !database || !isMissingDatabase(source, error)) throw error;
    const encoding = how.encoding ?? (await encodingOfSource(target));
    return enter(
      await withMaintenanceSession(target, (runner) =>
        engine.administration.createDatabase(runner, database, encoding),
      ),
    );
  }
}

/** Keeps the placement's lock past a commit that a migration makes by itself. */
export async function keepLock(admin: PinnedAdminSession): Promise<void> {
  if (!admin.atomic || admin.hasCommitted) return;
  admin.hasCommitted = true;
  // A pooler would leave the lock on a backend that it gives to others.
  if (((admin.runner as RoutedQueryRunner).session as DirectSession).isBehindPooler) return;
  await admin.pinned.source.engine.administration.lock({ ...admin, atomic: false });
}

/** Changes the session's data source to have only some of the entities, or other migrations. */
export function limitedTo(
  { pinned }: PinnedAdminSession,
  keep: (entity: EntityMetadata) => boolean,
  overrides: object = {},
): Pinned {
  // The object itself is changed, because the session's runner and driver point at it.
  const entityMetadatas = pinned.source.dataSource.entityMetadatas.filter(keep);
  return Object.assign(pinned, { entityMetadatas, ...overrides });
}
