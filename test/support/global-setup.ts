// Prepares what the selected suites may need. It starts no server: each suite asks for its own.
import path from 'node:path';
import type { Config } from '@jest/types';
import { choosePostgres } from '../../scripts/servers/find-postgres';
import { tryToBuildSqliteDriver } from '../../scripts/sqlite-driver';
import { startKeeper } from './keeper-client';
import { describeMissing, detectMissing, isWanted, missingRequirements } from './requirements';
import { selectedSuites } from './selected-suites';

declare global {
  // Jest passes state from the set-up to the teardown only through globals.
  var stopKeeper: (() => Promise<unknown>) | undefined;
}

export default async function globalSetup(
  config: Config.GlobalConfig,
  project: Config.ProjectConfig,
): Promise<void> {
  const tests = path.join(config.rootDir, 'test', path.sep);
  const suites = selectedSuites(config, project).filter(
    ({ file, source }) =>
      file.startsWith(tests) || /\b(describeWith|describeEachEngine)\(/.test(source),
  );
  if (suites.length === 0 || process.env.TEST_ONLY === 'none') return;

  if (isWanted('postgres')) choosePostgres();
  // SQLite's driver must be compiled, which only a run with a suite on SQLite waits for.
  const usesSqlite = suites.some(({ source }) => /describeWith\([^)]*'sqlite'/.test(source));
  if (usesSqlite && isWanted('sqlite')) tryToBuildSqliteDriver();
  detectMissing({ except: usesSqlite ? [] : ['sqlite'] });

  // CI can install everything but Citus, and a history that its checkout was made without.
  const installable = missingRequirements().filter((name) => !['release', 'citus'].includes(name));
  if (process.env.CI === 'true' && installable.length > 0) {
    throw new Error(['With CI=true no suite may be left out.', ...describeMissing()].join('\n'));
  }
  globalThis.stopKeeper = await startKeeper();
}
