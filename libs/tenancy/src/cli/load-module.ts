// Imports the app's compiled root module, for `--module` and `--export`.

import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { DynamicModule, Type } from '@nestjs/common';
import { describeError } from '../errors';
import { UsageError } from './terminal';

export type AppModule = Type | DynamicModule;

type Exports = Record<string, unknown>;

function isModule(value: unknown): value is AppModule | Promise<DynamicModule> {
  if (typeof value === 'function') return Reflect.hasMetadata('imports', value);
  return value instanceof Promise || typeof (value as Exports | undefined)?.module === 'function';
}

/** Loads the export `name`, or by default `AppModule`, the default export or the only module. */
export async function loadModule(path: string, name: string | undefined): Promise<AppModule> {
  const file = resolve(path);
  if (!statSync(file, { throwIfNoEntry: false })?.isFile()) {
    throw new UsageError(
      `There is no file ${file}. Build the app, and name its compiled root module with --module.`,
    );
  }
  const loaded = (await import(pathToFileURL(file).href).catch((error: unknown) => {
    const hint = /\.[cm]?ts$/.test(file) ? ' Name the compiled .js file.' : '';
    throw new Error(`Could not load ${file}: ${describeError(error)}${hint}`);
  })) as Exports;
  // CommonJS exports arrive as the default one.
  const exported: Exports = { ...loaded, ...(loaded.default as Exports | undefined) };
  const modules = [...new Set(Object.values(exported).filter(isModule))];
  const candidates = name
    ? [exported[name]]
    : [exported.AppModule, exported.default, modules.length === 1 && modules[0]];
  const found = candidates.find(isModule);
  if (found) return found;
  const names = Object.keys(exported).filter((key) => isModule(exported[key]));
  throw new UsageError(
    `${file} exports no Nest module named ${name ?? 'AppModule'}. Name one with --export; it has: ${names.join(', ') || 'none'}.`,
  );
}
