// Makes a data source's existing tables the first tenant's. `plan` changes nothing, and leaves out
// what is done already, so an adoption that was cut short can be repeated.

import type { Adoption as EngineAdoption } from '../engines/adoption';
import { adoptionFor } from '../engines/adoption-for';
import { describeError, TenancyError } from '../errors';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import type { TenantRecord } from '../tenants/tenant';
import { keyOfId } from '../tenants/tenant-id';
import { snapshotOf } from '../tenants/tenant-snapshot';
import { adoptedProblems, appObstacles } from './adoption-checks';
import { type PinnedAdminSession, unlessMissing, withAdminSession } from './admin-session';
import { pinnedToSource } from './placement-setup';
import { askRole } from './roles';
import { rowProblems, uniqueKeyWarnings } from './row-check';
import { applyPlan, migrationStateIn, type Plan } from './schema-changes';
import { followSearchPath } from './search-paths';
import { type ColumnStep, columnSteps, migrationOf } from './tenant-column-migration';

export interface AdoptionPlan {
  changes: string[];
  /** With any of these, nothing is changed. */
  obstacles: string[];
  warnings: string[];
  /** The record to store, if the tenant has none. */
  record?: TenantRecord;
  /** The runtime role, if it does not exist. */
  role?: string;
  pending: string[];
  steps: ColumnStep[];
}

const SHOWN_PASSWORD = "'<password>'";

export class Adoption {
  /**
   * @param storesRecords The tenant store keeps a new record after this process has ended.
   * @param ignored The tables, views, routines and events that row tenants may do without.
   */
  constructor(
    private readonly source: NamedDataSource,
    private readonly id: string,
    private readonly storesRecords: boolean,
    private readonly ignored: readonly string[],
  ) {}

  async plan(): Promise<AdoptionPlan> {
    const plan: AdoptionPlan = { changes: [], obstacles: [], warnings: [], pending: [], steps: [] };
    const pinned = await this.#pin(plan).catch((error: unknown) => {
      if (!(error instanceof TenancyError) || error.getStatus() >= 500) throw error;
      plan.obstacles.push(describeError(error));
    });
    if (!pinned) return plan;
    // The rows must hold the id as the tenant's record spells it.
    const id = String(pinned.placement.tenantId);
    const runtimeRole = await askRole(pinned, pinned.placement.primary).catch(() => undefined);
    const examine = (admin: PinnedAdminSession) =>
      this.#examine({ ...admin, runtimeRole }, id, plan);
    const hasTables = await unlessMissing(pinned, () =>
      withAdminSession(pinned, { alone: true }, examine),
    );
    if (!hasTables) plan.obstacles.push(this.#noTables(pinned, plan));
    else if (pinned.placement.isolation === 'row') await this.#examineRole(pinned, plan);
    return plan;
  }

  /** Creates the runtime role, with the password of `url`. */
  async createRole(name: string): Promise<void> {
    const pinned = await this.#pin();
    const adoption = this.#engine();
    const { password } = pinned.placement.primary.options;
    const secret =
      typeof password === 'string' && password ? adoption.password(password) : undefined;
    await withAdminSession(pinned, { alone: true }, async ({ runner, pinned: own }) => {
      // The app's logger and subscribers must not see this statement.
      const ignore = (): void => undefined;
      const logger = { logQuery: ignore, logQueryError: ignore, logQuerySlow: ignore };
      Object.assign(own, { logger, subscribers: [] });
      await runner.query(adoption.createRole(name, secret)).catch((error: unknown) => {
        throw new Error(
          `The admin role could not create the runtime role: ${describeError(error)}. Have a superuser run: ${adoption.createRole(name, SHOWN_PASSWORD)}`,
        );
      });
    });
    await askRole(pinned, pinned.placement.primary).catch((error: unknown) => {
      throw new Error(
        `The new runtime role cannot log in, so no table was changed: ${describeError(error)}`,
      );
    });
  }

  /** What does not work for the tenant, now that all is done. */
  async check(): Promise<string[]> {
    return adoptedProblems(await this.#pin(), this.ignored);
  }

  /** Runs the pending migrations and, with a `name`, the one that these steps make. */
  async migrate(name?: string, steps: ColumnStep[] = []): Promise<void> {
    const plan: Plan = { migrate: true, extra: name ? migrationOf(name, steps) : undefined };
    await withAdminSession(await this.#pin(), { exclusive: true }, (admin) =>
      applyPlan(admin, plan, () => undefined),
    );
  }

  #engine(): EngineAdoption {
    return adoptionFor(String(this.source.options.type)) as EngineAdoption;
  }

  /** The record that puts the tenant on the data source's own tables. */
  #record(): TenantRecord {
    const { name, options, placements } = this.source;
    const { database, schema = database } = placements.sourcePlacement;
    if (options.isolation === 'row') return { id: this.id };
    return {
      id: this.id,
      dataSources: { [name]: options.isolation === 'schema' ? { schema } : { database } },
    };
  }

  async #pin(plan?: AdoptionPlan): Promise<Pinned> {
    const { source } = this;
    const own = pinnedToSource(source);
    await unlessMissing(own, () => followSearchPath(own, { asAdmin: true }));
    const stored = await source.shared.tenants.find(keyOfId(this.id));
    if (stored) return source.pinnedFor(stored);
    const record = this.#record();
    if (!this.storesRecords) {
      throw new TenancyError(
        'TENANT_UNKNOWN',
        `The app's tenants lack "${this.id}". Check the id, or add: ${JSON.stringify(record)}`,
      );
    }
    const snapshot = snapshotOf(record);
    const pinned = source.pinTo(source.checkPlacement(snapshot), snapshot);
    if (!plan) return pinned;
    plan.record = record;
    plan.changes.push(`Store the tenant ${JSON.stringify(record)}.`);
    return pinned;
  }

  #noTables({ placement: { database, schema } }: Pinned, plan: AdoptionPlan): string {
    const fix =
      plan.record || this.source.options.isolation === 'row'
        ? "Point the data source's url at the existing database"
        : `To take over the data source's own, make the tenant's record ${JSON.stringify(this.#record())}`;
    return `None of the entities' tables is in "${[database, schema].filter(Boolean).join('.')}". ${fix}`;
  }

  /**
   * Resolves to whether the placement has any of the entities' tables.
   * @param admin It has a `runtimeRole` if the login of `url` works, even if that is its own role.
   */
  async #examine(admin: PinnedAdminSession, id: string, plan: AdoptionPlan): Promise<boolean> {
    const { runner, layout, pinned } = admin;
    const { placement } = pinned;
    const { options } = this.source;
    const tables = await runner.getTables(
      layout.tenantTables.map(({ metadata }) => metadata.tablePath),
    );
    if (tables.length === 0) return false;
    const { pending, last } = await migrationStateIn(admin, {});
    plan.pending = pending;
    if (pending.length > 0 && last === undefined) {
      plan.obstacles.push(
        'The tables exist, but no migration is recorded as run, so all would run again. Record those that the tables have already, with "typeorm migration:run --fake"',
      );
    } else if (pending.length > 0) plan.changes.push(`Run ${pending.join(', ')}.`);
    const isRows = placement.isolation === 'row';
    if (pinned.migrations.length === 0 && !options.synchronize && !isRows) {
      plan.warnings.push(
        'The data source has no migrations, so the next tenant would get no tables.',
      );
    }
    for (const fix of (await adoptionFor(String(options.type))?.missingRights(admin)) ?? [])
      (isRows ? plan.obstacles : plan.warnings).push(
        `The admin role lacks a right. Have a superuser run: ${fix}`,
      );
    if (isRows) await this.#examineRows(admin, id, plan);
    const hasTwoRoles = admin.runtimeRole
      ? admin.runtimeRole !== (await this.source.engine.administration.roleOf(admin.sql))
      : placement.primary.options.username !== placement.admin.options.username;
    if (hasTwoRoles) plan.changes.push("Grant the runtime role its rights on the tenant's tables.");
    return true;
  }

  async #examineRows(admin: PinnedAdminSession, id: string, plan: AdoptionPlan): Promise<void> {
    const { rowSecurity } = this.source.engine;
    const { sql, layout } = admin;
    const adoption = this.#engine();
    const version = await rowSecurity?.tooOld(sql);
    if (version)
      plan.obstacles.push(
        `Row isolation needs ${rowSecurity?.needs}, but the server is ${version}.`,
      );
    for (const problem of (await rowSecurity?.unfitTables?.(admin)) ?? [])
      plan.obstacles.push(`Row isolation does not work here: ${problem}`);
    const role = admin.pinned.placement.primary.options.username;
    if (role && !admin.runtimeRole && !(await adoption.hasRole(admin, role))) {
      plan.role = role;
      const creation = adoption.createRole(role, SHOWN_PASSWORD);
      const problem = await adoption.loginProblem?.(admin, admin.pinned.placement.primary.options);
      if (problem) plan.obstacles.push(`The runtime role could not log in: ${problem}.`);
      if (await adoption.mayCreateRole(admin))
        plan.changes.push(`Create the runtime role, with the password in url: ${creation}`);
      else
        plan.obstacles.push(
          `The admin role may not create the runtime role. Have a superuser run: ${creation}`,
        );
    }
    plan.steps = await columnSteps(admin, adoption, id);
    plan.changes.push(...plan.steps.flatMap(({ up }) => up), 'Install row security on the tables.');
    for (const object of (await rowSecurity?.appObjects?.copied(admin)) ?? [])
      plan.changes.push(`Give each row tenant ${object}, on its own rows.`);
    const gaining = plan.steps.flatMap(({ adds, table }) => (adds ? table : []));
    // The pending migrations may be the fix, so the plan that follows them decides.
    const findings = plan.pending.length > 0 ? plan.warnings : plan.obstacles;
    findings.push(...(await appObstacles(admin, this.ignored, gaining)));
    for (const { name, column } of layout.tenantTables) {
      if (
        !column?.metadata.isPrimary ||
        !plan.steps.some((step) => step.adds && step.table === name)
      )
        continue;
      plan.obstacles.push(
        `The tenant column is in the primary key of "${name}". Adopt with a plain column, and then change the key with "tenancy generate"`,
      );
    }
    const replaced = plan.steps.flatMap((step) => step.replaced);
    const unmapped = (await rowSecurity?.unmappedTables?.(admin)) ?? [];
    plan.warnings.push(
      ...(await uniqueKeyWarnings(admin, replaced)),
      ...unmapped.map(
        (name) =>
          `The table "${name}" refers to tenants' rows, but has no entity, so the runtime role is not granted it.`,
      ),
    );
  }

  async #examineRole(pinned: Pinned, plan: AdoptionPlan): Promise<void> {
    if (plan.role) return;
    const problems = await rowProblems(pinned, { tables: false }).catch((error: unknown) => [
      `it cannot connect: ${describeError(error)}`,
    ]);
    const creation = this.#engine().createRole('app', SHOWN_PASSWORD);
    plan.obstacles.push(
      ...problems.map(
        (problem) =>
          `The runtime role will not do: ${problem}. If url names a role that does not exist, this command creates it, as in: ${creation}`,
      ),
    );
  }
}
