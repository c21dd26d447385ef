import { Logger } from '@nestjs/common';
import type { Endpoint } from '../engines/engine';
import type { PinnedDataSource } from '../typeorm/routed-data-source';
import type { Source } from '../sources/named-data-source';
import { refuseProblems } from '../placement/source-options';
import { Attempts } from './attempts';
import { markDone } from './placement-marker';
import { rowProblems, uniqueKeyWarnings } from './row-check';
import { applyPlan, hasSharedTables, migrationState, type Plan } from './schema-changes';
import { isMissingDatabase, visit } from './admin-session';

const logger = new Logger('Tenancy');

export function homeOf(source: Source): PinnedDataSource {
  return source.dataSource.pinTo(source.placements.home);
}

export function endpointsOf({ primary, replicas }: PinnedDataSource['place']): Endpoint[] {
  return [primary, ...replicas.map(({ endpoint }) => endpoint)];
}

/** Each role needs its grants, and under row isolation its own check. */
function keyOf({ source, place }: PinnedDataSource): string {
  const roles = new Set(endpointsOf(place).map(({ options }) => options.username));
  return [source.placements.endpoints.prefix, place.id, ...roles].join(' ');
}

/** What `synchronize` and `migrationsRun` ask for. */
export function planOf({ options }: Source): Plan | undefined {
  const { synchronize, migrationsRun: migrate } = options;
  return synchronize || migrate ? { synchronize, migrate } : undefined;
}

/** Sets each place up once per process, and checks row isolation before anyone relies on it. */
export class Places {
  readonly #attempts = new Attempts();

  async ensure(view: PinnedDataSource): Promise<void> {
    const { source, place } = view;
    const plan = planOf(source);
    await source.learn(place.primary);
    if (!plan && place.isolation !== 'row') return;
    await this.ensureShared(source);
    await this.#attempts.run(keyOf(view), () =>
      plan ? this.apply(view, plan) : this.#verify(view),
    );
  }

  async ensureShared(source: Source): Promise<void> {
    const plan = planOf(source);
    if (!plan || !hasSharedTables(source)) return;
    const home = homeOf(source);
    await this.#attempts.run(`${keyOf(home)} shared`, () =>
      this.apply(home, { ...plan, sharedOnly: true }),
    );
  }

  /** Row tables that are unfit only until the app, once it has started, runs its migrations. */
  async awaitsMigrator(view: PinnedDataSource): Promise<boolean> {
    if (planOf(view.source) || view.migrations.length === 0) return false;
    if ((await rowProblems(view, { tables: false })).length > 0) return false;
    return (await migrationState(view, {})).pending.length > 0;
  }

  /** @param creating The place is a new tenant's, and its marker is not for this to change. */
  async apply(view: PinnedDataSource, plan: Plan, creating = false): Promise<string[]> {
    const isRows = view.place.isolation === 'row' && !plan.sharedOnly;
    // First, so that a wrong role is refused before anything is changed.
    if (isRows) await this.#refuse(view, { tables: false });
    const migrations = await visit(view, { create: true, exclusive: true }, async (site) => {
      if (!creating && site.view.entry) await markDone(site);
      return applyPlan(site, plan);
    });
    if (isRows && !plan.revert) await this.#verify(view);
    const upToPlan = plan.synchronize || !view.source.options.synchronize;
    if (upToPlan && !plan.revert && !plan.sharedOnly) this.#attempts.succeeded(keyOf(view));
    return migrations;
  }

  forget(view: PinnedDataSource): void {
    if (view.place.isolation !== 'row') this.#attempts.forget(keyOf(view));
  }

  async #verify(view: PinnedDataSource): Promise<void> {
    if (view.place.isolation !== 'row') return;
    await this.#refuse(view, { tables: true });
    // Advice only, and the admin role that it needs may be out of reach by design.
    for (const warning of await uniqueKeyWarnings(view).catch(() => [])) logger.warn(warning);
  }

  async #refuse(view: PinnedDataSource, { tables }: { tables: boolean }): Promise<void> {
    const problems = await rowProblems(view, { tables }).catch((error: unknown) => {
      if (tables || !isMissingDatabase(view.source, error)) throw error;
      return [];
    });
    refuseProblems(
      `Row isolation of the data source "${view.source.name}" is not safe`,
      problems,
      'ISOLATION_UNSAFE',
    );
  }
}
