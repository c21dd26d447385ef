// The `migrate`, `status` and `revert` commands, on top of `TenantMigrator`.

import { withoutPasswords } from '../errors';
import type { MigrationResult, MigrationSelection } from '../provisioning/tenant-migrator';
import { type Action, type CommandContext, EXIT, type Outcome } from './command';
import { table } from './terminal';

export interface SelectionOptions {
  tenant?: string[];
  source?: string[];
  concurrency?: number;
}

function selectionOf(context: CommandContext<SelectionOptions>, label: string): MigrationSelection {
  const { tenant: tenants, source: dataSources, concurrency } = context.options;
  return { tenants, dataSources, concurrency, onProgress: context.terminal.progress(label) };
}

function outcomeOf(results: MigrationResult[]): Outcome {
  const counts = new Map<string, number>();
  for (const { status } of results) counts.set(status, (counts.get(status) ?? 0) + 1);
  const summary = [...counts].map(([status, count]) => `${count} ${status}`).join(', ');
  // Among thousands of tenants, those that are current would hide the rest.
  const rows = results
    .filter(({ status }) => status !== 'current')
    .map(({ tenantId, dataSource, status, migrations, error }) => [
      tenantId ?? '(shared)',
      dataSource,
      status,
      error === undefined ? migrations.join(', ') : withoutPasswords(error),
    ]);
  const details =
    rows.length > 0 ? `${table(['TENANT', 'SOURCE', 'STATUS', 'DETAIL'], rows)}\n` : '';
  return {
    data: results.map((result) => ({
      ...result,
      error: result.error && withoutPasswords(result.error),
    })),
    text: `${details}${summary || 'Nothing to migrate'}.`,
    exitCode: counts.has('failed') ? EXIT.failed : EXIT.ok,
  };
}

export const migrate: Action<SelectionOptions & { dryRun?: boolean }> = async (context) => {
  const { dryRun } = context.options;
  const selection = selectionOf(context, dryRun ? 'Checking' : 'Migrating');
  return outcomeOf(await context.runtime.migrator.run({ ...selection, dryRun }));
};

export const status: Action<SelectionOptions & { check?: boolean }> = async (context) => {
  const results = await context.runtime.migrator.status(selectionOf(context, 'Checking'));
  const outcome = outcomeOf(results);
  const behind = context.options.check && results.some((each) => each.status === 'pending');
  return behind && outcome.exitCode === EXIT.ok ? { ...outcome, exitCode: EXIT.pending } : outcome;
};

export const revert: Action<
  SelectionOptions & { migration: string; dryRun?: boolean; yes?: boolean }
> = async (context) => {
  const { migration, dryRun, yes, tenant } = context.options;
  if (!dryRun && !yes) {
    const whom = tenant?.join(', ') ?? 'every tenant';
    await context.terminal.confirm(`Undoing ${migration} for ${whom} may drop data.`, 'revert');
  }
  const selection = selectionOf(context, dryRun ? 'Checking' : 'Reverting');
  const results = await context.runtime.migrator.revert({ ...selection, migration, dryRun });
  const outcome = outcomeOf(results);
  if (results.some(({ status }) => status !== 'current')) return outcome;
  const why = `Nothing to undo: ${migration} is nowhere the latest migration. Revert later ones first.`;
  return { ...outcome, text: `${outcome.text}\n${why}` };
};
