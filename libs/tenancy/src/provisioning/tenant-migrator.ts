// `TenantMigrator`: runs migrations over many tenants. Each placement is migrated once, however
// many tenants share it, and one's failure stops no other.

import { IsArray, IsBoolean, IsOptional, IsString } from 'class-validator';
import { DEFAULT_SOURCE, outsideContext } from '../context/context';
import { describeError, TenancyError } from '../errors';
import type { DataSourceRegistry } from '../sources/data-source-registry';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { tenantKey } from '../tenants/tenant-id';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { type TenantSnapshot, unknownTenant } from '../tenants/tenant-snapshot';
import { Count, Fits, isFunction, problemsOf, throwIfProblems } from '../tenants/validation';
import { unlessMissing } from './admin-session';
import { inParallel } from './in-parallel';
import { pinnedToSource } from './placement-setup';
import type { Provisioner } from './provisioner';
import { hasSharedTables, migrationNames, migrationState, type Plan } from './schema-changes';
import { type MigrationDiff, schemaDiff } from './schema-diff';

/** Which tenants and data sources to migrate, and how. */
export interface MigrationSelection {
  /** The tenants' ids. Default: all, suspended ones too. */
  tenants?: readonly string[];
  /** The data sources' names. Default: all. */
  dataSources?: readonly string[];
  /**
   * How many placements are migrated at a time. Default: the module's `provisioningConcurrency`.
   */
  concurrency?: number;
  /** Called after each placement. */
  onProgress?: (done: number, total: number) => void;
}

/** Which tables `TenantMigrator.diff()` compares with the entities. */
export interface DiffOptions {
  /** The tenant's id. Default: the first that has no pending migration. */
  tenant?: string;
  /** The data source's name. Default: `default`. */
  dataSource?: string;
  /** Compare the `@SharedEntity()` tables, for `sharedMigrations`, and not a tenant's. */
  shared?: boolean;
}

/** What happened for one tenant in one data source. */
export interface MigrationResult {
  /** `null` for tables that all tenants share. */
  tenantId: string | null;
  /** The data source's name. */
  dataSource: string;
  /** `pending` is what a dry run says for `migrated` or `reverted`. */
  status: 'migrated' | 'current' | 'failed' | 'pending' | 'reverted';
  /** Those that ran, would run, or were undone. */
  migrations: string[];
  /** Why it `failed`. */
  error?: string;
}

/** The options are checked strictly. A misspelt `tenants` or `dryRun` would migrate everyone. */
class SelectionSchema {
  @IsOptional() @IsString({ each: true }) @IsArray() tenants?: unknown;
  @IsOptional() @IsString({ each: true }) @IsArray() dataSources?: unknown;
  @Count(1) concurrency?: unknown;
  @IsOptional() @IsBoolean() dryRun?: unknown;
  @IsOptional() @IsString() migration?: unknown;
  @IsOptional()
  @Fits(isFunction, 'must be a function')
  onProgress?: unknown;
}

class DiffSchema {
  @IsOptional() @IsString() tenant?: unknown;
  @IsOptional() @IsString() dataSource?: unknown;
  @IsOptional() @IsBoolean() shared?: unknown;
}

type Outcome = Omit<MigrationResult, 'tenantId' | 'dataSource'>;

/** One placement, and the tenants that live in it. */
interface Job {
  source: NamedDataSource;
  snapshots: TenantSnapshot[];
  pinned: () => Pinned;
  sharedOnly?: boolean;
}

function outcome(migrations: string[], status: Outcome['status']): Outcome {
  return { status: migrations.length > 0 ? status : 'current', migrations };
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
  ) {}

  /**
   * Runs pending migrations. One failure does not stop the rest, and a second run does what is
   * left.
   */
  async run(options: MigrationSelection & { dryRun?: boolean } = {}): Promise<MigrationResult[]> {
    if (options.dryRun) return this.status(options);
    const jobs = await this.#jobs(options);
    const { outbox } = this.provisioner.placementSetup;
    // A shared data source with no migrations has no job, and may have an outbox.
    for (const source of options.tenants ? [] : this.#sourcesOf(options))
      if (!source.isolated && !jobs.some((job) => job.source === source))
        await outbox?.migrate(pinnedToSource(source));
    return this.#each(jobs, options, async ({ pinned, snapshots, sharedOnly }) => {
      for (const snapshot of snapshots) await this.provisioner.join(snapshot);
      return outcome(
        await this.provisioner.placementSetup.apply(pinned(), { migrate: true, sharedOnly }),
        'migrated',
      );
    });
  }

  /** What `run` would do. It changes nothing. */
  async status(options: MigrationSelection = {}): Promise<MigrationResult[]> {
    return this.#each(await this.#jobs(options), options, async ({ pinned, sharedOnly }) =>
      outcome((await migrationState(pinned(), { sharedOnly })).pending, 'pending'),
    );
  }

  /**
   * Undoes one migration in each isolated data source: the named one, or else the newest that any
   * selected tenant has. A placement whose last migration is another one is left alone.
   */
  async revert(
    options: MigrationSelection & { migration?: string; dryRun?: boolean } = {},
  ): Promise<MigrationResult[]> {
    const { migration, dryRun, tenants, dataSources } = options;
    // Tables that all share are reverted only when asked for by name.
    const jobs = (await this.#jobs(options)).filter(({ snapshots, source, sharedOnly }) =>
      sharedOnly
        ? migration
        : snapshots.length > 0 || migration || (!source.isolated && dataSources),
    );
    const namesIn = ({ source: { dataSource }, sharedOnly }: Job) =>
      migrationNames(sharedOnly ? dataSource.sharedMigrations : dataSource.migrations);
    if (migration !== undefined && !jobs.some((job) => namesIn(job).includes(migration))) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        `No migration is named ${JSON.stringify(migration.slice(0, 200))}. Use its class name.`,
      );
    }
    const lastOf = new Map<Job, string | undefined>();
    await this.#each(jobs, { ...options, onProgress: undefined }, async (job) => {
      lastOf.set(job, (await migrationState(job.pinned(), { sharedOnly: job.sharedOnly })).last);
      return outcome([], 'current');
    });
    const applied = new Set([...lastOf].map(([{ source }, last]) => `${source.name} ${last}`));
    return this.#each(jobs, options, async (job) => {
      const pinned = job.pinned();
      const revert =
        migration ?? namesIn(job).findLast((name) => applied.has(`${job.source.name} ${name}`));
      if (tenants && pinned.placement.isolation === 'row') {
        throw new Error(
          'Row tenants share their tables, so they can only be reverted all together. Name no tenants.',
        );
      }
      const plan: Plan = { revert, sharedOnly: job.sharedOnly };
      const last = lastOf.has(job) ? lastOf.get(job) : (await migrationState(pinned, plan)).last;
      if (revert === undefined || last !== revert) return outcome([], 'current');
      return dryRun
        ? outcome([revert], 'pending')
        : outcome(await this.provisioner.placementSetup.apply(pinned, plan), 'reverted');
    });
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
    const jobs = await this.#jobs({ tenants, dataSources: [source.name] });
    const candidates =
      sharedOnly || !source.isolated
        ? [() => pinnedToSource(source)]
        : jobs.filter((job) => !job.sharedOnly).map((job) => job.pinned);
    let reason = 'It has no tenant. Create one';
    for (const candidate of candidates) {
      const pinned = candidate();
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

  async #jobs(options: MigrationSelection): Promise<Job[]> {
    throwIfProblems(
      'TenantMigrator was given wrong options',
      problemsOf(SelectionSchema, options, 'options'),
    );
    const { tenants } = options;
    const all = (await this.registry.list()).filter(
      ({ tenant }) => tenant.status !== 'provisioning',
    );
    const byKey = new Map(all.map((snapshot) => [snapshot.key, snapshot]));
    const snapshots = [...new Set(tenants?.map(tenantKey) ?? byKey.keys())].map((key) => {
      const snapshot = byKey.get(key);
      if (snapshot) return snapshot;
      throw unknownTenant(key);
    });
    return this.#sourcesOf(options).flatMap((source) => jobsOf(source, snapshots, !tenants));
  }

  #sourcesOf({ dataSources }: MigrationSelection): NamedDataSource[] {
    const { sources } = this;
    return dataSources?.map((name) => sources.get(name, 'TenantMigrator')) ?? sources.all();
  }

  async #each(
    jobs: Job[],
    options: MigrationSelection,
    work: (job: Job) => Promise<Outcome>,
  ): Promise<MigrationResult[]> {
    const { concurrency = this.provisioner.options.concurrency, onProgress } = options;
    let done = 0;
    const resultsOf = async (job: Job): Promise<MigrationResult[]> => {
      const result = await outsideContext(() => work(job)).catch((error: unknown): Outcome => ({
        status: 'failed',
        migrations: [],
        error: describeError(error),
      }));
      onProgress?.(++done, jobs.length);
      const ids = job.snapshots.length > 0 ? job.snapshots.map(({ tenant }) => tenant.id) : [null];
      return ids.map((tenantId) => ({ tenantId, dataSource: job.source.name, ...result }));
    };
    // Shared tables go first, since tenants' tables may refer to them.
    const results: MigrationResult[][] = [];
    for (const job of jobs) if (job.snapshots.length === 0) results.push(await resultsOf(job));
    results.push(
      ...(await inParallel(
        jobs.filter((job) => job.snapshots.length > 0),
        concurrency,
        resultsOf,
      )),
    );
    return results.flat();
  }
}

function jobsOf(source: NamedDataSource, snapshots: TenantSnapshot[], wholeSource: boolean): Job[] {
  const { migrations, sharedMigrations } = source.dataSource;
  const sourcePlacement: Job = { source, snapshots: [], pinned: () => pinnedToSource(source) };
  if (!source.isolated) return migrations.length > 0 && wholeSource ? [sourcePlacement] : [];
  const byPlacement = new Map<string, Job>();
  for (const snapshot of snapshots) {
    let id = snapshot.key;
    try {
      id = source.pinnedFor(snapshot).placement.id;
    } catch {
      // The job fails the same way, and reports it.
    }
    const job = byPlacement.get(id) ?? {
      source,
      snapshots: [],
      pinned: () => source.pinnedFor(snapshot),
    };
    job.snapshots.push(snapshot);
    byPlacement.set(id, job);
  }
  const rowsWithNoTenant =
    source.options.isolation === 'row' &&
    wholeSource &&
    !byPlacement.has(source.placements.sourcePlacement.id);
  return [
    ...(sharedMigrations.length > 0 ? [{ ...sourcePlacement, sharedOnly: true }] : []),
    ...(rowsWithNoTenant ? [sourcePlacement] : []),
    ...byPlacement.values(),
  ];
}
