// `TenantMigrator`: runs migrations over many tenants. Each placement is migrated once, however
// many tenants share it, and one's failure stops no other.

import { IsBoolean, IsOptional, IsString } from 'class-validator';
import { DEFAULT_SOURCE, outsideContext } from '../context/context';
import type { Coordination } from '../coordination/coordination';
import { describeError, TenancyError } from '../errors';
import type { DataSourceRegistry } from '../sources/data-source-registry';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { problemsOf, throwIfProblems } from '../tenants/validation';
import { unlessMissing } from './admin-session';
import { type MigrationOperation, MigrationProgress } from './migration-progress';
import {
  type MigrationResult,
  MigrationRun,
  type MigrationSelection,
  type RunOptions,
  type RunWatch,
} from './migration-run';
import { pinnedToSource } from './placement-setup';
import type { Provisioner } from './provisioner';
import { hasSharedTables, migrationState } from './schema-changes';
import { type MigrationDiff, schemaDiff } from './schema-diff';

export type { MigrationResult, MigrationSelection };

/** Which tables `TenantMigrator.diff()` compares with the entities. */
export interface DiffOptions {
  /** The tenant's id. Default: the first that has no pending migration. */
  tenant?: string;
  /** The data source's name. Default: `default`. */
  dataSource?: string;
  /** Compare the `@SharedEntity()` tables, for `sharedMigrations`, and not a tenant's. */
  shared?: boolean;
}

class DiffSchema {
  @IsOptional() @IsString() tenant?: unknown;
  @IsOptional() @IsString() dataSource?: unknown;
  @IsOptional() @IsBoolean() shared?: unknown;
}

/**
 * Runs a data source's ordinary TypeORM migrations in every tenant's placement.
 *
 * @example
 * ```ts
 * const results = await migrator.run({ concurrency: 8 });
 * const failed = results.filter(({ status }) => status === 'failed');
 * ```
 */
export class TenantMigrator {
  /** @internal */
  constructor(
    private readonly registry: TenantRegistry,
    private readonly sources: DataSourceRegistry,
    private readonly provisioner: Provisioner,
    private readonly coordination: Coordination,
  ) {}

  /**
   * Runs pending migrations. One failure does not stop the rest, and a second run does what is
   * left.
   */
  async run(options: MigrationSelection & { dryRun?: boolean } = {}): Promise<MigrationResult[]> {
    if (options.dryRun) return this.status(options);
    return this.start('migrate', options).results;
  }

  /** What `run` would do. It changes nothing. */
  async status(options: MigrationSelection = {}): Promise<MigrationResult[]> {
    return this.#run(options).status();
  }

  /**
   * Undoes one migration in each isolated data source: the named one, or else the newest that any
   * selected tenant has. A placement whose last migration is another one is left alone.
   */
  async revert(
    options: MigrationSelection & { migration?: string; dryRun?: boolean } = {},
  ): Promise<MigrationResult[]> {
    return options.dryRun ? this.#run(options).revert() : this.start('revert', options).results;
  }

  /**
   * Like `status`. The placements that it has not read when the signal comes count as failed.
   * @internal
   */
  statusUntil(
    signal: AbortSignal | undefined,
    options: MigrationSelection,
  ): Promise<MigrationResult[]> {
    return this.#run(options, { signal }).status();
  }

  /**
   * Starts a run whose progress any instance can report.
   * @internal
   */
  start(
    type: 'migrate' | 'revert' | 'status',
    options: RunOptions,
  ): { operation: MigrationOperation; results: Promise<MigrationResult[]> } {
    const { history, operations } = this.coordination;
    const operation: MigrationOperation = operations.create(history.author(), type);
    const progress = new MigrationProgress(operation, history, options.tenants !== undefined);
    const run = this.#run(options, { progress, signal: operation.signal });
    return { operation, results: operation.run(() => run[type]()) };
  }

  /**
   * The SQL from an up-to-date tenant's tables to the entities, for a new migration. It names no
   * tenant's schema, and changes nothing. Both lists are empty if the tables match the entities.
   */
  async diff(options: DiffOptions = {}): Promise<MigrationDiff> {
    throwIfProblems(
      'TenantMigrator.diff() was given wrong options',
      problemsOf(DiffSchema, options, 'options'),
    );
    const { tenant, dataSource = DEFAULT_SOURCE, shared: sharedOnly = false } = options;
    const source = this.sources.get(dataSource, 'TenantMigrator.diff()');
    if (sharedOnly && !hasSharedTables(source)) return { up: [], down: [] };
    const tenants = tenant === undefined ? undefined : [tenant];
    const jobs = await this.#run({ tenants, dataSources: [source.name] }).jobs();
    const candidates =
      sharedOnly || !source.isolated
        ? [() => pinnedToSource(source)]
        : jobs
            .filter((job) => !job.sharedOnly)
            .map((job) => async () => (await job.target())?.pinned);
    let reason = 'It has no tenant. Create one';
    for (const candidate of candidates) {
      const pinned = await outsideContext(async () => candidate()).catch((error: unknown) => {
        // Any other tenant will do.
        if (tenant !== undefined) throw error;
        reason = describeError(error).replace(/\.$/, '');
      });
      if (!pinned) continue;
      const { pending, isAhead } = await outsideContext(() =>
        migrationState(pinned, { sharedOnly }),
      );
      const compare = () => unlessMissing(pinned, () => schemaDiff(pinned, { sharedOnly }));
      const diff = pending.length === 0 && !isAhead && (await outsideContext(compare));
      if (diff) return diff;
      reason = isAhead
        ? 'A migration has run there that this build lacks. Build the app again, and check that its migrations option finds every file'
        : `${pending[0] ?? 'Its set-up'} is pending. Run "tenancy migrate"`;
    }
    throw new TenancyError(
      'OPTIONS_INVALID',
      `The data source "${source.name}" has no up-to-date tables to compare with the entities. ${reason}.`,
    );
  }

  /** The SQL that installs row isolation in a data source, for teams that review their DDL. */
  policySql(dataSource: string = DEFAULT_SOURCE): string[] {
    const { engine, placements, layout, isolated } = this.sources.get(
      dataSource,
      'TenantMigrator.policySql()',
    );
    if (isolated && engine.rowSecurity)
      return engine.rowSecurity.statements(placements.sourcePlacement, layout);
    throw new TenancyError(
      'OPTIONS_INVALID',
      `The data source "${dataSource}" cannot have row tenants, so it has no policies.`,
    );
  }

  #run(options: RunOptions, watch: RunWatch = {}): MigrationRun {
    const { registry, sources, provisioner } = this;
    return new MigrationRun({ registry, sources, provisioner }, options, watch);
  }
}
