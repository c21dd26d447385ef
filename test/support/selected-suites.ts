import { readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import type { Config } from '@jest/types';

/** The suites that the command line's paths select, which Jest does not tell a global set-up. */
export function selectedSuites(
  { testPathPatterns, rootDir }: Config.GlobalConfig,
  { roots }: Config.ProjectConfig,
): { file: string; source: string }[] {
  const patterns = testPathPatterns.toExecutor({ rootDir });
  return roots
    .flatMap((root) =>
      readdirSync(root, { recursive: true, encoding: 'utf8' }).map((name) => path.join(root, name)),
    )
    .filter((file) => /\.(spec|check)\.ts$/.test(file) && patterns.isMatch(file))
    .map((file) => ({ file, source: readFileSync(file, 'utf8') }));
}
