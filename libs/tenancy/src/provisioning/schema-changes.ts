// Runs migrations and `synchronize` in one placement. Row tenants' tables are protected at each
// commit, and after a failure too.

import { type DataSource, MigrationExecutor, type MigrationInterface } from 'typeorm';
import type { RowSecurity } from '../engines/administration';
import { TenancyError } from '../errors';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import {
  limitedTo,
  type PinnedAdminSession,
  unlessMissing,
  withAdminSession,
} from './admin-session';
import { CheckedRun, isChecked } from './checked-run';
import { newMigrations } from './migration-instances';
import { admitMigration } from './moves-in-the-way';
import { refuseMerging, rowTenantsOf } from './row-revert';
import type { Reading } from './run-record';
import { claimSeededRows, isUnbuilt } from './seeded-rows';
import { withWatchedStatements } from './watched-statements';

/** The changes to make to a placement's tables. */
export interface Plan {
  migrate?: boolean;
  synchronize?: boolean;
  /** Undo this migration, if it is the last that was applied. */
  revert?: string;
  /** Work on the `@SharedEntity()` tables alone, with `sharedMigrations`. */
  sharedOnly?: boolean;
  /** Leave out the migrations that are not among these. */
  only?: readonly string[];
  /** A further migration, whose file is not compiled yet. */
  extra?: MigrationInterface;
}

export interface MigrationState {
  pending: string[];
  last: string | undefined;
  /** A migration has run there that is newer than all of this release's. */
  isAhead?: boolean;
}

export interface Applied {
  /** Those that ran, or were undone. */
  migrations: string[];
  /** The placement has changed, or its last comparison with others has failed. */
  needsComparing: boolean;
  /** Present if it has just been brought to this release's migrations. */
  reading?: Reading | undefined;
}

export function hasSharedTables({ isolated, layout, dataSource }: NamedDataSource): boolean {
  return isolated && (layout.shared.size > 0 || dataSource.sharedMigrations.length > 0);
}

function executorFor(
  admin: PinnedAdminSession,
  { sharedOnly, extra, only }: Plan,
): MigrationExecutor {
  const { layout, placement } = admin;
  const { source } = admin.pinned;
  const { options } = source.dataSource;
  const pinned = sharedOnly
    ? limitedTo(admin, (entity) => layout.shared.has(entity), {
        migrations: newMigrations(source, 'sharedMigrations'),
        options: { ...options, migrationsTableName: 'shared_migrations' },
      })
    : limitedTo(admin, (entity) => placement.isolation !== 'schema' || !layout.shared.has(entity), {
        migrations: newMigrations(source, 'migrations'),
      });
  if (extra) Object.assign(pinned, { migrations: [...pinned.migrations, extra] });
  if (only) {
    const migrations = pinned.migrations.filter((each) =>
      only.includes(String(migrationNames([each]))),
    );
    Object.assign(pinned, { migrations });
  }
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
  const known = migrationNames(pinned.migrations);
  const pending = known.filter((name) => !applied.includes(name));
  const isAhead = applied.some((name) => timeOf(name) > timeOf(known.at(-1) ?? ''));
  return { pending, last: applied[0], isAhead };
}

/** The timestamp that ends a migration's name. */
export function timeOf(migration: string): number {
  return Number(migration.slice(-13));
}

/**
 * The migrations' names, in the order in which TypeORM runs them: by the timestamp that ends each.
 */
export function migrationNames(migrations: DataSource['migrations']): string[] {
  return migrations
    .map((migration) => migration.name ?? migration.constructor.name)
    .sort((a, b) => timeOf(a) - timeOf(b));
}

/** The migrations that have run in a placement, oldest first. */
export async function appliedMigrations(admin: PinnedAdminSession): Promise<string[]> {
  if (admin.pinned.migrations.length === 0) return [];
  const applied = await executorFor(admin, {}).getExecutedMigrations();
  return applied.map(({ name }) => name).reverse();
}

export function migrationStateIn(admin: PinnedAdminSession, plan: Plan): Promise<MigrationState> {
  return stateOf(admin, executorFor(admin, plan));
}

/** A placement's pending migrations, and its last applied one. It changes nothing. */
export async function migrationState(pinned: Pinned, plan: Plan): Promise<MigrationState> {
  const read = (admin: PinnedAdminSession) => migrationStateIn(admin, plan);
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

/** Brings one placement up to date. */
export async function applyPlan(
  admin: PinnedAdminSession,
  plan: Plan,
  warn: (warning: string) => void,
): Promise<Applied> {
  const { pinned, runner, placement } = admin;
  const { engine, dataSource } = pinned.source;
  const rows = placement.isolation === 'row' && !plan.sharedOnly ? engine.rowSecurity : undefined;
  const executor = executorFor(admin, plan);
  if (rows) await refuseOldServer(rows, admin);
  await engine.administration.prepare(admin);
  (await engine.administration.extensionProblems?.(admin))?.forEach(warn);

  const state = plan.migrate || plan.revert ? await stateOf(admin, executor) : undefined;
  const undone = plan.revert !== undefined && state?.last === plan.revert ? [plan.revert] : [];
  const migrations = plan.migrate ? (state?.pending ?? []) : undone;
  if (migrations.length > 0 && !plan.sharedOnly) await admitMigration(admin);
  const changes = migrations.length > 0 || plan.synchronize === true;
  const follower =
    plan.sharedOnly && engine.rowSecurity?.coversSharedTables ? engine.rowSecurity : rows;
  const change = changes ? await follower?.beginChange(admin) : undefined;
  const checked =
    state && !plan.sharedOnly && isChecked(pinned.source)
      ? await CheckedRun.open(admin, state.last === undefined ? 0 : timeOf(state.last))
      : undefined;
  const applied = async () => {
    const { pending } = await stateOf(admin, executor);
    return migrationNames(pinned.migrations).filter((name) => !pending.includes(name));
  };
  const secure = async (): Promise<void> => {
    await engine.administration.finish(admin);
    if (!rows || !change) return rows?.install(admin, state?.isAhead === true);
    await change.finish(undone.length > 0 && (await rowTenantsOf(admin)).length <= 1);
  };
  try {
    if (migrations.length > 0) {
      const isNew = !plan.sharedOnly && state?.last === undefined && (await isUnbuilt(admin));
      const check = rows && plan.revert ? refuseMerging(admin) : undefined;
      const done = pinned.migrations.length - (state?.pending.length ?? 0);
      await checked?.begin({ isRevert: undone.length > 0, done });
      await withWatchedStatements(
        admin,
        {
          rows: change,
          confined: !plan.sharedOnly,
          check,
          beforeCommit: async () => checked?.beforeCommit(),
        },
        async () => {
          await (plan.revert ? executor.undoLastMigration() : executor.executePendingMigrations());
        },
      );
      if (isNew) await claimSeededRows(admin);
    }
    if (plan.synchronize) {
      const build = () => pinned.driver.createSchemaBuilder().build();
      const check = (text: string) =>
        pinned.snapshot && pinned.source.strayTables?.check(pinned.placement, text);
      await withWatchedStatements(admin, { rows: change, confined: false, check }, build);
    }
    if (!plan.sharedOnly) await dataSource.queryResultCache?.synchronize(runner);
  } catch (error) {
    // With no transaction to undo it, the part that was done must not stay unprotected.
    if (admin.atomic) throw error;
    await secure().catch(() => undefined);
    await checked?.end(applied, { hasFailed: true }).catch(() => undefined);
    throw (await checked?.explain(error).catch(() => undefined)) ?? error;
  }
  await secure();
  await checked?.end(applied);
  const needsComparing = checked?.needsComparing === true;
  const isCurrent = needsComparing && plan.migrate && !plan.only && !state?.isAhead;
  return { migrations, needsComparing, reading: isCurrent ? checked.result : undefined };
}
