// Writes a migration's source file, in the form of TypeORM's own `migration:generate`.

import { existsSync, readdirSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { basename, dirname, extname, join } from 'node:path';
import { migrationNames, timeOf } from '../provisioning/schema-changes';
import type { NamedDataSource } from '../sources/named-data-source';
import { UsageError } from './terminal';

export interface MigrationFile {
  readonly path: string;
  /** The name of its class. */
  readonly name: string;
  /** Set if the app is unlikely to find the file there. */
  readonly warning?: string;
}

/** @param given A folder and a name, such as `src/migrations/AddState`, and optionally `.js`. */
export function migrationFileAt(given: string, sources: NamedDataSource[]): MigrationFile {
  const extension = /^\.c?js$|^\.ts$/.test(extname(given)) ? extname(given) : '';
  const title = basename(given, extension);
  if (!/^[A-Za-z][\w-]{0,99}$/.test(title) || /[\\/]$/.test(given)) {
    throw new UsageError(
      'The path must end in a name of up to 100 letters, digits and hyphens, as in src/migrations/AddState.',
    );
  }
  const known = migrationNames(
    sources.flatMap(({ dataSource }) => [...dataSource.migrations, ...dataSource.sharedMigrations]),
  );
  const newest = timeOf(known.at(-1) ?? '');
  const folder = dirname(given);
  const beside = existsSync(folder) ? readdirSync(folder) : [];
  const unbuilt = beside.find((file) => Number(/^\d{13}(?=-)/.exec(file)) > newest);
  if (unbuilt) {
    throw new UsageError(
      `The app does not have ${join(folder, unbuilt)} yet. Build it again, and check that its migrations option finds that file.`,
    );
  }
  // It must run last, even if another's timestamp is ahead of this clock.
  const timestamp = Math.max(Date.now(), newest + 1);
  const name = title.replace(/(?:^|-+)(\w?)/g, (_all, letter: string) => letter.toUpperCase());
  return {
    path: join(folder, `${timestamp}-${title}${extension || '.ts'}`),
    name: `${name}${timestamp}`,
    warning:
      known.length > 0 && beside.length === 0
        ? `${folder} holds none of the app's migrations. The new one must be where the migrations option finds it.`
        : undefined,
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
