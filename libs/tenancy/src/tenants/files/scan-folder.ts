// Lists a folder's tenant files without reading them, so that `tenantFiles()` can poll cheaply. An
// unreadable file stays in the list, so it is not mistaken for a removed tenant.

import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import pLimit from 'p-limit';
import { TenancyError } from '../../errors';
import { isTenantFile } from './read-tenant-file';

export const PARALLEL_FILES = 16;

/** Each tenant file's name, with a stamp that changes whenever the file or a link to it does. */
export async function scanFolder(directory: string): Promise<Map<string, string>> {
  const names = await readdir(directory).catch((error: NodeJS.ErrnoException) => {
    throw new TenancyError(
      'OPTIONS_INVALID',
      `The tenant folder ${directory} cannot be read (${error.code}). Check its path and permissions.`,
    );
  });
  const files = names.filter(isTenantFile).sort();
  const limit = pLimit(PARALLEL_FILES);
  const stamps = await Promise.all(files.map((name) => limit(stampOf, join(directory, name))));
  return new Map(files.flatMap((name, index) => (stamps[index] ? [[name, stamps[index]]] : [])));
}

async function stampOf(file: string): Promise<string | undefined> {
  try {
    const stats = await stat(file);
    return stats.isFile()
      ? [stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs].join()
      : undefined;
  } catch {
    // A broken link is a bad file, not a removed tenant. Reading it reports the reason.
    return 'unreadable';
  }
}
