// The `adopt` command: makes the existing database the first tenant, or says what that would take.

import { DEFAULT_SOURCE } from '../context/context';
import type { Runtime } from '../module/runtime';
import { Adoption, type AdoptionPlan } from '../provisioning/adoption';
import type { ColumnStep } from '../provisioning/tenant-column-migration';
import { MemoryStore } from '../tenants/memory-store';
import { TENANT_ID, TENANT_ID_RULE } from '../tenants/tenant-id';
import { type Action, EXIT } from './command';
import { type MigrationFile, migrationFileAt, queryLine, writeMigration } from './migration-file';
import { UsageError } from './terminal';

interface AdoptOptions {
  source?: string;
  migration?: string;
  dryRun?: boolean;
  ignore?: string;
}

const NEEDS_PATH =
  'The tenant columns need a migration, so that new databases get them too. Say where it goes, as in --migration src/migrations/AddTenants.';

function section(title: string, items: string[]): string[] {
  return items.length > 0 ? [`${title}:`, ...items.map((item) => `  - ${item}`)] : [];
}

/** A step's lines. They run only if the table is not yet as they would leave it. */
function linesOf({ table, column, adds, ...statements }: ColumnStep, way: 'up' | 'down'): string[] {
  const lines = statements[way].map(queryLine);
  if (!adds) return lines;
  const has = `await queryRunner.hasColumn(${JSON.stringify(table)}, ${JSON.stringify(column)})`;
  return [`if (${way === 'up' ? `!(${has})` : has}) {`, ...lines.map((line) => `  ${line}`), '}'];
}

/** Resolves to whether it wrote the migration. */
async function addTenantColumns(
  adoption: Adoption,
  plan: AdoptionPlan,
  file?: MigrationFile,
): Promise<boolean> {
  // A pending migration may be the one that this command wrote for another copy of the database.
  if (plan.pending.length > 0) await adoption.migrate();
  const { steps, obstacles } = plan.pending.length > 0 ? await adoption.plan() : plan;
  if (obstacles.length > 0)
    throw new Error(
      ['The pending migrations have run.', ...section('In the way', obstacles)].join('\n'),
    );
  if (steps.length === 0) return false;
  if (!file) throw new Error(`The pending migrations have run. ${NEEDS_PATH}`);
  await writeMigration(file, {
    up: steps.flatMap((step) => linesOf(step, 'up')),
    down: steps.toReversed().flatMap((step) => linesOf(step, 'down')),
  });
  await adoption.migrate(file.name, steps);
  return true;
}

async function finish(
  { manager, migrator }: Runtime,
  id: string,
  adoption: Adoption,
  { record }: AdoptionPlan,
): Promise<void> {
  if (record) await manager.register(record);
  const failed = (await migrator.run({ tenants: [id] })).find(({ status }) => status === 'failed');
  if (failed) throw new Error(`${failed.error} Fix that, and run this command again.`);
  const problems = section('The tables are adopted, but do not work', await adoption.check());
  if (problems.length > 0)
    throw new Error([...problems, 'Fix that, and run this command again.'].join('\n'));
}

export const adopt: Action<AdoptOptions> = async ({ runtime, options, id }) => {
  const source = runtime.sources.get(options.source ?? DEFAULT_SOURCE, 'The command');
  if (!source.isolated)
    throw new UsageError(`The data source "${source.name}" has no isolation. Give it one first.`);
  if (!TENANT_ID.test(id)) throw new UsageError(`An id is a string of ${TENANT_ID_RULE}`);
  const file =
    options.migration === undefined
      ? undefined
      : migrationFileAt(options.migration, runtime.sources.all());
  const { store } = runtime.registry;
  const adoption = new Adoption(
    source,
    id,
    store.create !== undefined && !(store instanceof MemoryStore),
    options.ignore?.split(',').map((name) => name.trim()) ?? [],
  );
  const plan = await adoption.plan();
  const { changes, obstacles, warnings } = plan;
  if (file && plan.steps.length === 0)
    warnings.push('No table needs a tenant column, so --migration writes nothing.');
  else if (file?.warning) warnings.push(file.warning);
  const acts = !options.dryRun && obstacles.length === 0;
  let written = false;
  if (acts) {
    if (plan.steps.length > 0 && plan.pending.length === 0 && !file)
      throw new UsageError(NEEDS_PATH);
    if (plan.role) await adoption.createRole(plan.role);
    if (plan.steps.length > 0) written = await addTenantColumns(adoption, plan, file);
    await finish(runtime, id, adoption, plan);
  }
  const lines = [
    ...section(acts ? 'Done' : 'To do', changes),
    ...section('Warnings', warnings),
    ...section('In the way', obstacles),
    ...(written ? [`Wrote ${file?.path}, and ran it. Commit it, and build the app again.`] : []),
    acts
      ? `The existing tables are now the tenant ${id}'s.`
      : `Nothing was changed${obstacles.length > 0 ? '' : ', and nothing is in the way'}.`,
  ];
  return {
    data: { adopted: acts, changes, obstacles, warnings, file: written ? file?.path : null },
    text: lines.join('\n'),
    exitCode: obstacles.length > 0 ? EXIT.failed : EXIT.ok,
  };
};
