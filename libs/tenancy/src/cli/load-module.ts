// Finds the app's root module, for `--module` and `--export`: among a file's exports, or else in
// the call with which that file starts the app. The app itself never starts.

import { once } from 'node:events';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import type { DynamicModule } from '@nestjs/common';
import { describeError } from '../errors';
import { type AppModule, holdBootstrap } from './hold-bootstrap';
import { isTypeScript, loadTypeScript } from './load-typescript';
import { UsageError } from './terminal';

type Exports = Record<string, unknown>;

/** How long a file may work, as to fetch secrets, before it calls `NestFactory`. */
const BOOTSTRAP_TIMEOUT_MS = 30_000;
/** A log message of @nestjs/core, which a minifier leaves as it is. */
const NEST_CORE_TEXT = 'Starting Nest application...';

function isModule(value: unknown): value is AppModule | Promise<DynamicModule> {
  if (typeof value === 'function') return Reflect.hasMetadata('imports', value);
  return value instanceof Promise || typeof (value as Exports | undefined)?.module === 'function';
}

function isFile(path: string): boolean {
  try {
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

/** The files in this project where Nest's usual layouts have a root module. */
function likelyFiles(): string[] {
  const apps = statSync('apps', { throwIfNoEntry: false })?.isDirectory()
    ? readdirSync('apps')
    : [];
  return [
    ...['dist/app.module.js', 'dist/src/app.module.js', 'dist/main.js', 'src/app.module.ts'],
    ...apps.flatMap((app) => [`dist/apps/${app}/main.js`, `apps/${app}/src/main.ts`]),
  ].filter(isFile);
}

function requireLoadable(file: string): void {
  if (!isFile(file)) {
    const found = likelyFiles().join(', ');
    throw new UsageError(
      `There is no file ${file}. Build the app, or name its root module or main file with --module.${found && ` This project has: ${found}.`}`,
    );
  }
  if (readFileSync(file).includes(NEST_CORE_TEXT)) {
    throw new UsageError(
      `${file} has its own copy of Nest, so loading it would start the app. Name the root module's .ts file with --module, or a build that leaves node_modules out.`,
    );
  }
}

async function exportsOf(file: string): Promise<Exports> {
  const loading = isTypeScript(file) ? loadTypeScript(file) : import(pathToFileURL(file).href);
  const loaded = (await loading.catch((error: unknown) => {
    const advice = /main\.\w+$/.test(file)
      ? ''
      : '\nIf main.ts loads a .env file or sets anything else up, name it, as in --module dist/main.js.';
    throw new Error(`Could not load ${file}: ${describeError(error)}${advice}`);
  })) as Exports;
  // CommonJS exports arrive as the default one.
  return { ...loaded, ...(loaded.default as Exports | undefined) };
}

/** Resolves once the process has nothing left to do, or the time is up. */
async function idle(): Promise<undefined> {
  await Promise.race([
    once(process, 'beforeExit'),
    setTimeout(BOOTSTRAP_TIMEOUT_MS, undefined, { ref: false }),
  ]);
  return undefined;
}

/**
 * Loads the export `name`. The default is `AppModule`, the default export, the only module, or the
 * one that the file starts.
 */
export async function loadModule(path: string, name: string | undefined): Promise<AppModule> {
  const file = resolve(path);
  requireLoadable(file);
  const started = holdBootstrap();
  // A file that awaits its bootstrap at the top level never finishes loading.
  const stuck = started.then(() => setTimeout<Exports>(0, {}));
  const exported = await Promise.race([exportsOf(file), stuck]);
  const modules = [...new Set(Object.values(exported).filter(isModule))];
  const candidates = name
    ? [exported[name]]
    : [exported.AppModule, exported.default, modules.length === 1 && modules[0]];
  const found =
    candidates.find(isModule) ?? (name ? undefined : await Promise.race([started, idle()]));
  if (found) return found;
  const names = Object.keys(exported).filter((key) => isModule(exported[key]));
  throw new UsageError(
    `${file} exports no Nest module named ${name ?? 'AppModule'}. Name one with --export; it has: ${names.join(', ') || 'none'}.`,
  );
}
