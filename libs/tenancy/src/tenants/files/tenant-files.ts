// The tenant store that reads a folder of files, and polls it for changes. A bad file stops the
// boot. After boot it is only logged, and its last good version stays in use.

import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Logger } from '@nestjs/common';
import { IsInt, IsObject, IsOptional, Max, Min } from 'class-validator';
import pLimit from 'p-limit';
import { describeError, TenancyError } from '../../errors';
import type { TenantRecord } from '../tenant';
import type { TenantStore, TenantStoreContext } from '../tenant-store';
import { problemsOf, Rule } from '../validation';
import { FileIndex } from './file-index';
import { readTenantFile } from './read-tenant-file';
import { PARALLEL_FILES, scanFolder } from './scan-folder';

/** Options of `tenantFiles()`. */
export interface TenantFilesOptions {
  /** The variables for `${NAME}` placeholders. Default: `process.env`. */
  env?: Readonly<Record<string, string | undefined>>;
  /**
   * The encoding of files that are neither UTF-8 nor UTF-16, such as `windows-1252`. Default: none,
   * so such a file is refused.
   */
  encoding?: string;
  /** How often the folder is checked for changes, in ms. 0 turns reloading off. Default: 500. */
  pollIntervalMs?: number;
}

class TenantFilesSchema {
  @IsOptional() @IsObject() env?: unknown;
  @IsOptional() @Rule(encodingProblem) encoding?: unknown;
  @IsOptional() @Max(3_600_000) @Min(0) @IsInt() pollIntervalMs?: unknown;
}

/** How long a file must stay unchanged to be accepted. A half-written file can be valid too. */
const SETTLE_MS = 300;

/**
 * A read-only tenant store with one YAML, JSON or .properties file per tenant. It reloads files
 * that change. A relative `directory` starts at the working directory.
 *
 * @example
 * ```ts
 * TenancyModule.forRoot({
 *   tenants: tenantFiles('config/tenants'),
 *   dataSources: { default: { type: 'postgres', url, isolation: 'database' } },
 * });
 * ```
 */
export function tenantFiles(directory: string, options: TenantFilesOptions = {}): TenantStore {
  const problems = problemsOf(TenantFilesSchema, options, 'options');
  if (typeof directory !== 'string' || !directory) problems.unshift('directory must be a path');
  if (problems.length > 0) {
    throw new TenancyError('OPTIONS_INVALID', `tenantFiles(): ${problems.join('; ')}`);
  }
  return new TenantFiles(resolve(directory), options);
}

/** Polls, because `fs.watch` misses network mounts and changes behind symbolic links. */
class TenantFiles implements TenantStore {
  readonly #logger = new Logger('TenantFiles');
  readonly #directory: string;
  readonly #options: TenantFilesOptions;
  #index = new FileIndex();
  #stamps = new Map<string, string>();
  #stop?: AbortController;
  #watching?: Promise<void>;

  constructor(directory: string, options: TenantFilesOptions) {
    this.#directory = directory;
    this.#options = options;
  }

  get(id: string): Promise<TenantRecord | undefined> {
    return Promise.resolve(this.#index.get(id.toLowerCase()));
  }

  list(): Promise<TenantRecord[]> {
    return Promise.resolve(this.#index.list());
  }

  async open(context: TenantStoreContext): Promise<void> {
    await this.close();
    this.#index = new FileIndex();
    this.#stamps = await scanFolder(this.#directory);
    for (const [file, result] of await this.#read([...this.#stamps.keys()])) {
      if (result instanceof TenancyError) throw result;
      this.#index.offer(file, result);
    }
    const [conflict] = this.#index.settle().conflicts;
    if (conflict) throw conflict;

    const interval = this.#options.pollIntervalMs ?? 500;
    this.#stop = new AbortController();
    if (interval > 0) this.#watching = this.#watch(context, interval, this.#stop.signal);
  }

  async close(): Promise<void> {
    this.#stop?.abort();
    await this.#watching;
  }

  async #watch(context: TenantStoreContext, interval: number, signal: AbortSignal): Promise<void> {
    let failing = false;
    while (!signal.aborted) {
      try {
        await sleep(interval, undefined, { signal, ref: false });
        for (const id of await this.#reload(signal)) context.changed(id);
        failing = false;
      } catch (error) {
        if (!failing && !signal.aborted) this.#warn(error);
        failing = true;
      }
    }
  }

  async #reload(signal: AbortSignal): Promise<string[]> {
    const before = await scanFolder(this.#directory);
    const touched = [...new Set([...this.#stamps.keys(), ...before.keys()])].filter(
      (file) => before.get(file) !== this.#stamps.get(file),
    );
    if (touched.length === 0) return [];
    const results = await this.#read(touched.filter((file) => before.has(file)));
    await sleep(SETTLE_MS, undefined, { signal, ref: false });
    const after = await scanFolder(this.#directory);

    for (const file of touched) {
      const stamp = after.get(file);
      if (stamp !== before.get(file)) continue;
      if (stamp) this.#stamps.set(file, stamp);
      else this.#stamps.delete(file);

      const result = results.get(file);
      if (!result) this.#index.remove(file);
      else if (result instanceof TenancyError) this.#warn(result);
      else this.#index.offer(file, result);
    }
    const { changed, conflicts } = this.#index.settle();
    for (const conflict of conflicts) this.#warn(conflict);
    return changed;
  }

  async #read(files: string[]): Promise<Map<string, TenantRecord | TenancyError>> {
    const limit = pLimit(PARALLEL_FILES);
    const read = async (file: string) => {
      const reading = readTenantFile(join(this.#directory, file), this.#options);
      return [file, await reading.catch((error: TenancyError) => error)] as const;
    };
    return new Map(await Promise.all(files.map((file) => limit(read, file))));
  }

  #warn(error: unknown): void {
    this.#logger.warn(`${describeError(error)} The last good version stays in use.`);
  }
}

function encodingProblem(value: unknown): string | undefined {
  try {
    new TextDecoder(value as string);
    return undefined;
  } catch {
    return 'must be the name of an encoding, such as windows-1252';
  }
}
