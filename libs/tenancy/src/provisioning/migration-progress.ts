// Publishes how a run of migrations is going, and records its changes in the history as they happen.

import { entryBy, type History } from '../coordination/history';
import type { Operation } from '../coordination/operations';
import type { Job } from './migration-jobs';

/** The most placements that a summary names. Its counts have all. */
const MAX_LISTED = 100;

export type MigrationStatus = 'migrated' | 'current' | 'failed' | 'pending' | 'reverted';

export interface MigrationSummary {
  /** How many placements ended with each status. */
  counts: Partial<Record<MigrationStatus, number>>;
  /** By name, in how many placements a migration ran, was undone or is pending. */
  migrations: Record<string, number>;
  /** `tenantId` is `null` for tables that several tenants share. */
  failures: { tenantId: string | null; dataSource: string; error: string }[];
}

export type MigrationOperation = Operation<{ done: number; total: number }, MigrationSummary>;

export class MigrationProgress {
  readonly #summary: MigrationSummary = { counts: {}, migrations: {}, failures: [] };
  readonly #recorded = new Set<string>();
  #done = 0;
  #total = 0;

  /** @param byTenant Tenants were named, so each gets an entry of its own in the history. */
  constructor(
    readonly operation: MigrationOperation,
    private readonly history: History,
    private readonly byTenant: boolean,
  ) {}

  begin(total: number): void {
    this.#total = total;
    this.operation.status.result = this.#summary;
    this.operation.report({ done: 0, total });
  }

  /** @param error What may be shown of a failure. */
  async add(job: Job, status: MigrationStatus, migrations: string[], error = ''): Promise<void> {
    const { migrations: byName } = this.#summary;
    const [dataSource, first] = [job.source.name, job.tenantIds[0]];
    this.#count(job, status, error);
    for (const name of migrations) byName[name] = (byName[name] ?? 0) + 1;
    this.operation.report({ done: ++this.#done, total: this.#total });
    if (status !== 'migrated' && status !== 'reverted') return;
    const keys = this.byTenant && first ? job.tenantIds.map((id) => id.toLowerCase()) : [null];
    for (const key of keys) {
      const change = JSON.stringify([key, dataSource, migrations]);
      if (this.#recorded.has(change)) continue;
      this.#recorded.add(change);
      await this.history.add(
        entryBy(this.operation.author, status, key, { dataSource, migrations }),
      );
    }
  }

  /** Counts a placement that was added with another status as failed. */
  fail(job: Job, earlier: MigrationStatus, error: string): void {
    const { counts } = this.#summary;
    const left = (counts[earlier] ?? 0) - 1;
    if (left > 0) counts[earlier] = left;
    else delete counts[earlier];
    this.#count(job, 'failed', error);
  }

  end(): void {
    const { operation } = this;
    if (this.#done < this.#total) operation.endEarly();
    else if (this.#summary.counts.failed) operation.status.state = 'failed';
  }

  #count({ source, tenantIds }: Job, status: MigrationStatus, error: string): void {
    const { counts, failures } = this.#summary;
    counts[status] = (counts[status] ?? 0) + 1;
    if (status === 'failed' && failures.length < MAX_LISTED)
      failures.push({
        tenantId: tenantIds.length === 1 ? String(tenantIds[0]) : null,
        dataSource: source.name,
        error,
      });
  }
}
