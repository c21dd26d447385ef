// Looks at one placement before and after its migrations run. It records what they have changed,
// and fails if they leave a row tenant's row referring to another tenant's.

import { digest } from '../engines/digest';
import type { NamedDataSource } from '../sources/named-data-source';
import type { PinnedAdminSession } from './admin-session';
import {
  crossingError,
  type CrossReferences,
  crossReferences,
  describeCrossing,
} from './cross-references';
import {
  changesAfter,
  changesAfterRevert,
  changesIn,
  holds,
  pack,
  type Reading,
  readRecord,
  type RunRecord,
  UNSURE,
  writeRecord,
} from './run-record';
import { readShape, type Shape } from './shape';

/** Whether the results of a data source's migrations are checked. */
export function isChecked({ isolated, engine }: NamedDataSource): boolean {
  return isolated && engine.administration.inventory !== undefined;
}

export function digestOfMigrations(names: readonly string[]): string {
  return digest([...names].sort());
}

export class CheckedRun {
  /** What migrations have left, which spares the comparison a second look at the catalog. */
  result: Reading | undefined;

  #before: Shape | undefined;
  /** Absent unless references between tenants are to be looked for. */
  #tolerated: CrossReferences | undefined;
  /** What `beforeCommit` has refused. */
  #refused = '';
  #isRevert = false;
  /** How many of this release's migrations had run before. */
  #done = 0;

  /** @param since The timestamp of the placement's last migration, or 0. */
  private constructor(
    private readonly admin: PinnedAdminSession,
    private readonly record: RunRecord,
    private readonly since: number,
  ) {
    this.#tolerated = record.tolerated;
  }

  static async open(admin: PinnedAdminSession, since: number): Promise<CheckedRun> {
    return new CheckedRun(admin, since === 0 ? {} : await readRecord(admin), since);
  }

  /** Whether the placement is to be compared with others: it has changed, or its last check failed. */
  get needsComparing(): boolean {
    if (this.admin.pinned.source.options.synchronize) return false;
    return this.#before !== undefined || this.record.isUnfit === true;
  }

  /** Called if there are migrations to run or to undo. */
  async begin({ isRevert, done }: { isRevert: boolean; done: number }): Promise<void> {
    [this.#isRevert, this.#done] = [isRevert, done];
    const { admin, record } = this;
    const isBuilt = await admin.pinned.source.engine.administration.hasTables(admin);
    this.#before = isBuilt ? await readShape(admin) : new Map();
    if (admin.placement.isolation !== 'row' || this.#tolerated) return;
    this.#tolerated = isBuilt ? await crossReferences(admin) : {};
    // Written first, so that the next run looks again if this one dies.
    if (this.since !== 0) await writeRecord(admin, { ...record, tolerated: this.#tolerated });
  }

  /** Throws while the migration's transaction can still be rolled back. */
  async beforeCommit(): Promise<void> {
    this.#refused = await this.#crossing(await this.#changedTables());
    if (this.#refused) throw crossingError(this.#refused, true);
  }

  /** The error for a run that has stopped, and was rolled back as far as it can be. */
  async explain(error: unknown): Promise<unknown> {
    const left = this.#refused && (await this.#crossing());
    return left ? crossingError(left, false) : error;
  }

  /**
   * Records the run, and throws if it has left a reference between tenants.
   * @param applied Gives the names of this release's migrations that have run here.
   */
  async end(applied: () => Promise<string[]>, { hasFailed = false } = {}): Promise<void> {
    const { admin, since } = this;
    if (!this.#before && !this.#tolerated) return;
    const changed = admin.atomic ? await this.#changedTables() : undefined;
    const crossing = hasFailed ? '' : await this.#crossing(changed);
    let { record } = this;
    const names = await applied();
    // What a failed migration has left is asked of no other tenant.
    if (this.#before && (!hasFailed || names.length !== this.#done)) {
      const after = await readShape(admin);
      const changes = this.#isRevert
        ? changesAfterRevert(changesIn(record))
        : changesAfter(changesIn(record), this.#before, after, hasFailed ? UNSURE : since);
      const owed = this.#isRevert ? [] : (record.owed ?? []).filter((each) => !holds(each, after));
      record = {
        at: hasFailed ? undefined : digestOfMigrations(names),
        since: record.isUnfit ? record.since : since,
        changes: pack(changes),
        ...(owed.length > 0 && { owed, isUnfit: record.isUnfit }),
      };
      this.result = { shape: after, record };
    }
    await writeRecord(admin, {
      ...record,
      tolerated: crossing || hasFailed ? this.#tolerated : undefined,
    });
    if (crossing) throw crossingError(crossing, changed !== undefined);
  }

  /**
   * A transaction keeps its locks while it is checked, so only the tables that it has changed are
   * read. Resolves to nothing if all must be, as when an earlier run has yet to pass.
   */
  async #changedTables(): Promise<string[] | undefined> {
    if (!this.#tolerated || this.record.tolerated) return undefined;
    return this.admin.pinned.source.engine.rowSecurity?.changedTables?.(this.admin);
  }

  async #crossing(changed?: string[]): Promise<string> {
    if (!this.#tolerated) return '';
    return describeCrossing(await crossReferences(this.admin, changed), this.#tolerated);
  }
}
