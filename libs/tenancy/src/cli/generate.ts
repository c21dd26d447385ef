// The `generate` command: writes `TenantMigrator.diff()` as a migration, or checks that it is empty.

import { DEFAULT_SOURCE } from '../context/context';
import { type Action, EXIT } from './command';
import { migrationFileAt, queryLine, writeMigration } from './migration-file';
import { UsageError } from './terminal';

interface GenerateOptions {
  tenant?: string;
  source?: string;
  shared?: boolean;
  check?: boolean;
  dryRun?: boolean;
}

export const generate: Action<GenerateOptions> = async ({ runtime, options, id: path }) => {
  const { tenant, source: dataSource = DEFAULT_SOURCE, shared = false, check, dryRun } = options;
  if (!path && !check && !dryRun)
    throw new UsageError('Give a path for the migration, such as src/migrations/AddState.');
  const file = path && !check && !dryRun ? migrationFileAt(path, runtime.sources.all()) : undefined;
  const { up, down } = await runtime.migrator.diff({ tenant, dataSource, shared });
  const ofShared = shared ? [] : (await runtime.migrator.diff({ dataSource, shared: true })).up;
  const written = up.length > 0 ? file : undefined;
  if (written) await writeMigration(written, { up: up.map(queryLine), down: down.map(queryLine) });
  const lines = [
    ...(written?.warning ? [written.warning] : []),
    ...(written
      ? [`Wrote ${written.path}. Build the app again before "tenancy migrate".`]
      : up.map((statement) => `${statement};`)),
    ...(ofShared.length > 0
      ? [
          'The @SharedEntity() tables differ from their entities. Generate their migration with --shared.',
        ]
      : []),
  ];
  return {
    data: { up, down, file: written?.path ?? null, sharedTablesDiffer: ofShared.length > 0 },
    text: lines.join('\n') || 'The tables match the entities.',
    exitCode: check && lines.length > 0 ? EXIT.pending : EXIT.ok,
  };
};
