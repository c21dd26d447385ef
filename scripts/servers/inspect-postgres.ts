import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import path from 'node:path';
import { programIn } from './find-program';

/** The first version that can isolate rows. */
const OLDEST_MAJOR = 15;

/** TypeORM's default for generated UUIDs. It stands for the contrib modules, which tests use. */
const EXTENSION = 'uuid-ossp';

function outputOf(program: string | undefined, flag: string): string | undefined {
  if (!program) return undefined;
  const { status, stdout } = spawnSync(program, [flag], { encoding: 'utf8', timeout: 30_000 });
  return status === 0 ? stdout.trim() : undefined;
}

/** The version of the PostgreSQL in a folder, or why the sample and the tests cannot use it. */
export function inspectPostgres(folder: string): { version: string } | { problem: string } {
  const lacking = ['postgres', 'initdb'].find((name) => !programIn(folder, name));
  if (lacking) return { problem: `it has no bin/${lacking}` };

  const banner = outputOf(programIn(folder, 'postgres'), '--version');
  const version = /\(PostgreSQL\) (\d\S*)/.exec(banner ?? '')?.[1];
  if (!version) return { problem: 'it does not run' };
  if (parseInt(version) < OLDEST_MAJOR)
    return { problem: `${version} is older than ${OLDEST_MAJOR}` };

  const shared = outputOf(programIn(folder, 'pg_config'), '--sharedir');
  if (shared && !existsSync(path.join(shared, 'extension', `${EXTENSION}.control`)))
    return { problem: `it lacks the extension ${EXTENSION}` };
  return { version };
}
