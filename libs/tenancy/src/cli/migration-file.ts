// Writes a migration's source file, in the form of TypeORM's own `migration:generate`.

import { mkdir, writeFile } from 'node:fs/promises';
import { basename, dirname, extname, join } from 'node:path';
import { migrationNames } from '../provisioning/schema-changes';
import type { NamedDataSource } from '../sources/named-data-source';
import { UsageError } from './terminal';

export interface MigrationFile {
  readonly path: string;
  /** The name of its class. */
  readonly name: string;
}

/** @param given A folder and a name, such as `src/migrations/AddState`, and optionally `.js`. */
export function migrationFileAt(given: string, { dataSource }: NamedDataSource): MigrationFile {
  const extension = /^\.c?js$|^\.ts$/.test(extname(given)) ? extname(given) : '';
  const title = basename(given, extension);
  if (!/^[A-Za-z][\w-]{0,99}$/.test(title) || /[\\/]$/.test(given)) {
    throw new UsageError(
      'The path must end in a name of up to 100 letters, digits and hyphens, as in src/migrations/AddState.',
    );
  }
  // It must run last, even if another's timestamp is ahead of this clock.
  const newest = migrationNames([...dataSource.migrations, ...dataSource.sharedMigrations]).at(-1);
  const timestamp = Math.max(Date.now(), Number(newest?.slice(-13)) + 1 || 0);
  const name = title.replace(/(?:^|-+)(\w?)/g, (_all, letter: string) => letter.toUpperCase());
  return {
    path: join(dirname(given), `${timestamp}-${title}${extension || '.ts'}`),
    name: `${name}${timestamp}`,
  };
}

/** The line that runs one statement. */
export function queryLine(statement: string): string {
  const escaped = statement.replace(/[\\`]|\$(?=\{)/g, '\\$&').replaceAll('\r', '\\r');
  return `await queryRunner.query(\`${escaped}\`);`;
}

/** @param bodies The lines of the two methods. */
export async function writeMigration(
  { path, name }: MigrationFile,
  bodies: { up: string[]; down: string[] },
): Promise<void> {
  const typed = path.endsWith('.ts');
  const method = (key: 'up' | 'down') => [
    typed
      ? `  async ${key}(queryRunner: QueryRunner): Promise<void> {`
      : `  async ${key}(queryRunner) {`,
    ...bodies[key].map((line) => `    ${line}`),
    '  }',
  ];
  const lines = [
    ...(typed
      ? [
          "import type { MigrationInterface, QueryRunner } from 'typeorm';",
          '',
          `export class ${name} implements MigrationInterface {`,
        ]
      : [`exports.${name} = class ${name} {`]),
    `  name = '${name}';`,
    '',
    ...method('up'),
    '',
    ...method('down'),
    typed ? '}' : '};',
  ];
  await mkdir(dirname(path), { recursive: true });
  await writeFile(path, `${lines.join('\n')}\n`, { flag: 'wx' });
}
