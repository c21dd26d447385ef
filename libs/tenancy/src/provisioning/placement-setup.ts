// Brings each placement up to date once in each process, by `synchronize` or `migrationsRun`. A
// placement with row isolation serves no statement until its role and policies have been checked.

import { Logger } from '@nestjs/common';
import type { Endpoint } from '../engines/endpoint';
import { describeError } from '../errors';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { throwIfProblems } from '../tenants/validation';
import { createWarnOnce } from '../warn-once';
import {
  isMissingDatabase,
  type PinnedAdminSession,
  unlessMissing,
  withAdminSession,
} from './admin-session';
import { Attempts } from './attempts';
import { dropForGood } from './departure';
import { DriftCheck, driftError } from './drift-check';
import { refuseRespelling } from './name-case';
import type { OutboxHooks } from './outbox-hooks';
import { withClaim } from './placement-claim';
import { rowProblems, rowWarnings } from './row-check';
import { markRows } from './row-markers';
import { RunComparison } from './run-comparison';
import {
  type Applied,
  applyPlan,
  hasSharedTables,
  migrationState,
  type Plan,
} from './schema-changes';
import { followSearchPath } from './search-paths';

const logger = new Logger('Tenancy');

export function pinnedToSource(source: NamedDataSource): Pinned {
  return source.pinTo(source.placements.sourcePlacement);
}

export function endpointsOf({ primary, replicas }: Pinned['placement']): Endpoint[] {
  return [primary, ...replicas.map(({ endpoint }) => endpoint)];
}

/** Names one set-up. It includes the database roles, since each needs its own grants and check. */
function keyOf({ source, placement }: Pinned): string {
  const roles = new Set(endpointsOf(placement).map(({ options }) => options.username));
  return [source.placements.endpoints.prefix, placement.id, ...roles].join(' ');
}

/** What `synchronize` and `migrationsRun` ask for. */
export function planOf({ options }: NamedDataSource): Plan | undefined {
  const { synchronize, migrationsRun: migrate } = options;
  return synchronize || migrate ? { synchronize, migrate } : undefined;
}

export class PlacementSetup {
  /** Set by `TenancyOutboxModule`. */
  outbox: OutboxHooks | undefined;

  readonly drift = new DriftCheck();

  readonly #attempts = new Attempts();
  readonly #booting = new Map<NamedDataSource, RunComparison>();
  /** All tenants run the same migrations, so they would repeat each warning. */
  readonly #warn = createWarnOnce();

  constructor(private readonly service: string) {}

  async ensure(pinned: Pinned): Promise<void> {
    const { source, placement } = pinned;
    const plan = planOf(source);
    await source.detectServerVersion(placement.primary);
    await refuseRespelling(pinned);
    if (plan || placement.isolation === 'row') {
      await this.ensureShared(source);
      await this.#attempts.run(keyOf(pinned), () =>
        plan ? this.#applyAndCompare(pinned, plan) : this.#verify(pinned),
      );
    }
    if (placement.bindingSettings.search_path) await followSearchPath(pinned);
    if (!plan) await this.#ensureExtensions(pinned);
  }

  /** Installs TypeORM's `extensions` in a placement's database. As there, a failure is a warning. */
  async #ensureExtensions(pinned: Pinned): Promise<void> {
    const { source, placement } = pinned;
    const { administration } = source.engine;
    const { extensions = [] } = source.options as { extensions?: string[] };
    if (extensions.length === 0 || !administration.installExtensions) return;
    const install = async (admin: PinnedAdminSession) => {
      await administration.installExtensions?.(admin);
      for (const each of (await administration.extensionProblems?.(admin)) ?? []) this.#warn(each);
    };
    await this.#attempts
      .run(`${placement.admin.key} ${placement.isolation} extensions`, () =>
        withAdminSession(pinned, {}, install),
      )
      .catch((error: unknown) => {
        this.#warn(`Could not install the extensions of "${source.name}": ${describeError(error)}`);
      });
  }

  async ensureShared(source: NamedDataSource): Promise<void> {
    const plan = planOf(source);
    if (!plan || !hasSharedTables(source)) return;
    const sourcePlacement = pinnedToSource(source);
    await this.#attempts.run(`${keyOf(sourcePlacement)} shared`, () =>
      this.apply(sourcePlacement, { ...plan, sharedOnly: true }),
    );
  }

  /** Whether row tables fail their check only because the app has yet to run its migrations. */
  async awaitsMigrator(pinned: Pinned): Promise<boolean> {
    if (planOf(pinned.source) || pinned.migrations.length === 0) return false;
    if ((await rowProblems(pinned, { tables: false })).length > 0) return false;
    return (await migrationState(pinned, {})).pending.length > 0;
  }

  /**
   * Runs a plan in a placement, under its lock. It does not compare the result with other tenants'.
   * @param creating The tenant is being created, so its marker is not set to done.
   */
  async apply(pinned: Pinned, plan: Plan, creating = false): Promise<Applied> {
    const isRows = pinned.placement.isolation === 'row' && !plan.sharedOnly;
    // The role is checked first, so that a wrong one is refused before anything is changed.
    if (isRows) await this.#requireSafeRows(pinned, { tables: false });
    const { rowSecurity } = pinned.source.engine;
    // This takes each table's lock, which the migrations' transaction would keep until its end.
    if (isRows && rowSecurity?.admitAdmin) {
      const admit = async (admin: PinnedAdminSession) => rowSecurity.admitAdmin?.(admin);
      await unlessMissing(pinned, () => withAdminSession(pinned, {}, admit));
    }
    const run = async (admin: PinnedAdminSession) => {
      const ran = await applyPlan(admin, plan, this.#warn);
      if (isRows) await markRows(admin, this.service);
      return ran;
    };
    const applied = await (pinned.snapshot && pinned.placement.isolation !== 'row'
      ? withClaim(pinned, { service: this.service, creating }, run)
      : withAdminSession(pinned, { create: true, exclusive: true }, run));
    if (plan.revert) this.drift.forget(pinned.source);
    const changed = applied.migrations.length > 0 || plan.synchronize;
    if (isRows && !plan.revert) await this.#verify(pinned, changed);
    if (!plan.revert && !plan.sharedOnly) await this.outbox?.migrate(pinned);
    const upToPlan = plan.synchronize || !pinned.source.options.synchronize;
    if (upToPlan && !plan.revert && !plan.sharedOnly && !applied.needsComparing)
      this.#attempts.succeeded(keyOf(pinned));
    return applied;
  }

  /** Notes whether a placement that `apply` has migrated is fit to serve. */
  compared(pinned: Pinned, isFit: boolean): void {
    if (!isFit) {
      this.#attempts.forget(keyOf(pinned));
      pinned.placement.ready = false;
    } else if (!pinned.source.options.synchronize) this.#attempts.succeeded(keyOf(pinned));
  }

  async #applyAndCompare(pinned: Pinned, plan: Plan): Promise<void> {
    const { needsComparing, reading } = await this.apply(pinned, plan);
    if (!needsComparing) return;
    const boot = this.#booting.get(pinned.source);
    await (boot ? boot.add(pinned, reading) : this.drift.require(pinned, reading));
  }

  /** Runs a boot, and then compares what it has migrated. Resolves to why placements are unfit, by their ids. */
  async comparing(
    source: NamedDataSource,
    boot: () => Promise<void>,
  ): Promise<Map<string, unknown>> {
    const comparison = new RunComparison();
    this.#booting.set(source, comparison);
    await boot().finally(() => this.#booting.delete(source));
    await comparison.addOthers();
    const unfit = new Map<string, unknown>();
    for (const pinned of comparison.placements) {
      try {
        const verdict = await comparison.verdictOn(pinned);
        if (verdict?.isNew) throw driftError(pinned, verdict.problem);
      } catch (error) {
        this.compared(pinned, false);
        unfit.set(pinned.placement.id, error);
      }
    }
    return unfit;
  }

  /** Whether `ensure` would make a tenant's database or schema, were that missing. */
  wouldCreate(pinned: Pinned): boolean {
    const isOwn = pinned.placement.isolation !== 'row';
    return isOwn && planOf(pinned.source) !== undefined && !this.#attempts.has(keyOf(pinned));
  }

  forget(pinned: Pinned): void {
    if (pinned.placement.isolation !== 'row') this.#attempts.forget(keyOf(pinned));
  }

  /** Deletes a tenant's data in a placement, which serves that tenant no more. */
  dropForGood(pinned: Pinned): Promise<void> {
    this.forget(pinned);
    return dropForGood(pinned, this.service);
  }

  async #verify(pinned: Pinned, changed = false): Promise<void> {
    if (pinned.placement.isolation !== 'row') return;
    await this.#requireSafeRows(pinned, { tables: true });
    // These warnings need the admin role, which may be out of reach on purpose. A failure is
    // ignored.
    for (const warning of await rowWarnings(pinned, changed).catch(() => [])) logger.warn(warning);
  }

  async #requireSafeRows(pinned: Pinned, { tables }: { tables: boolean }): Promise<void> {
    const problems = await rowProblems(pinned, { tables }).catch((error: unknown) => {
      if (tables || !isMissingDatabase(pinned.source, error)) throw error;
      return [];
    });
    throwIfProblems(
      `Row isolation of the data source "${pinned.source.name}" is not safe`,
      problems,
      'ISOLATION_UNSAFE',
    );
  }
}
