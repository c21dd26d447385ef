// Loads a TypeScript file with the project's own ts-node and tsconfig.json. The hooks stay
// registered, so that TypeORM can load entities and migrations from globs of .ts files.

import { createRequire, register } from 'node:module';
import { dirname } from 'node:path';
import { pathToFileURL } from 'node:url';

interface TsNodeService {
  config: {
    options: { baseUrl?: string; pathsBasePath?: string; paths?: Record<string, string[]> };
  };
}

interface TsNode {
  register(options: { projectSearchDir: string }): TsNodeService;
}

interface TsconfigPaths {
  register(options: { baseUrl: string; paths: object; addMatchAll: boolean }): void;
}

const TS_NODE_SERVICE = Symbol.for('ts-node.register.instance');

export function isTypeScript(file: string): boolean {
  return /\.[cm]?ts$/.test(file);
}

/** A package as `file` would get it, or nothing if the project has not installed it. */
function installedFor(file: string, name: string): unknown {
  const require = createRequire(file);
  try {
    require.resolve(name);
  } catch {
    return undefined;
  }
  return require(name);
}

/** Adds the package to install to an error that its absence may have caused. */
function suggest(name: string, purpose: string, error: unknown): never {
  const message = error instanceof Error ? error.message : String(error);
  throw new Error(`${message}\nInstall ${name} ${purpose}, or name the compiled .js file.`);
}

export async function loadTypeScript(file: string): Promise<unknown> {
  const url = pathToFileURL(file).href;
  const tsNode = installedFor(file, 'ts-node') as TsNode | undefined;
  // Another loader may have been given to Node, by NODE_OPTIONS.
  if (!tsNode) return import(url).catch((error) => suggest('ts-node', 'to load TypeScript', error));

  const service =
    (Reflect.get(process, TS_NODE_SERVICE) as TsNodeService | undefined) ??
    tsNode.register({ projectSearchDir: dirname(file) });
  const { baseUrl, pathsBasePath, paths = {} } = service.config.options;
  const base = baseUrl ?? pathsBasePath;
  const aliases = installedFor(file, 'tsconfig-paths') as TsconfigPaths | undefined;
  if (base) aliases?.register({ baseUrl: base, paths, addMatchAll: baseUrl !== undefined });
  try {
    return { default: createRequire(file)(file) as unknown };
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === 'MODULE_NOT_FOUND' && base && !aliases)
      suggest('tsconfig-paths', "to resolve tsconfig.json's paths", error);
    if (code !== 'ERR_REQUIRE_ESM') throw error;
    register('ts-node/esm', url);
    return import(url);
  }
}
