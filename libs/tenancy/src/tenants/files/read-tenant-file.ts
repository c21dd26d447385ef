// Reads one tenant file: checks its size, decodes it, parses it and validates the record. Every
// failure is an `OPTIONS_INVALID` that names the file, and never carries a parser's message.

import { createReadStream } from 'node:fs';
import { parse } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { TenancyError } from '../../errors';
import type { TenantRecord } from '../tenant';
import { buildRecord } from './build-record';
import { decodeText } from './decode-text';
import { type FileEntry, FileProblem } from './file-entry';
import { jsonEntries } from './json-entries';
import type { Environment } from './placeholders';
import { propertiesEntries } from './properties-entries';
import { yamlEntries } from './yaml-entries';

const MAX_FILE_BYTES = 256 * 1024;

const PARSERS: Readonly<Record<string, (text: string) => FileEntry[]>> = {
  '.yaml': yamlEntries,
  '.yml': yamlEntries,
  '.json': jsonEntries,
  '.properties': propertiesEntries,
};

/** False for hidden files, Kubernetes' `..data`, and editors' backups and locks. */
export function isTenantFile(fileName: string): boolean {
  return !/^[.#~]/.test(fileName) && parse(fileName).ext.toLowerCase() in PARSERS;
}

export async function readTenantFile(
  file: string,
  { env = process.env, encoding }: { env?: Environment; encoding?: string } = {},
): Promise<TenantRecord> {
  const { base, name, ext } = parse(file);
  try {
    const entriesOf = PARSERS[ext.toLowerCase()];
    if (!entriesOf) throw new FileProblem('the name must end in .yaml, .yml, .json or .properties');
    const bytes = await buffer(createReadStream(file, { end: MAX_FILE_BYTES }));
    if (bytes.length > MAX_FILE_BYTES) {
      throw new FileProblem(`the file is larger than ${MAX_FILE_BYTES / 1024} KB. Shorten it`);
    }
    const text = decodeText(bytes, encoding);
    return buildRecord(entriesOf(text), name, env);
  } catch (error) {
    // Drop the original error and its message, because a parser's may quote the file.
    const { code, name: kind } = error as NodeJS.ErrnoException;
    const { line, message } =
      error instanceof FileProblem ? error : new FileProblem(`it cannot be read (${code ?? kind})`);
    throw new TenancyError(
      'OPTIONS_INVALID',
      `Tenant file ${base}${line ? `, line ${line}` : ''}: ${message.replace(/[^.?]$/, '$&.')}`,
    );
  }
}
