// One call of `TenantMigrator`: it migrates, reverts or reads each selected placement. One's failure
// stops no other.

import { IsArray, IsBoolean, IsOptional, IsString } from 'class-validator';
import { outsideContext } from '../context/context';
import { describeError, shownError, TenancyError } from '../errors';
import type { DataSourceRegistry } from '../sources/data-source-registry';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { Count, Fits, isFunction, problemsOf, throwIfProblems } from '../tenants/validation';
import { driftError } from './drift-check';
import { inParallel } from './in-parallel';
import { type Job, migrationJobs, type Target } from './migration-jobs';
import type { MigrationProgress } from './migration-progress';
import { pinnedToSource } from './placement-setup';
import type { Provisioner } from './provisioner';
import { RunComparison } from './run-comparison';
import { migrationNames, migrationState, type Plan } from './schema-changes';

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

export type RunOptions = MigrationSelection & { migration?: string; dryRun?: boolean };

export interface RunWatch {
  progress?: MigrationProgress;
  /** Once it is sent, no further placement is begun. */
  signal?: AbortSignal;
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

type Outcome = Omit<MigrationResult, 'tenantId' | 'dataSource'>;
type Work = (target: Target, job: Job) => Promise<Outcome>;

function outcome(migrations: string[], status: Outcome['status']): Outcome {
  return { status: migrations.length > 0 ? status : 'current', migrations };
}

function failure(error: unknown): Outcome {
  return { status: 'failed', migrations: [], error: describeError(error) };
}

function namesIn({ source: { dataSource }, sharedOnly }: Job): string[] {
  return migrationNames(sharedOnly ? dataSource.sharedMigrations : dataSource.migrations);
}

export class MigrationRun {
  /** Throws if the options are wrong. */
  constructor(
    private readonly parts: {
      registry: TenantRegistry;
      sources: DataSourceRegistry;
      provisioner: Provisioner;
    },
    private readonly options: RunOptions,
    private readonly watch: RunWatch,
  ) {
    throwIfProblems(
      'TenantMigrator was given wrong options',
      problemsOf(SelectionSchema, options, 'options'),
    );
  }

  jobs(): Promise<Job[]> {
    const { registry, provisioner } = this.parts;
    const selection = { tenants: this.options.tenants, service: provisioner.options.service };
    return outsideContext(() => migrationJobs(registry, this.#sources(), selection));
  }

  async migrate(): Promise<MigrationResult[]> {
    const { provisioner } = this.parts;
    const jobs = await this.jobs();
    const { placementSetup } = provisioner;
    // A shared data source with no migrations has no job, and may have an outbox.
    for (const source of this.options.tenants ? [] : this.#sources())
      if (!source.isolated && !jobs.some((job) => job.source === source))
        await placementSetup.outbox?.migrate(pinnedToSource(source));
    this.watch.progress?.begin(jobs.length);
    const comparison = new RunComparison();
    const migrated = new Map<Job, Pinned>();
    const migrate: Work = async ({ pinned, newcomers }, job) => {
      const { sharedOnly } = job;
      for (const snapshot of newcomers) await provisioner.join(snapshot);
      const { migrations, reading } = await placementSetup.apply(pinned, {
        migrate: true,
        sharedOnly,
      });
      if (!sharedOnly) {
        await comparison.add(pinned, reading);
        migrated.set(job, pinned);
      }
      return outcome(migrations, 'migrated');
    };
    return this.#each(jobs, migrate, async (outcomes) => {
      if (this.options.tenants) await comparison.addOthers();
      for (const source of this.#sources()) placementSetup.drift.forget(source);
      for (const [job, pinned] of migrated) {
        try {
          const verdict = await comparison.verdictOn(pinned);
          placementSetup.compared(pinned, !verdict?.isNew);
          if (verdict?.problem) throw driftError(pinned, verdict.problem);
        } catch (error) {
          const { status, migrations } = outcomes.get(job) as Outcome;
          this.watch.progress?.fail(job, status, shownError(error));
          outcomes.set(job, { ...failure(error), migrations });
        }
      }
    });
  }

  async status(): Promise<MigrationResult[]> {
    const jobs = await this.jobs();
    this.watch.progress?.begin(jobs.length);
    return this.#each(jobs, async ({ pinned }, { sharedOnly }) =>
      outcome((await migrationState(pinned, { sharedOnly })).pending, 'pending'),
    );
  }

  async revert(): Promise<MigrationResult[]> {
    const { migration, dryRun, tenants, dataSources } = this.options;
    // Tables that all share are reverted only when asked for by name.
    const jobs = (await this.jobs()).filter(({ tenantIds, source, sharedOnly }) =>
      sharedOnly
        ? migration
        : tenantIds.length > 0 || migration || (!source.isolated && dataSources),
    );
    if (migration !== undefined && !jobs.some((job) => namesIn(job).includes(migration))) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        `No migration is named ${JSON.stringify(migration.slice(0, 200))}. Use its class name.`,
      );
    }
    this.watch.progress?.begin(jobs.length);
    const lastOf = await this.#lastMigrations(jobs);
    const applied = new Set([...lastOf].map(([{ source }, last]) => `${source.name} ${last}`));
    return this.#each(jobs, async ({ pinned }, job) => {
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
        : outcome(
            (await this.parts.provisioner.placementSetup.apply(pinned, plan)).migrations,
            'reverted',
          );
    });
  }

  /** Each placement's last migration. One that cannot be read is left out. */
  async #lastMigrations(jobs: Job[]): Promise<Map<Job, string | undefined>> {
    const lastOf = new Map<Job, string | undefined>();
    const read = async (job: Job) => {
      const target = this.watch.signal?.aborted ? undefined : await job.target();
      const plan = { sharedOnly: job.sharedOnly };
      if (target) lastOf.set(job, (await migrationState(target.pinned, plan)).last);
    };
    await this.#inOrder(jobs, (job) => outsideContext(() => read(job)).catch(() => undefined));
    return lastOf;
  }

  /** @param review Called once all jobs are done. It may change their outcomes. */
  async #each(
    jobs: Job[],
    work: Work,
    review?: (outcomes: Map<Job, Outcome>) => Promise<void>,
  ): Promise<MigrationResult[]> {
    let done = 0;
    const outcomes = new Map(
      await this.#inOrder(jobs, async (job) => {
        const result = await outsideContext(() => this.#outcomeOf(job, work));
        this.options.onProgress?.(++done, jobs.length);
        return [job, result] as const;
      }),
    );
    await outsideContext(async () => review?.(outcomes));
    this.watch.progress?.end();
    return [...outcomes].flatMap(([{ tenantIds, source }, result]) => {
      const ids = tenantIds.length > 0 ? tenantIds : [null];
      return ids.map((tenantId) => ({ tenantId, dataSource: source.name, ...result }));
    });
  }

  async #outcomeOf(job: Job, work: Work): Promise<Outcome> {
    const { progress, signal } = this.watch;
    if (signal?.aborted) return failure(signal.reason);
    try {
      const target = await job.target();
      const result = target ? await work(target, job) : outcome([], 'current');
      await progress?.add(job, result.status, result.migrations);
      return result;
    } catch (error) {
      await progress?.add(job, 'failed', [], shownError(error));
      return failure(error);
    }
  }

  /** Shared tables go first, since tenants' tables may refer to them. */
  async #inOrder<T>(jobs: Job[], work: (job: Job) => Promise<T>): Promise<T[]> {
    const { concurrency = this.parts.provisioner.options.concurrency } = this.options;
    const results: T[] = [];
    for (const job of jobs) if (job.tenantIds.length === 0) results.push(await work(job));
    const ofTenants = jobs.filter((job) => job.tenantIds.length > 0);
    return results.concat(await inParallel(ofTenants, concurrency, work));
  }

  #sources(): NamedDataSource[] {
    const { sources } = this.parts;
    const named = this.options.dataSources?.map((name) => sources.get(name, 'TenantMigrator'));
    return named ?? sources.all();
  }
}
