import { type DataSource, MigrationExecutor } from 'typeorm';
import type { RowSecurity } from '../engines/engine';
import { TenancyError } from '../errors';
import type { PinnedDataSource } from '../typeorm/routed-data-source';
import type { Source } from '../sources/named-data-source';
import { keepMigrationsInPlace } from './migration-guard';
import { type AdminSite, narrowed, unlessMissing, visit } from './admin-session';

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

export function hasSharedTables({ isolated, layout, dataSource }: Source): boolean {
  return isolated && (layout.shared.size > 0 || dataSource.sharedMigrations.length > 0);
}

function executorFor(site: AdminSite, { sharedOnly }: Plan): MigrationExecutor {
  const { layout, location } = site;
  const { options, sharedMigrations } = site.view.source.dataSource;
  const view = sharedOnly
    ? narrowed(site, (entity) => layout.shared.has(entity), {
        migrations: sharedMigrations,
        options: { ...options, migrationsTableName: 'shared_migrations' },
      })
    : narrowed(site, (entity) => location.isolation !== 'schema' || !layout.shared.has(entity));
  const executor = new MigrationExecutor(view, site.runner);
  executor.transaction = options.migrationsTransactionMode ?? 'all';
  return executor;
}

async function stateOf({ view }: AdminSite, executor: MigrationExecutor): Promise<MigrationState> {
  if (view.migrations.length === 0) return { pending: [], last: undefined };
  // Newest first.
  const applied = (await executor.getExecutedMigrations()).map(({ name }) => name);
  const pending = migrationNames(view.migrations).filter((name) => !applied.includes(name));
  return { pending, last: applied[0] };
}

/** In the order in which TypeORM runs them: by the timestamp that ends each name. */
export function migrationNames(migrations: DataSource['migrations']): string[] {
  return migrations
    .map((migration) => migration.name ?? migration.constructor.name)
    .sort((a, b) => Number(a.slice(-13)) - Number(b.slice(-13)));
}

/** Changes nothing. */
export async function migrationState(view: PinnedDataSource, plan: Plan): Promise<MigrationState> {
  const read = (site: AdminSite) => stateOf(site, executorFor(site, plan));
  const state = await unlessMissing(view, () => visit(view, {}, read));
  const { migrations, sharedMigrations } = view.source.dataSource;
  const all = migrationNames(plan.sharedOnly ? sharedMigrations : migrations);
  return state ?? { pending: all, last: undefined };
}

async function refuseOldServer(rows: RowSecurity, { sql, view }: AdminSite): Promise<void> {
  const version = await rows.tooOld(sql);
  if (version === undefined) return;
  throw new TenancyError(
    'ISOLATION_UNSAFE',
    `Row isolation of the data source "${view.source.name}" needs ${rows.needs} or later, but its server is ${version}. Upgrade the server, or use the isolation "schema".`,
  );
}

/** Brings one place up to date. Resolves to the migrations that ran, or were undone. */
export async function applyPlan(site: AdminSite, plan: Plan): Promise<string[]> {
  const { view, runner, location } = site;
  const { engine, dataSource } = view.source;
  const rows = location.isolation === 'row' && !plan.sharedOnly ? engine.rowSecurity : undefined;
  const executor = executorFor(site, plan);
  if (rows) await refuseOldServer(rows, site);
  await engine.administration.prepare(site);

  const state = plan.migrate || plan.revert ? await stateOf(site, executor) : undefined;
  const undone = plan.revert !== undefined && state?.last === plan.revert ? [plan.revert] : [];
  const migrations = plan.migrate ? (state?.pending ?? []) : undone;
  const changes = migrations.length > 0 || plan.synchronize === true;
  const secure = async (): Promise<void> => {
    await engine.administration.finish(site, changes);
    if (rows && (changes || !(await rows.isCurrent(site)))) await rows.install(site);
  };
  try {
    if (changes) await rows?.open(site);
    if (migrations.length > 0) {
      const stopGuarding = keepMigrationsInPlace(site);
      await (
        plan.revert ? executor.undoLastMigration() : executor.executePendingMigrations()
      ).finally(stopGuarding);
    }
    if (plan.synchronize) await view.driver.createSchemaBuilder().build();
    if (!plan.sharedOnly) await dataSource.queryResultCache?.synchronize(runner);
  } catch (error) {
    // With no transaction to undo it, the part that was done must not stay unprotected.
    if (!site.atomic) await secure().catch(() => undefined);
    throw error;
  }
  await secure();
  return migrations;
}
