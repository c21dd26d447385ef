import { execFile, spawn } from 'node:child_process';
import { copyFile, mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { transform } from '@swc/core';
import { writeProjectLayouts } from './project-layouts';

const ROOT = join(__dirname, '../..');

export interface Run {
  code: number | null;
  stdout: string;
  stderr: string;
}

export interface RunOptions {
  input?: string;
  /** Runs on a pseudo-terminal, and types this at the question. */
  terminal?: { answer?: string };
}

/** The package as it is published, in a temporary folder, with the app in both module formats. */
export async function installCli() {
  const folder = await mkdtemp(join(tmpdir(), 'tenancy-cli-'));
  await copyFile(join(ROOT, 'package.json'), join(folder, 'package.json'));
  await symlink(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  await promisify(execFile)(process.execPath, [
    require.resolve('typescript/bin/tsc'),
    ...['-p', join(ROOT, 'libs/tenancy/tsconfig.lib.json'), '--outDir', join(folder, 'dist')],
    ...['--noCheck', '--declaration', 'false'],
  ]);
  const app = await readFile(join(__dirname, 'cli-app.ts'), 'utf8');
  for (const [type, file] of [
    ['commonjs', 'dist/app.module.js'],
    ['es6', 'app.mjs'],
  ] as const) {
    const { code } = await transform(app, {
      module: { type },
      jsc: {
        target: 'es2022',
        parser: { syntax: 'typescript', decorators: true },
        transform: {
          legacyDecorator: true,
          decoratorMetadata: true,
          useDefineForClassFields: false,
        },
      },
    });
    await writeFile(join(folder, file), code);
  }
  await writeProjectLayouts(folder);
  const { bin } = JSON.parse(await readFile(join(folder, 'package.json'), 'utf8'));

  function run(config: object, line: string, { input, terminal }: RunOptions = {}): Promise<Run> {
    const settings = {
      cwd: folder,
      env: { ...process.env, APP: JSON.stringify(config) },
      timeout: 100_000,
    };
    const child = terminal
      ? spawn(
          'script',
          ['-qec', `"${process.execPath}" ${bin.tenancy} ${line}`, '/dev/null'],
          settings,
        )
      : spawn(process.execPath, [bin.tenancy, ...line.split(' ').filter(Boolean)], settings);
    let [stdout, stderr, answer] = ['', '', terminal?.answer];
    child.stderr.on('data', (chunk) => (stderr += chunk));
    child.stdout.on('data', (chunk) => {
      stdout += chunk;
      if (answer === undefined || !stdout.includes('to go on:')) return;
      child.stdin.write(answer);
      answer = undefined;
    });
    if (!terminal) child.stdin.end(input);
    return new Promise((resolve, reject) => {
      child.on('error', reject).on('close', (code) => resolve({ code, stdout, stderr }));
    });
  }

  const read = (file: string) => readFile(join(folder, file), 'utf8');
  return { run, read, remove: () => rm(folder, { recursive: true }) };
}
