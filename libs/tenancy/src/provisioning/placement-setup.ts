// Brings each placement up to date once in each process, by `synchronize` or `migrationsRun`. A
// placement with row isolation serves no statement until its role and policies have been checked.

import { Logger } from '@nestjs/common';
import type { Endpoint } from '../engines/endpoint';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { throwIfProblems } from '../tenants/validation';
import { isMissingDatabase, withAdminSession } from './admin-session';
import { Attempts } from './attempts';
import { markDone } from './placement-marker';
import { rowProblems, uniqueKeyWarnings } from './row-check';
import { applyPlan, hasSharedTables, migrationState, type Plan } from './schema-changes';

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
  readonly #attempts = new Attempts();

  async ensure(pinned: Pinned): Promise<void> {
    const { source, placement } = pinned;
    const plan = planOf(source);
    await source.detectServerVersion(placement.primary);
    if (!plan && placement.isolation !== 'row') return;
    await this.ensureShared(source);
    await this.#attempts.run(keyOf(pinned), () =>
      plan ? this.apply(pinned, plan) : this.#verify(pinned),
    );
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
   * Runs a plan in a placement, under its lock. Resolves to the migrations that ran.
   * @param creating The tenant is being created, so its marker is not set to done.
   */
  async apply(pinned: Pinned, plan: Plan, creating = false): Promise<string[]> {
    const isRows = pinned.placement.isolation === 'row' && !plan.sharedOnly;
    // The role is checked first, so that a wrong one is refused before anything is changed.
    if (isRows) await this.#requireSafeRows(pinned, { tables: false });
    const migrations = await withAdminSession(
      pinned,
      { create: true, exclusive: true },
      async (admin) => {
        if (!creating && admin.pinned.snapshot) await markDone(admin);
        return applyPlan(admin, plan);
      },
    );
    if (isRows && !plan.revert) await this.#verify(pinned);
    const upToPlan = plan.synchronize || !pinned.source.options.synchronize;
    if (upToPlan && !plan.revert && !plan.sharedOnly) this.#attempts.succeeded(keyOf(pinned));
    return migrations;
  }

  forget(pinned: Pinned): void {
    if (pinned.placement.isolation !== 'row') this.#attempts.forget(keyOf(pinned));
  }

  async #verify(pinned: Pinned): Promise<void> {
    if (pinned.placement.isolation !== 'row') return;
    await this.#requireSafeRows(pinned, { tables: true });
    // These warnings need the admin role, which may be out of reach on purpose. A failure is
    // ignored.
    for (const warning of await uniqueKeyWarnings(pinned).catch(() => [])) logger.warn(warning);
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
