// Runs migrations and `synchronize` in one placement. Row security is lifted for them and restored
// after them, also when they fail.

import { type DataSource, MigrationExecutor } from 'typeorm';
import type { RowSecurity } from '../engines/administration';
import { TenancyError } from '../errors';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import {
  limitedTo,
  type PinnedAdminSession,
  unlessMissing,
  withAdminSession,
} from './admin-session';
import { confineMigrations } from './migration-guard';

/** The changes to make to a placement's tables. */
export interface Plan {
  migrate?: boolean;
  synchronize?: boolean;
  /** Undo this migration, if it is the last that was applied. */
  revert?: string;
  /** Work on the `@SharedEntity()` tables alone, with `sharedMigrations`. */
  sharedOnly?: boolean;
}

export interface MigrationState {
  pending: string[];
  last: string | undefined;
}

export function hasSharedTables({ isolated, layout, dataSource }: NamedDataSource): boolean {
  return isolated && (layout.shared.size > 0 || dataSource.sharedMigrations.length > 0);
}

function executorFor(admin: PinnedAdminSession, { sharedOnly }: Plan): MigrationExecutor {
  const { layout, placement } = admin;
  const { options, sharedMigrations } = admin.pinned.source.dataSource;
  const pinned = sharedOnly
    ? limitedTo(admin, (entity) => layout.shared.has(entity), {
        migrations: sharedMigrations,
        options: { ...options, migrationsTableName: 'shared_migrations' },
      })
    : limitedTo(admin, (entity) => placement.isolation !== 'schema' || !layout.shared.has(entity));
  const executor = new MigrationExecutor(pinned, admin.runner);
  executor.transaction = options.migrationsTransactionMode ?? 'all';
  return executor;
}

async function stateOf(
  { pinned }: PinnedAdminSession,
  executor: MigrationExecutor,
): Promise<MigrationState> {
  if (pinned.migrations.length === 0) return { pending: [], last: undefined };
  // TypeORM lists the newest first.
  const applied = (await executor.getExecutedMigrations()).map(({ name }) => name);
  const pending = migrationNames(pinned.migrations).filter((name) => !applied.includes(name));
  return { pending, last: applied[0] };
}

/**
 * The migrations' names, in the order in which TypeORM runs them: by the timestamp that ends each.
 */
export function migrationNames(migrations: DataSource['migrations']): string[] {
  return migrations
    .map((migration) => migration.name ?? migration.constructor.name)
    .sort((a, b) => Number(a.slice(-13)) - Number(b.slice(-13)));
}

/** A placement's pending migrations, and its last applied one. It changes nothing. */
export async function migrationState(pinned: Pinned, plan: Plan): Promise<MigrationState> {
  const read = (admin: PinnedAdminSession) => stateOf(admin, executorFor(admin, plan));
  const state = await unlessMissing(pinned, () => withAdminSession(pinned, {}, read));
  const { migrations, sharedMigrations } = pinned.source.dataSource;
  const all = migrationNames(plan.sharedOnly ? sharedMigrations : migrations);
  return state ?? { pending: all, last: undefined };
}

async function refuseOldServer(
  rows: RowSecurity,
  { sql, pinned }: PinnedAdminSession,
): Promise<void> {
  const version = await rows.tooOld(sql);
  if (version === undefined) return;
  throw new TenancyError(
    'ISOLATION_UNSAFE',
    `Row isolation of the data source "${pinned.source.name}" needs ${rows.needs} or later, but its server is ${version}. Upgrade the server, or use the isolation "schema".`,
  );
}

/** Brings one placement up to date. Resolves to the migrations that ran, or were undone. */
export async function applyPlan(admin: PinnedAdminSession, plan: Plan): Promise<string[]> {
  const { pinned, runner, placement } = admin;
  const { engine, dataSource } = pinned.source;
  const rows = placement.isolation === 'row' && !plan.sharedOnly ? engine.rowSecurity : undefined;
  const executor = executorFor(admin, plan);
  if (rows) await refuseOldServer(rows, admin);
  await engine.administration.prepare(admin);

  const state = plan.migrate || plan.revert ? await stateOf(admin, executor) : undefined;
  const undone = plan.revert !== undefined && state?.last === plan.revert ? [plan.revert] : [];
  const migrations = plan.migrate ? (state?.pending ?? []) : undone;
  const changes = migrations.length > 0 || plan.synchronize === true;
  const secure = async (): Promise<void> => {
    await engine.administration.finish(admin, changes);
    if (rows && (changes || !(await rows.isCurrent(admin)))) await rows.install(admin);
  };
  try {
    if (changes) await rows?.open(admin);
    if (migrations.length > 0) {
      const stopGuarding = confineMigrations(admin);
      await (
        plan.revert ? executor.undoLastMigration() : executor.executePendingMigrations()
      ).finally(stopGuarding);
    }
    if (plan.synchronize) await pinned.driver.createSchemaBuilder().build();
    if (!plan.sharedOnly) await dataSource.queryResultCache?.synchronize(runner);
  } catch (error) {
    // With no transaction to undo it, the part that was done must not stay unprotected.
    if (!admin.atomic) await secure().catch(() => undefined);
    throw error;
  }
  await secure();
  return migrations;
}
