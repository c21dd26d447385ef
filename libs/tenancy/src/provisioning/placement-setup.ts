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

/** Each role needs its grants, and under row isolation its own check. */
function keyOf({ source, placement }: Pinned): string {
  const roles = new Set(endpointsOf(placement).map(({ options }) => options.username));
  return [source.placements.endpoints.prefix, placement.id, ...roles].join(' ');
}

/** What `synchronize` and `migrationsRun` ask for. */
export function planOf({ options }: NamedDataSource): Plan | undefined {
  const { synchronize, migrationsRun: migrate } = options;
  return synchronize || migrate ? { synchronize, migrate } : undefined;
}

/** Sets each place up once per process, and checks row isolation before anyone relies on it. */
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

  /** Row tables that are unfit only until the app, once it has started, runs its migrations. */
  async awaitsMigrator(pinned: Pinned): Promise<boolean> {
    if (planOf(pinned.source) || pinned.migrations.length === 0) return false;
    if ((await rowProblems(pinned, { tables: false })).length > 0) return false;
    return (await migrationState(pinned, {})).pending.length > 0;
  }

  /** @param creating The place is a new tenant's, and its marker is not for this to change. */
  async apply(pinned: Pinned, plan: Plan, creating = false): Promise<string[]> {
    const isRows = pinned.placement.isolation === 'row' && !plan.sharedOnly;
    // First, so that a wrong role is refused before anything is changed.
    if (isRows) await this.#refuse(pinned, { tables: false });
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
    await this.#refuse(pinned, { tables: true });
    // Advice only, and the admin role that it needs may be out of reach by design.
    for (const warning of await uniqueKeyWarnings(pinned).catch(() => [])) logger.warn(warning);
  }

  async #refuse(pinned: Pinned, { tables }: { tables: boolean }): Promise<void> {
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
